"""Tells which columns of a CSV are BPMs, correctors and dither."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.matching import listing, within

_LOOKS_LIKE_BPM = re.compile(r"bpm|orbit|^[xy]_?\d", re.I)
_LOOKS_LIKE_CORRECTOR = re.compile(r"cor|[hv]cm|[hv]str|kick|steer|[:_-]sp$|\b(c[hv]|u)_?\d", re.I)


@dataclass(frozen=True)
class Selection:
    """What a user says about a CSV. Each entry of a list is a column's name, or a pattern."""

    bpms: Sequence[str] = ()
    correctors: Sequence[str] = ()
    dither: Sequence[str] = ()
    """For each corrector, an offset that its column already includes. "" where there is none."""
    trims: Sequence[str] = ()
    """For each corrector, an offset that adds to its column. "" where there is none."""
    reference: tuple[Devices, Devices] | None = None
    """Whose names, or else whose shape, tell the columns that are not listed."""
    gate: tuple[str, Callable[[float], bool]] | None = None
    """A column, and what must hold for its value if a frame is to be used."""
    settle: float = 0.0
    """Seconds after a corrector's own row during which orbit readings are not used."""
    day_first: bool | None = None


class Columns(NamedTuple):
    """Positions among a CSV's names."""

    bpms: list[int]
    correctors: list[int]
    offsets: list[int | None]
    """For each corrector. Empty if there is no dither."""
    offsets_add: bool
    gate: int | None


def choose(names: list[str], selection: Selection, notes: list[str]) -> Columns:
    """Columns by the lists, or else by the reference. Whatever is inferred goes into `notes`."""
    if selection.dither and selection.trims:
        raise InputError("expected only one of --dither and --trims")
    offsets = _listed(names, selection.trims or selection.dither)
    bpms, correctors = (
        [k for k in _listed(names, entries) if k is not None and k not in offsets]
        for entries in (selection.bpms, selection.correctors)
    )
    if not bpms or not correctors:
        if not offsets and (named := _looking_like(names, re.compile("dither", re.I))):
            offsets = list(named)
            notes.append(f"taken as dither that the correctors include: {_listing(names, named)}")
        free = [k for k, name in enumerate(names) if name and k not in offsets]
        bpms, correctors = _inferred(names, free, bpms, correctors, selection.reference, notes)
    used = [*bpms, *correctors, *(k for k in offsets if k is not None)]
    for name, count in Counter(names[k] for k in used).most_common(1):
        if count > 1 or names.count(name) > 1:
            raise InputError(f"the column {name} stands, or is chosen, more than once")
    if offsets and len(offsets) != len(correctors):
        raise InputError(
            f"expected a dither column for each of {len(correctors)} correctors, not {len(offsets)}"
        )
    gate = None
    if selection.gate and selection.gate[0] in names:
        used.append(gate := names.index(selection.gate[0]))
    elif selection.gate:
        notes.append(f"there is no column for the gate {selection.gate[0]}, so all rows are used")
    if unused := [k for k, name in enumerate(names) if name and k not in used]:
        notes.append(f"columns not used ({len(unused)}): {_listing(names, unused)}")
    return Columns(bpms, correctors, offsets, bool(selection.trims), gate)


def _listed(names: list[str], entries: Sequence[str]) -> list[int | None]:
    positions: list[int | None] = []
    for entry in (entry.removesuffix(".VAL") for entry in entries):
        found = [k for k, name in enumerate(names) if name == entry]
        if not found and re.search(r"[*?]", entry):
            found = [k for k, name in enumerate(names) if name and fnmatchcase(name, entry)]
        if entry and not found:
            raise InputError(f"no column is {entry}; there are {listing([n for n in names if n])}")
        positions += found if entry else [None]
    return positions


def _inferred(
    names: list[str],
    free: list[int],
    bpms: list[int],
    correctors: list[int],
    reference: tuple[Devices, Devices] | None,
    notes: list[str],
) -> tuple[list[int], list[int]]:
    free = [k for k in free if k not in bpms and k not in correctors]
    unfit = "without a reference"
    if reference is not None:
        by_name = (
            bpms or _named(names, free, reference[0]),
            correctors or _named(names, free, reference[1]),
        )
        if all(by_name):
            return by_name
        shape = reference[0].count, reference[1].count
        rows = bpms or [k for k in _looking_like(names, _LOOKS_LIKE_BPM) if k in free]
        rest = [k for k in free if k not in rows]
        columns = correctors or [
            k for k in _looking_like(names, _LOOKS_LIKE_CORRECTOR) if k in rest
        ]
        for guess in (
            (rows, columns),
            (rows, rest),
            ([k for k in free if k not in columns], columns),
        ):
            agrees = bpms in ([], guess[0]) and correctors in ([], guess[1])
            if agrees and (len(guess[0]), len(guess[1])) == shape:
                notes.append(f"taken as BPMs, in this order: {_listing(names, guess[0])}")
                notes.append(f"taken as correctors, in this order: {_listing(names, guess[1])}")
                return guess
        unfit = f"for a reference of {shape[0]} × {shape[1]}"
    raise InputError(
        f"cannot tell the BPMs from the correctors {unfit} among {_listing(names, free)}; "
        "give --bpms and --correctors, as in --bpms '*BPM*', or --config"
    )


def _named(names: list[str], free: list[int], devices: Devices) -> list[int]:
    """The columns that bear the names of these devices, in the devices' order."""
    for known in filter(None, (devices.pvs, devices.names)):
        if found := [names.index(name) for name in dict.fromkeys(known) if name in names]:
            return [k for k in found if k in free]
    parts = within(devices.names or (), [names[k] for k in free])
    for part, count in Counter(filter(None, parts)).most_common(1):
        if count > 1:
            several = [k for k, own in zip(free, parts, strict=True) if own == part]
            raise InputError(
                f"the reference's {part} fits the columns {_listing(names, several)}; "
                "choose with --bpms, --correctors and --trims"
            )
    return [free[parts.index(name)] for name in dict.fromkeys(devices.names or ()) if name in parts]


def _looking_like(names: list[str], look: re.Pattern[str]) -> list[int]:
    return [k for k, name in enumerate(names) if look.search(name)]


def _listing(names: list[str], positions: Sequence[int]) -> str:
    return listing([names[k] for k in positions], most=4)
