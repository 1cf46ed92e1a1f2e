"""Checks of what the frames hold: the noise, and whether the reference fits it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from liveorm.arrays import Bools, Floats, Ints, rms
from liveorm.commissioning.findings import Finding, Level, listed
from liveorm.config import Config
from liveorm.estimation.pairs import Frames

_FEWEST_PAIRS = 8


class _Steps(NamedTuple):
    """T pairs of frames. Rows of BPMs that are not `alive` are zero."""

    orbit: Floats
    """(T, n) before each change."""
    orbit_change: Floats
    corrector_change: Floats
    alive: Bools
    """(n,) whether a BPM gave readings, and not always the same."""


def check_signals(
    config: Config, frames: list[Frames], reference: Floats | None
) -> Iterator[Finding]:
    """For each group of BPMs: its noise, the fit of the reference, and what dither would do."""
    steps = _steps(frames)
    if steps is None:
        if frames and not config.timing.on_change:
            advice = "Listen longer with --seconds."
            yield Finding("Noise", Level.WARN, "too few frames to measure it", advice)
        return
    names, first = np.array(config.bpm_devices.names), 0
    for index, group in enumerate(config.bpms):
        rows, first = np.arange(first, first + group.size), first + group.size
        label = f"bpms[{index}]: " if len(config.bpms) > 1 else ""
        flat, rows = rows[~steps.alive[rows]], rows[steps.alive[rows]]
        if not len(rows):
            yield Finding("Noise", Level.WARN, f"{label}no BPM changes its value")
            continue
        noise = steps.orbit_change[:, rows].std(axis=0) / np.sqrt(2)
        typical = float(np.median(noise))
        found = f"{label}{typical:.2g} {group.unit} rms from reading to reading"
        odd = [f"{name} is ten times as noisy" for name in names[rows[noise > 10 * typical]]]
        odd += [f"{name} gives no changing value" for name in names[flat]]
        if odd:
            advice = "The other rows are not affected."
            yield Finding("Noise", Level.WARN, f"{found}; {listed(odd)}", advice)
        else:
            yield Finding("Noise", Level.OK, found)
        if reference is not None and reference[rows].any():
            yield _fit(label, steps, rows, reference[rows])
            if config.dither is not None:
                yield _dither_signal(config, reference[rows], typical, label, group.unit)


def _steps(frames: list[Frames]) -> _Steps | None:
    if sum(map(len, frames)) <= _FEWEST_PAIRS:
        return None
    orbit = np.concatenate([block.orbit for block in frames])
    correctors = np.concatenate([block.correctors for block in frames])
    follows = np.concatenate([block.follows for block in frames if block.follows is not None])[1:]
    if follows.sum() < _FEWEST_PAIRS:
        return None
    seen = np.isfinite(orbit)
    mean = np.where(seen, orbit, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    change = np.nan_to_num(np.diff(orbit, axis=0)[follows])
    before = np.nan_to_num(orbit - mean)[:-1][follows]
    alive = np.count_nonzero(change, axis=0) > 0
    return _Steps(before, change, np.diff(correctors, axis=0)[follows], alive)


def _fit(label: str, steps: _Steps, rows: Ints, reference: Floats) -> Finding:
    """Compare what the reference expects of the corrector changes with the orbit.

    Under a feedback, regressing orbit changes on them is biased by readout noise. But a feedback
    writes what undoes the orbit that it has just read, and a fitting reference must show that.
    """
    expected = steps.corrector_change @ reference.T
    moved = expected.any(axis=1)
    if not moved.any():
        return Finding("Fit", Level.OK, f"{label}not tried, since no corrector moved")
    weights = 1 / steps.orbit_change[:, rows].std(axis=0).clip(1e-300)
    weights = np.minimum(weights, np.median(weights))  # so that no noisy BPM drowns the rest
    expected = expected[moved] * weights
    change = steps.orbit_change[moved][:, rows] * weights
    # The feedback may be answering a reading or two ago.
    read = (np.roll(steps.orbit, lag, axis=0)[moved][:, rows] * weights for lag in range(3))
    orbit = max(read, key=lambda each: abs(_correlation(expected, each)))
    significant = 5 / np.sqrt(expected.size)

    if abs(_correlation(expected, change)) > max(0.95, min(significant, 0.99)):
        ratio = float(np.vdot(expected, change) / np.vdot(expected, expected))
        found = f"{label}the orbit moves {ratio:.3g} times as the reference expects"
        sound = 0.5 < ratio < 2
    elif abs(_correlation(expected, orbit)) > significant:
        ratio = -float(np.vdot(expected, expected) / np.vdot(expected, orbit))
        found = f"{label}by the reference, each feedback step takes off {ratio:.2g} of the orbit"
        sound = 0.003 < ratio < 2
    elif significant > 0.3:
        advice = "Listen longer with --seconds."
        return Finding("Fit", Level.OK, f"{label}too few corrector changes to tell", advice)
    else:
        found = f"{label}the reference does not explain what the correctors do"
        return Finding("Fit", Level.WARN, found, "Check its plane and the order of its devices.")
    if sound:
        return Finding("Fit", Level.OK, found)
    advice = "Check the reference's " + ("sign." if ratio < 0 else "unit: set `reference.unit`.")
    return Finding("Fit", Level.WARN, found, advice)


def _correlation(first: Floats, second: Floats) -> float:
    scale = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.vdot(first, second) / scale) if scale else 0.0


def _dither_signal(
    config: Config, reference: Floats, noise: float, label: str, unit: str
) -> Finding:
    assert config.dither is not None
    limits = np.array([g.max_dither or 0.0 for g in config.correctors for _ in range(g.size)])
    limit = float(limits[limits > 0][0])
    amplitude = limit / 2 if config.dither.amplitude is None else config.dither.amplitude
    orbit = rms((reference * limits)[:, limits > 0]) * amplitude / limit
    found = (
        f"{label}a step of {amplitude:.3g} {config.dithered_groups[0].unit} moves the orbit by "
        f"{orbit:.2g} {unit} rms, {orbit / noise:.3g} times the noise"
    )
    if orbit < 0.1 * noise:
        advice = "Learning will be slow. `liveorm plan` tells what more dither would gain."
        return Finding("Dither", Level.WARN, found, advice)
    advice = "If users would notice, lower `amplitude`." if orbit > 10 * noise else ""
    return Finding("Dither", Level.OK, found, advice)
