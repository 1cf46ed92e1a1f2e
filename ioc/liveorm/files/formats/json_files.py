"""The JSON of pyAML and of pySC, which differ in their keys. Both reject any further key."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.formats.labels import (
    bpm_labels,
    corrector_labels,
    in_metres_per_radian,
    labelled,
)
from liveorm.files.matrix import Matrix, as_response, in_plane_if_unknown, joined, planes_of
from liveorm.files.text import read_text


class Dialect(NamedTuple):
    """How one program names the rows and the columns."""

    program: str
    rows: str
    columns: str
    fixed: dict[str, str]


PYAML = Dialect(
    "pyAML", "observable", "variable", {"type": "pyaml.tuning_tools.orbit_response_matrix_data"}
)
PYSC = Dialect("pySC", "output", "input", {})

_PLANES = {"H": "x", "V": "y"}


def load(path: Path) -> Any:
    """Whatever a JSON file holds."""
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None


def from_document(document: Any) -> Matrix:
    """The matrix of either program, with a last column for RF if it has one, without units."""
    if not isinstance(document, dict) or not {"matrix", "RM"} & set(document):
        raise InputError("expected pyAML's or pySC's JSON, with the key `matrix`")
    rows: Any = document.get("matrix", document.get("RM"))
    if any(None in row for row in rows if isinstance(row, list)):
        rows = [[np.nan if value is None else value for value in row] for row in rows]
    response = as_response(rows)
    dialect = PYAML if "observable_names" in document else PYSC
    bpms = _devices(document, dialect.rows, response.shape[0])
    correctors = _devices(document, dialect.columns, response.shape[1])
    matrix = Matrix(response, bpms, correctors)
    # pySC writes zeros where it has no RF response.
    if not np.any(rf := document.get("rf_response") or []):
        return matrix
    if len(rf) != bpms.count:
        raise InputError(f"expected {bpms.count} numbers in rf_response, not {len(rf)}")
    rf_device = Devices(1, names=("RF",), planes=("rf",), device_list=((1, 1),))
    return replace(
        matrix,
        response=as_response(np.column_stack([response, rf])),
        correctors=joined([in_plane_if_unknown(correctors, None), rf_device]),
    )


def _devices(document: dict[str, Any], side: str, count: int) -> Devices:
    names = document.get(f"{side}_names")
    planes = document.get(f"{side}_planes") or document.get(f"{side}s_plane")
    if planes is not None:
        if odd := set(planes) - set(_PLANES):
            raise InputError(f"expected H or V in {side}_planes, not {odd.pop()!r}")
        planes = tuple(_PLANES[plane] for plane in planes)
    elif names and names[: count // 2] == names[count // 2 :]:
        planes = ("x",) * (count // 2) + ("y",) * (count // 2)
    if names is None:
        return Devices(count, planes=planes)
    return labelled([str(name) for name in names], planes)


def encode(matrix: Matrix, dialect: Dialect) -> tuple[bytes, list[str]]:
    """In m/rad, with an RF column as `rf_response` in m/Hz."""
    matrix, notes = in_metres_per_radian(matrix, dialect.program)
    if not np.isfinite(matrix.response).all():
        raise InputError("JSON cannot hold the NaN or infinity that is in the matrix")
    is_rf = np.array(planes_of(matrix.correctors)) == "rf"
    if is_rf.sum() > 1 or is_rf.all():
        raise InputError(f"{dialect.program} takes correctors, and at most one RF column")
    magnets = matrix.take(range(matrix.bpms.count), np.flatnonzero(~is_rf).tolist())
    document: dict[str, Any] = dialect.fixed | {"matrix": magnets.response.tolist()}
    letters = {plane: letter for letter, plane in _PLANES.items()}
    unknown = False
    for side, devices, names in (
        (dialect.rows, magnets.bpms, bpm_labels(magnets.bpms)),
        (dialect.columns, magnets.correctors, corrector_labels(magnets.correctors)),
    ):
        planes = [letters.get(plane) for plane in planes_of(devices)]
        document |= {f"{side}_names": names, f"{side}_planes": planes if all(planes) else None}
        unknown |= not all(planes)
    if unknown:
        notes.append(
            f"the matrix states no planes, and {dialect.program} will take its first half as "
            "horizontal; for one plane, give --plane"
        )
    document["rf_response"] = matrix.response[:, is_rf].ravel().tolist() or None
    return json.dumps(document).encode() + b"\n", notes
