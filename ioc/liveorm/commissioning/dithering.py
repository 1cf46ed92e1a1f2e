"""Checks of what dither would need: write access, room within the limits, and its permits."""

import math
from collections.abc import Iterator

import numpy as np

from liveorm.commissioning.findings import Finding, Level, listed
from liveorm.commissioning.listening import Heard
from liveorm.config import Config
from liveorm.config.sources import Condition
from liveorm.dither.corrector import ROOM


def check_dither(config: Config, heard: Heard) -> Iterator[Finding]:
    """Write access, drive limits, permits and the gate."""
    if gate := config.timing.gate:
        yield _conditions("Gate", [gate], heard, "No frame is used until it opens.")
    if config.dither is None:
        advice = "Only dither can prove an estimate: add [dither] when you are ready."
        yield Finding("Dither", Level.OK, "not configured, so nothing is ever written", advice)
        return
    written = [pv for group in config.dithered_groups for pv in group.written_pvs]
    if written := [pv for pv in written if pv in heard.descriptions]:
        yield _write_access(written, heard, config.dither.dry_run)
        yield _drive_limits(config, heard)
    if config.dither.permits:
        advice = "Dither will not run until they are given."
        yield _conditions("Permits", list(config.dither.permits), heard, advice)
    else:
        advice = "Add a PV that says that there is beam to `permits`."
        yield Finding("Permits", Level.WARN, "none is configured", advice)
    yield from _orbit_limits(config, heard)


def _value(heard: Heard, pv: str) -> float:
    last = heard.traces[pv].last
    return float(last.value) if last and last.valid and np.ndim(last.value) == 0 else math.nan


def _write_access(written: list[str], heard: Heard, dry_run: bool) -> Finding:
    protected = [pv for pv in written if not heard.descriptions[pv].writable]
    if not protected:
        return Finding("Write access", Level.OK, f"to all {len(written)} PVs that take dither")
    level = Level.FAIL if len(protected) == len(written) and not dry_run else Level.WARN
    advice = "Dither leaves them out. Ask for access for the IOC's user and host."
    return Finding("Write access", level, f"denied to {listed(protected)}", advice)


def _drive_limits(config: Config, heard: Heard) -> Finding:
    unlimited, near, least = [], [], math.inf
    for group in config.dithered_groups:
        assert group.max_dither is not None
        for k, pv in enumerate(group.written_pvs):
            if pv not in heard.descriptions:
                continue
            value = total = _value(heard, pv)
            if group.offset_pvs and group.pvs:
                total += _value(heard, group.pvs[k])
            bounds = ((value, heard.descriptions[pv].limits), (total, group.limits))
            rooms = [min(now - ends[0], ends[1] - now) for now, ends in bounds if ends]
            if not rooms:
                unlimited.append(pv)
            elif min(rooms) < ROOM * group.max_dither:
                near.append(f"{pv} ({min(rooms):.3g} {group.unit} left)")
            else:
                least = min(least, min(rooms) / group.max_dither)
    if near:
        found = f"within {ROOM:g} times max_dither of a limit: {listed(near)}"
        advice = "Dither leaves a corrector out while it has no room. Lower `max_dither`."
        return Finding("Drive limits", Level.WARN, found, advice)
    if unlimited:
        advice = "Set limits = [low, high] in their [[correctors]] group."
        return Finding("Drive limits", Level.WARN, f"none on {listed(unlimited)}", advice)
    if math.isinf(least):
        return Finding("Drive limits", Level.WARN, "no corrector has a valid value to compare")
    return Finding("Drive limits", Level.OK, f"the nearest is {least:.3g} times max_dither away")


def _conditions(topic: str, conditions: list[Condition], heard: Heard, advice: str) -> Finding:
    def shown(some: list[Condition]) -> str:
        values = {each.pv: _value(heard, each.pv) for each in some}
        return listed(
            [
                f"{pv} has no value" if math.isnan(v) else f"{pv} is {v:g}"
                for pv, v in values.items()
            ]
        )

    if unmet := [each for each in conditions if not each.holds(_value(heard, each.pv))]:
        return Finding(topic, Level.WARN, f"not met: {shown(unmet)}", advice)
    return Finding(topic, Level.OK, f"met: {shown(conditions)}")


def _orbit_limits(config: Config, heard: Heard) -> Iterator[Finding]:
    if not heard.frames:
        return
    limits = [group.max_orbit or math.inf for group in config.bpms for _ in range(group.size)]
    beyond = np.flatnonzero(np.abs(heard.frames[-1].orbit[-1]) > limits)
    if len(beyond):
        names = config.bpm_devices.names or ()
        found = f"beyond max_orbit: {listed([names[row] for row in beyond])}"
        yield Finding("Orbit", Level.WARN, found, "Dither would trip. Raise `max_orbit`.")
