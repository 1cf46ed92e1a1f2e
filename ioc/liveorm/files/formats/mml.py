"""The Matlab Middle Layer's `Rmat`: a struct for each BPM plane and each corrector plane."""

import contextlib
import io
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from liveorm import units
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files import stored
from liveorm.files.formats import matlab
from liveorm.files.matrix import Matrix, as_response, joined, of_plane, planes_of

VERSION = 1
"""Of what our exports add to the Middle Layer's fields."""

Struct = dict[str, Any]

_FAMILIES = {
    "Monitor": {"x": "BPMx", "y": "BPMy", "": "BPM"},
    "Actuator": {"x": "HCM", "y": "VCM", "rf": "RF", "": "CM"},
}
_OTHER_FAMILIES = {"bpmz": "y", "hcor": "x", "vcor": "y", "hstr": "x", "vstr": "y"}
_NUMERIC = ("double", "single", "int", "uint")


def holds_lattice(path: Path) -> bool:
    """Whether a MAT-file is accelerator-toolbox's, which is a cell array of elements."""
    classes = matlab.variable_classes(path)
    return "cell" in classes.values() and not {"Rmat", "B"} & set(classes)


def read(path: Path) -> Matrix:
    """`Rmat` with its planes one after the other, or else `B`, or else the only numeric array."""
    classes = matlab.variable_classes(path)
    if classes.get("Rmat") != "struct":
        numeric = [name for name, kind in classes.items() if kind.startswith(_NUMERIC)]
        named = [name for name in numeric if name in ("Rmat", "B")] or numeric
        if len(named) != 1:
            raise InputError(
                f"expected `Rmat`, `B` or a single matrix, but it holds {', '.join(classes):.200}"
            )
        return Matrix.plain(matlab.load_variable(path, named[0]))
    ours = {}
    if classes.get("liveorm") == "struct":
        ours = matlab.load_variable(path, "liveorm")[0, 0]
        stored.check_version("an export", ours["Version"].item(), VERSION)
    blocks = matlab.load_variable(path, "Rmat")
    if ours and "RFmat" in classes:
        blocks = np.hstack([blocks, matlab.load_variable(path, "RFmat")])
    samples = int(ours["Samples"].item()) if "Samples" in ours else None
    return replace(_assemble(blocks), trust=ours.get("Trust"), samples=samples)


def _assemble(blocks: Any) -> Matrix:
    by_position = blocks.shape == (2, 2)
    parts = {
        (i, j): _read_block(blocks[i, j], ("xy"[i], "xy"[j]) if by_position else ("", ""))
        for i, j in np.ndindex(blocks.shape)
        if np.size(blocks[i, j]["Data"])
    }
    if not parts:
        raise InputError("every block of Rmat is empty")
    rows = {i: part.bpms for (i, _), part in parts.items()}
    columns = dict(sorted({j: part.correctors for (_, j), part in parts.items()}.items()))
    for (i, j), part in parts.items():
        if (part.bpms, part.correctors) != (rows[i], columns[j]):
            raise InputError(
                f"Rmat({i + 1},{j + 1}) has other devices or units than its neighbours"
            )

    def whole(field: str) -> Any:
        return np.block([
            [getattr(parts[i, j], field) if (i, j) in parts else np.zeros((r.count, c.count))
             for j, c in columns.items()]
            for i, r in rows.items()
        ])  # fmt: skip

    complete = len(parts) == len(rows) * len(columns)
    has_sigma = complete and all(part.sigma is not None for part in parts.values())
    return Matrix(
        whole("response"),
        joined(list(rows.values())),
        joined(list(columns.values())),
        sigma=whole("sigma") if has_sigma else None,
        date=next(iter(parts.values())).date,
        notes=() if complete else ("Rmat has empty blocks, which are taken as zero",),
    )


def _read_block(block: Struct, planes: tuple[str, str]) -> Matrix:
    response = as_response(block["Data"])
    sides: list[Struct] = [
        block[side][0, 0] if np.size(block.get(side, [])) else {} for side in _FAMILIES
    ]
    unit = [units.normalise(_text(side, "UnitsString")) for side in sides]
    with contextlib.suppress(InputError):
        unit = list(units.split_ratio(_text(block, "UnitsString")))
    bpms, correctors = map(_read_devices, sides, _FAMILIES, response.shape, unit, planes)
    date = None
    with contextlib.suppress(KeyError, ValueError, TypeError):
        year, month, day, hour, minute, second = np.ravel(block["TimeStamp"])
        start = datetime(int(year), int(month), int(day), int(hour), int(minute), tzinfo=UTC)
        date = start.timestamp() + float(second)
    sigma = as_response(block["DataSigma"]) if np.size(block.get("DataSigma", [])) else None
    return Matrix(response, bpms, correctors, sigma=sigma, date=date)


def _read_devices(side: Struct, role: str, count: int, unit: str, plane: str) -> Devices:
    known = {family.lower(): own for own, family in _FAMILIES[role].items()} | _OTHER_FAMILIES
    plane = known.get(_text(side, "FamilyName").lower(), plane)
    found: dict[str, Any] = {"_planes": plane, "_units": unit or None}
    if np.size(side.get("DeviceList", [])) and not np.any(side.get("DeviceListIsNominal")):
        found["_device_list"] = side["DeviceList"]
    for key, field in (("_names", "CommonNames"), ("_pvs", "ChannelNames")):
        if isinstance(names := side.get(field), np.ndarray) and names.size:
            found[key] = names
        elif isinstance(names, str) and names:
            found[key] = [name.strip() for name in names.split("\n")]
    return stored.devices_from({role + key: value for key, value in found.items()}, role, count)


def _text(struct: Struct, field: str) -> str:
    value = struct.get(field)
    return value.strip() if isinstance(value, str) else ""


def encode(matrix: Matrix) -> tuple[bytes, list[str]]:
    """A 2 × 2 `Rmat`, with empty blocks for a plane that the matrix lacks, and `RFmat` for RF."""
    notes = []
    if "" in {*planes_of(matrix.bpms), *planes_of(matrix.correctors)}:
        notes.append("the matrix states no plane, so it is Rmat(1,1); for another, give --plane")
    rows, columns = _groups(matrix.bpms), _groups(matrix.correctors)
    blocks = [[_block(matrix, own, other) for other in columns] for own in rows[:2]]
    fields = next(block for row in blocks for block in row if block)
    structs = np.empty((2, 3), [(name, object) for name in fields])
    for i, j in np.ndindex(structs.shape):
        structs[i, j] = tuple(blocks[i][j].get(name, np.empty((0, 0))) for name in fields)
    ours = {"Version": VERSION, "Trust": matrix.trust, "Samples": matrix.samples}
    variables = {
        "Rmat": structs[:, :2],
        "liveorm": {key: value for key, value in ours.items() if value is not None},
    }
    if columns[2]:
        variables["RFmat"] = structs[:, 2:]
    stream: Any = io.BytesIO()
    scipy.io.savemat(stream, variables, do_compression=True)
    return stream.getvalue(), notes


def _groups(devices: Devices) -> list[list[int]]:
    unknown, x, y, rf = (of_plane(devices, plane) for plane in ("", "x", "y", "rf"))
    if unknown and (x or y):
        raise InputError("Rmat is ordered by plane, but only some of the devices have one")
    return [unknown or x, y, rf]


def _block(matrix: Matrix, rows: list[int], columns: list[int]) -> Struct:
    if not rows or not columns:
        return {}
    part = matrix.take(rows, columns)
    if part.bpms.units and part.correctors.units:  # A block has one unit.
        part = part.converted(
            part.bpms.units[:1] * len(rows), part.correctors.units[:1] * len(columns)
        )
    physics = "m/rad" in (matrix.unit or "").split(", ")
    kind = "Physics" if physics else "Hardware"
    stamp = []
    if matrix.date is not None:
        date = datetime.fromtimestamp(matrix.date, UTC)
        stamp = [*date.timetuple()[:5], date.second + date.microsecond / 1e6]
    return {
        "Data": part.response,
        "DataSigma": np.empty((0, 0)) if part.sigma is None else part.sigma,
        "Monitor": _family(part.bpms, "Monitor", kind),
        "Actuator": _family(part.correctors, "Actuator", kind),
        "ActuatorDelta": np.ones((len(columns), 1)),
        "Units": kind,
        "UnitsString": part.unit or "",
        "TimeStamp": np.array(stamp, float),
        "DataDescriptor": "Response Matrix",
        "CreatedBy": "liveorm",
    }


def _family(devices: Devices, role: str, kind: str) -> Struct:
    nominal = [(1, k + 1) for k in range(devices.count)]
    return {
        "FamilyName": _FAMILIES[role][planes_of(devices)[0]],
        "Field": "Monitor" if role == "Monitor" else "Setpoint",
        "DeviceList": np.array(devices.device_list or nominal, float),
        "DeviceListIsNominal": float(devices.device_list is None),
        "Status": np.ones((devices.count, 1)),
        "CommonNames": np.array(devices.names or (), object).reshape(-1, 1),
        "ChannelNames": np.array(devices.pvs or (), object).reshape(-1, 1),
        "Units": kind,
        "UnitsString": devices.units[0] if devices.units else "",
    }
