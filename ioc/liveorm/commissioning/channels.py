"""Checks of the PVs themselves: are they there, and are they what the configuration says."""

import os
from collections.abc import Iterator

import numpy as np

from liveorm import units
from liveorm.acquisition.sources import Source
from liveorm.commissioning.findings import Finding, Level, listed
from liveorm.commissioning.listening import Heard
from liveorm.config import Config
from liveorm.config.sources import CorrectorGroup, Group


def check_channels(config: Config, heard: Heard) -> Iterator[Finding]:
    """Connections, lengths, values, deadbands and units."""
    yield from _connections(config, heard)
    if heard.prefix_taken:
        found = f"{config.prefix}HEARTBEAT is served already"
        yield Finding("Prefix", Level.WARN, found, "Unless that is this IOC, change `prefix`.")
    if heard.descriptions:
        yield _lengths(config, heard)
        yield _values(heard)
        yield from _deadbands(config, heard)
        yield from _units(config, heard)


def _groups(config: Config) -> Iterator[tuple[str, Group]]:
    for key, groups in (("bpms", config.bpms), ("correctors", config.correctors)):
        for index, group in enumerate(groups):
            yield f"{key}[{index}]", group


def _device_pvs(group: Group) -> list[list[str]]:
    """The group's lists that have a scalar PV for each device."""
    lists = [group.pvs]
    if isinstance(group, CorrectorGroup):
        lists += [group.offset_pvs, group.readback_pvs]
    return [pvs for pvs in lists if pvs]


def _connections(config: Config, heard: Heard) -> Iterator[Finding]:
    enabled = iter([*heard.bpm_enabled, *heard.corrector_enabled])
    masked: set[str] = set()
    for _, group in _groups(config):
        off = [k for k in range(group.size) if not next(enabled)]
        masked.update(pvs[k] for pvs in _device_pvs(group) for k in off)
    missing = [pv for pv in heard.traces if pv not in heard.descriptions]
    total = len(heard.traces)
    if not heard.descriptions:
        searched = os.environ.get("EPICS_CA_ADDR_LIST") or "not set"
        advice = f"Check the names, and EPICS_CA_ADDR_LIST ({searched})."
        yield Finding("PVs", Level.FAIL, f"none of {total} connected: {listed(missing)}", advice)
    elif needed := [pv for pv in missing if pv not in masked]:
        found = f"{len(needed)} of {total} missing: {listed(needed)}"
        yield Finding("PVs", Level.FAIL, found, "Mend the names, or remove or mask the devices.")
    elif missing:
        yield Finding("PVs", Level.WARN, f"missing, but masked: {listed(missing)}")
    else:
        yield Finding("PVs", Level.OK, f"all {total} connected")


def _lengths(config: Config, heard: Heard) -> Finding:
    needs: dict[str, int] = {}
    for _, group in _groups(config):
        for layout in (group, group.mask):
            if layout is not None and layout.waveform is not None:
                need = layout.start + (group.size - 1) * layout.stride + 1
                needs[layout.waveform] = max(need, needs.get(layout.waveform, 0))
    size = config.bpm_devices.count * config.corrector_devices.count
    for pv in (config.feedback and config.feedback.pv, config.publish.true_matrix_pv):
        if pv:
            needs[pv] = size
    wrong, waveforms = [], []
    for pv, description in heard.descriptions.items():
        last = heard.traces[pv].last
        length = np.size(last.value) if last and last.valid else description.count
        if length < needs.get(pv, 1) or (pv not in needs and length > 1):
            wrong.append(f"{pv} has {length} elements, expected {needs.get(pv, 1)}")
        elif pv in needs:
            waveforms.append(f"{pv} has {length} elements, read up to {needs[pv]}")
    if wrong:
        advice = "Set `waveform`, `start`, `stride` and `count` to fit."
        return Finding("Lengths", Level.FAIL, listed(wrong), advice)
    return Finding("Lengths", Level.OK, listed(waveforms) or "all scalars")


def _values(heard: Heard) -> Finding:
    if unreadable := [pv for pv, each in heard.descriptions.items() if not each.numeric]:
        found = f"cannot be read as numbers: {listed(unreadable)}"
        return Finding("Values", Level.FAIL, found, "Check their types and their read access.")
    faults = []
    for pv in heard.descriptions:
        source, last = Source(pv), heard.traces[pv].last
        if last and last.valid and np.size(last.value) != 1:
            if count := np.count_nonzero(~np.isfinite(last.value)):
                faults.append(f"{pv} has {count} elements that are not numbers")
        elif source.value(last) is None:
            faults.append(str(source))
    if faults:
        advice = "Such a BPM costs its row, and such a corrector is not dithered."
        return Finding("Values", Level.WARN, listed(faults), advice)
    return Finding("Values", Level.OK, "all valid")


def _deadbands(config: Config, heard: Heard) -> Iterator[Finding]:
    pvs = [pv for _, group in _groups(config) for pvs in _device_pvs(group) for pv in pvs]
    bands = {pv: each.deadband for pv in pvs if (each := heard.descriptions.get(pv))}
    if coarse := [f"{pv} has MDEL {band:g}" for pv, band in bands.items() if band]:
        written = (pv for group in config.dithered_groups for pv in group.written_pvs)
        level = Level.FAIL if any(bands.get(pv) for pv in written) else Level.WARN
        advice = "A smaller change goes unseen, by the estimate and by dither. Set MDEL to 0."
        yield Finding("Deadbands", level, listed(coarse), advice)


def _units(config: Config, heard: Heard) -> Iterator[Finding]:
    agreed, doubted = [], False
    for key, group in _groups(config):
        pvs = [pv for pvs in _device_pvs(group) for pv in pvs] + [group.waveform or ""]
        stated = {pv: each.unit for pv in pvs if (each := heard.descriptions.get(pv)) and each.unit}
        others = {
            pv: unit
            for pv, unit in stated.items()
            if not units.convertible(unit, group.unit) or units.factor(unit, group.unit) != 1
        }
        if not others:
            agreed.append(f"{key} in {group.unit}" + ("" if stated else " (no PV states a unit)"))
            continue
        doubted = True
        certain = units.is_known(group.unit) and any(map(units.is_known, others.values()))
        found = f"{key}.unit is {group.unit}, but " + listed(
            [f"{pv} is in {unit}" for pv, unit in others.items()]
        )
        if len(others) == len(stated) and len(set(others.values())) == 1:
            advice = f'Set unit = "{next(iter(others.values()))}" in {key}.'
        else:
            advice = "Give devices with another unit a group of their own."
        yield Finding("Units", Level.FAIL if certain else Level.WARN, found, advice)
    if not doubted:
        yield Finding("Units", Level.OK, ", ".join(agreed))
