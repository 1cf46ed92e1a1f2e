"""Checks of the timing: period, spread, clocks, the feedback's rhythm, and the frames."""

from collections.abc import Iterator, Sequence

import numpy as np

from liveorm.arrays import Floats
from liveorm.commissioning.findings import Finding, Level
from liveorm.commissioning.listening import Heard
from liveorm.config import Config
from liveorm.config.sections import Timing
from liveorm.config.sources import Group
from liveorm.states import Drop, State

_CURES = {
    Drop.INCOMPLETE: "See to the PVs named here, or raise `spread`.",
    Drop.UNSETTLED: "Correctors move within `settle` of the readings. Is it longer than needed?",
    Drop.TORN: 'Readings arrive in bunches. Check `period`, or use frames = "timestamp".',
    Drop.REPEATED: "The BPM PVs post old values. Name PVs that post each reading once.",
    Drop.LOST: "Check `period`, and the load on the ring's IOCs.",
    Drop.READBACK: "Raise `readback_tolerance`, or leave the readbacks out.",
    Drop.GATED: "Try again when the gate is open and the permits are given.",
    Drop.SKEW: 'Synchronise the clocks, or set frames = "arrival".',
    Drop.OVERLOAD: "Use a quieter host, or waveforms in place of scalars.",
}


def check_timing(config: Config, heard: Heard) -> Iterator[Finding]:
    """Everything that decides whether readings become frames."""
    timing = config.timing
    bpms = _times(config.bpms, heard, timing.stamped)
    starts = max(map(_burst_starts, bpms), key=len)
    if timing.trigger is not None:
        starts = np.array(heard.traces[timing.trigger].arrivals)
    if timing.on_change:
        yield Finding("Period", Level.OK, "not measured, since on_change is set")
    elif len(starts) < 3:
        yield _no_period(config, heard)
    else:
        period = float(np.median(np.diff(starts)))
        yield _period(timing, period)
        if timing.trigger is None:
            yield _spread(timing, np.concatenate(bpms), starts, period)
        yield _feedback(config, heard, starts, period)
    yield _clocks(timing, heard)
    yield _frames(heard)


def _times(groups: Sequence[Group], heard: Heard, stamped: bool) -> list[Floats]:
    traces = [heard.traces[pv] for group in groups for pv in group.pvs or [group.waveform or ""]]
    return [np.unique(trace.stamps if stamped else trace.arrivals) for trace in traces]


def _burst_starts(times: Floats) -> Floats:
    """The first of each burst of sorted times: a torn waveform posts many times for one reading."""
    gaps = np.diff(times)
    if len(gaps) < 2:
        return times
    ordered = np.sort(gaps)
    # The gap in which a moment chosen at random typically lies, but not one long outage.
    typical = ordered[min(np.searchsorted(np.cumsum(ordered), gaps.sum() / 2), len(gaps) - 2)]
    return times[np.concatenate(([True], gaps > typical / 3))]


def _no_period(config: Config, heard: Heard) -> Finding:
    if max(map(len, _times(config.bpms, heard, stamped=False))) >= 3 and config.timing.stamped:
        found, advice = "the BPMs' timestamps stand still", 'Set frames = "arrival".'
    else:
        found = f"fewer than 3 readings in {heard.seconds:g} s"
        advice = "Listen longer with --seconds. For a model without noise, set on_change = true."
    return Finding("Period", Level.WARN if _gated(heard) else Level.FAIL, found, advice)


def _period(timing: Timing, period: float) -> Finding:
    found = f"{period:.3g} s between readings; configured {timing.period:g} s"
    error = abs(np.log(period / timing.period))
    if error < 0.1:
        return Finding("Period", Level.OK, found)
    level = Level.WARN if error < 0.35 else Level.FAIL
    return Finding("Period", level, found, f"Set period = {period:.3g}.")


def _spread(timing: Timing, times: Floats, starts: Floats, period: float) -> Finding:
    nearest = np.searchsorted((starts[1:] + starts[:-1]) / 2, times)
    offsets = times - starts[nearest]
    inside = np.abs(offsets) < period / 2
    early, late = np.zeros((2, len(starts)))
    np.minimum.at(early, nearest[inside], offsets[inside])
    np.maximum.at(late, nearest[inside], offsets[inside])
    spread = float(np.quantile(late - early, 0.9))
    kind = "timestamps" if timing.stamped else "arrivals"
    allowed = timing.reading_spread
    found = f"{kind} of a reading within {1e3 * spread:.3g} ms; allowed {1e3 * allowed:.3g} ms"
    if spread <= allowed:
        return Finding("Spread", Level.OK, found)
    advice = f"Set spread = {min(1.25 * spread, 0.95 * period):.2g}."
    return Finding("Spread", Level.WARN, found, advice)


def _feedback(config: Config, heard: Heard, readings: Floats, period: float) -> Finding:
    timing = config.timing
    setpoints = _times(config.correctors, heard, timing.stamped)
    writes = max(setpoints, key=len)
    if len(writes) < 3:
        shared = config.dither is not None and config.dither.wiring != "offset"
        advice = "If it is only slow, listen longer. Without it the IOC learns from dither alone."
        found = f"no regular writes in {heard.seconds:g} s"
        return Finding(
            "Feedback", Level.WARN if shared or not config.dither else Level.OK, found, advice
        )
    cycle = float(np.median(np.diff(_burst_starts(writes))))
    found = f"writes every {cycle:.3g} s"
    everyone = np.concatenate(setpoints)
    everyone = everyone[(everyone > readings[0]) & (everyone < readings[-1])]
    if len(everyone):
        room = np.quantile(readings[np.searchsorted(readings, everyone)] - everyone, 0.1)
        found += f", {1e3 * room:.3g} ms before a reading; settle is {1e3 * timing.settle:.3g} ms"
    expected = timing.feedback_period or period
    if cycle > 1.4 * expected or cycle < expected / 1.4:
        advice = f"Set feedback_period = {cycle:.3g}."
        if cycle < period / 1.4:
            advice = "It is faster than the BPMs. Name the BPM PVs that the feedback itself reads."
        return Finding("Feedback", Level.WARN, found, advice)
    return Finding("Feedback", Level.OK, found)


def _clocks(timing: Timing, heard: Heard) -> Finding:
    status = heard.status
    found = f"the inputs' clocks differ by up to {1e3 * status.skew:.3g} ms"
    if not timing.stamped:
        return Finding("Clocks", Level.OK, f"{found}, which does not matter here")
    if status.skewed:
        return Finding("Clocks", Level.WARN, found, _CURES[Drop.SKEW])
    return Finding("Clocks", Level.OK, found)


def _gated(heard: Heard) -> bool:
    return heard.status.state is State.GATED


def _frames(heard: Heard) -> Finding:
    status = heard.status
    drops = {reason: count for reason, count in status.drops.items() if count}
    found = f"{status.frames} used" + "".join(f", {n} {reason}" for reason, n in drops.items())
    if status.message:
        found += f". {status.message}"
    advice = _CURES[max(drops, key=drops.__getitem__)] if drops else ""
    if status.state is State.RUNNING and status.frames >= sum(drops.values()):
        return Finding("Frames", Level.WARN if status.message else Level.OK, found)
    usable = _gated(heard) or (status.frames > 0 and not status.stale)
    return Finding("Frames", Level.WARN if usable else Level.FAIL, found, advice)
