"""Fits the matrix in a file to a ring's devices: their order, their planes and their units."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from liveorm.arrays import Floats
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.formats import Elements, read_matrix
from liveorm.files.matching import Match, by_identity, by_position, has_own_names, label, listing
from liveorm.files.matrix import (
    Matrix,
    in_plane_if_unknown,
    of_plane,
    planes_of,
    spell_shape,
    subset,
)
from liveorm.files.stored import about

_KINDS = ("BPM", "corrector")


class Fitted(NamedTuple):
    """A file's matrix for a ring's devices, and those devices with what the file adds to them."""

    response: Floats
    notes: list[str]
    bpms: Devices
    correctors: Devices


def load_reference(
    path: Path,
    bpms: Devices,
    correctors: Devices,
    *,
    plane: str | None = None,
    unit: str | None = None,
) -> tuple[Floats, list[str]]:
    """The (n, m) response of these devices in their units, and notes that a user should see.

    `plane` is that of devices that have none, and `unit` that of a file that states none. The rows
    and columns of devices that the file lacks are zero. Raises `InputError`.
    """
    rf = bool(of_plane(correctors, "rf"))
    matrix = read_matrix(path, unit=unit, elements=Elements(rf=rf))
    with about(path):
        response, notes, _, _ = fit(matrix, bpms, correctors, plane)
    return response, [f"{Path(path).name}: {note}" for note in notes]


def load_correction(path: Path, bpms: Devices, correctors: Devices) -> Floats:
    """The feedback's (m, n) K, in corrector unit per BPM unit. A device that it lacks has zeros."""
    matrix = read_matrix(path)
    with about(path):
        return _fit(matrix, correctors, bpms, _KINDS[::-1]).response


def fit(matrix: Matrix, bpms: Devices, correctors: Devices, plane: str | None = None) -> Fitted:
    """As `load_reference`, for a matrix that has been read."""
    stated = {*planes_of(bpms), *planes_of(correctors)} - {"", "rf"}
    if plane and stated and plane not in stated:
        raise InputError(f"plane {plane} is asked for, but the devices are in plane {min(stated)}")
    if plane is None and len(stated) == 1:
        (plane,) = stated
    bpms, correctors = in_plane_if_unknown(bpms, plane), in_plane_if_unknown(correctors, plane)
    return _fit(matrix, bpms, correctors, _KINDS)


def _fit(matrix: Matrix, rows: Devices, columns: Devices, kinds: tuple[str, ...]) -> Fitted:
    wanted, offered = (rows, columns), (matrix.bpms, matrix.correctors)
    named = list(map(by_identity, wanted, offered, kinds))
    if not any(named) and all(map(by_identity, wanted, offered[::-1], kinds)):
        raise _misshapen(matrix, rows, columns, kinds, transposed=True)
    notes, matches = list(matrix.notes), []
    for match, own, other, kind in zip(named, wanted, offered, kinds, strict=True):
        if (match := match or by_position(own, other)) is None:
            transposed = matrix.response.shape == (columns.count, rows.count)
            raise _misshapen(matrix, rows, columns, kinds, transposed and not any(named))
        notes += _report(match, own, other, kind)
        matches.append(match)
    places = [[k for k, at in enumerate(match.positions) if at is not None] for match in matches]
    part = matrix.take(matches[0].found, matches[1].found)
    part = _in_own_units(part, subset(rows, places[0]), subset(columns, places[1]), notes)
    response = np.zeros((rows.count, columns.count))
    response[np.ix_(*places)] = part.response
    response = _finite(response, places, wanted, kinds, notes)
    return Fitted(response, notes, *map(_completed, wanted, (part.bpms, part.correctors)))


def _completed(own: Devices, matched: Devices) -> Devices:
    if matched.count != own.count:
        return own
    known = {
        key: value for key, value in vars(own).items() if isinstance(value, tuple) and any(value)
    }
    return replace(matched, **known)  # type: ignore[arg-type]


def _misshapen(
    matrix: Matrix, rows: Devices, columns: Devices, kinds: tuple[str, ...], transposed: bool
) -> InputError:
    message = (
        f"the matrix is {spell_shape(matrix.response.shape)}, but "
        f"{spell_shape((rows.count, columns.count))} is needed ({kinds[0]}s × {kinds[1]}s)"
    )
    blocks = {p: (len(of_plane(matrix.bpms, p)), len(of_plane(matrix.correctors, p))) for p in "xy"}
    planes = [f"{p} is {spell_shape(shape)}" for p, shape in blocks.items() if all(shape)]
    hints = ["it seems to be transposed"] if transposed else []
    if planes and not transposed:
        hints.append(f"its plane {' and '.join(planes)}")
        if len(planes) == 2 and "" in planes_of(rows):
            hints.append("say which plane to take")
        elif matrix.correctors.device_list and not columns.device_list:
            hints.append("give each group a device_list to match by")
        elif matrix.correctors.names:
            hints.append(f"give the devices its names, such as {matrix.correctors.names[0]}")
    return InputError("; ".join([message, *hints, *matrix.notes]))


def _report(match: Match, wanted: Devices, offered: Devices, kind: str) -> list[str]:
    def name(devices: Devices, k: int) -> str:
        own = label(devices, k)
        listed = label(Devices(devices.count, device_list=devices.device_list), k)
        return (
            f"{own} {listed}"
            if devices.device_list and match.by != "name" and own != listed
            else own
        )

    notes = []
    if match.by.startswith("position"):
        # Names that were given to be matched, and match nothing, are another ring's or plane's.
        named = has_own_names(wanted) and has_own_names(subset(offered, match.found))
        if named or (wanted.device_list and offered.device_list):
            raise InputError(
                f"none of its {kind}s, such as {name(offered, 0)}, is among the ring's, such as "
                f"{name(wanted, 0)}; mend the names, or leave them out to match by position"
            )
        if offered.names or offered.device_list:
            notes.append(f"{kind}s are matched by {match.by}, since no name or device list fits")
    elif match.by.startswith("the names"):
        notes.append(f"{kind}s are matched by {match.by}")
    missing = [name(wanted, k) for k, at in enumerate(match.positions) if at is None]
    if len(missing) > wanted.count / 2:
        raise InputError(f"lacks {len(missing)} of the {wanted.count} {kind}s: {listing(missing)}")
    if missing:
        notes.append(f"missing {kind}s ({len(missing)}), taken as zero: {listing(missing)}")
    used, planes = set(match.found), planes_of(offered)
    in_use = {planes[k] for k in used}
    extra = [
        name(offered, k) for k in range(offered.count) if k not in used and planes[k] in in_use
    ]
    if extra:
        notes.append(f"extra {kind}s ({len(extra)}), left out: {listing(extra)}")
    return notes


def _in_own_units(part: Matrix, rows: Devices, columns: Devices, notes: list[str]) -> Matrix:
    if part.unit is None:
        return part
    if rows.units is None or columns.units is None:
        part = part.converted(
            rows.units or part.bpms.units or (), columns.units or part.correctors.units or ()
        )
        notes.append(f"is in {part.unit}, and so must the data be, which state no unit")
        return part
    rf = of_plane(columns, "rf")
    if rf and not of_plane(part.correctors, "rf") and len(set(part.correctors.units or ())) == 1:
        # One unit was stated for a plain file, which cannot mark its RF column.
        stated = list(part.correctors.units or ())
        for j in rf:
            stated[j] = "Hz"
        part = replace(part, correctors=replace(part.correctors, units=tuple(stated)))
        notes.append("its RF column is taken to be per Hz")
    converted = part.converted(rows.units, columns.units)
    if converted.response is not part.response:
        notes.append(f"converted from {part.unit} to {converted.unit}")
    return converted


def _finite(
    response: Floats,
    places: list[list[int]],
    wanted: tuple[Devices, Devices],
    kinds: tuple[str, ...],
    notes: list[str],
) -> Floats:
    """A device that was not measured is NaN throughout. Any other NaN is a fault."""
    unknown = np.isnan(response[np.ix_(*places)])
    if unknown.all():
        raise InputError("holds nothing but NaN for these devices")
    for axis, (devices, kind) in enumerate(zip(wanted, kinds, strict=True)):
        if blank := [places[axis][k] for k in np.flatnonzero(unknown.all(axis=1 - axis))]:
            np.moveaxis(response, axis, 0)[blank] = 0
            names = listing([label(devices, k) for k in blank])
            notes.append(f"{kind}s that are all NaN ({len(blank)}), taken as zero: {names}")
    for i, j in np.argwhere(~np.isfinite(response))[:1]:
        raise InputError(
            f"holds {response[i, j]} for {kinds[0]} {label(wanted[0], i)} and "
            f"{kinds[1]} {label(wanted[1], j)}; expected a finite number"
        )
    return response
