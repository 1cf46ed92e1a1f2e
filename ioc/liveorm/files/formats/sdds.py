"""SDDS as elegant writes a response matrix: `BPMName`, `s`, then a column for each corrector."""

import contextlib
import io
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from liveorm import units
from liveorm.errors import InputError
from liveorm.files import stored
from liveorm.files.extras import require
from liveorm.files.formats.labels import bpm_labels, corrector_labels, labelled
from liveorm.files.matrix import Matrix, as_response

VERSION = 1
"""Of the parameter `liveorm`, which our exports add."""

_PLANES = {"horizontal": "x", "vertical": "y"}


def read(path: Path) -> Matrix:
    """The first page."""
    file = require("pysdds", "sdds").read(str(path))
    columns = [column for column in file.columns if column.type not in ("string", "character")]
    columns = [column for column in columns if column.name != "s"]
    if not columns or not file.n_pages:
        raise InputError("expected a numeric column for each corrector, but there is none")
    parameters = {parameter.name: parameter.data[0] for parameter in file.parameters}
    response = as_response(np.column_stack([column.data[0] for column in columns]))
    if "liveorm" in parameters:
        ours = json.loads(parameters["liveorm"])
        stored.check_version("an export", ours["version"], VERSION)
        # SDDS tools keep parameters while they cut and sort rows and columns.
        if ours["layout"] == _layout(file):
            return _as_exported(file, response, ours, parameters)
    matrix = _as_elegant(file, response, columns, parameters)
    if file.n_pages > 1:
        return matrix.noting(f"has {file.n_pages} pages, of which the first is read")
    return matrix


def _layout(file: Any) -> list[list[str]]:
    texts = {column.name: column for column in file.columns if column.type == "string"}
    names = texts.get("BPMName", next(iter(texts.values()), None))
    return [[] if names is None else list(names.data[0]), list(file.column_names)]


def _as_exported(file: Any, response: Any, ours: dict[str, Any], parameters: Any) -> Matrix:
    sigma = file.array("Sigma").data[0] if "Sigma" in file.array_names else None
    return Matrix(
        response,
        stored.devices_from(ours, "bpm", response.shape[0]),
        stored.devices_from(ours, "corrector", response.shape[1]),
        sigma=None if sigma is None else as_response(sigma),
        trust=parameters.get("Trust"),
        date=stored.read_date(parameters.get("Date")),
        samples=int(parameters["Samples"]) if "Samples" in parameters else None,
    )


def _as_elegant(file: Any, response: Any, columns: list[Any], parameters: Any) -> Matrix:
    n, m = response.shape
    plane = _PLANES.get(str(parameters.get("CorrectionPlane")).lower(), "")
    rows = _layout(file)[0] or [f"unnamed_BPM_{k}" for k in range(n)]
    bpms = labelled(rows, [plane] * n)
    correctors = labelled([column.name for column in columns], [plane] * m)
    stated = [column.nm.get("units") or "" for column in columns]
    if not all("/" in unit for unit in stated):
        return Matrix(response, bpms, correctors)
    above, below = zip(*map(units.split_ratio, stated), strict=True)
    return Matrix(
        response * [units.factor(unit, above[0]) for unit in above],
        replace(bpms, units=above[:1] * n),
        replace(correctors, units=below),
    )


def encode(matrix: Matrix) -> tuple[bytes, list[str]]:
    """Binary SDDS. Error bars are the array `Sigma`, which tools that take columns pass over."""
    pysdds = require("pysdds", "sdds")
    n, m = matrix.response.shape
    column_units: list[str | None] = [None] * m
    if matrix.bpms.units and matrix.correctors.units:  # A column has one unit.
        above = matrix.bpms.units[0]
        matrix = matrix.converted([above] * n, matrix.correctors.units)
        column_units = [_ascii(f"{above}/{below}") for below in matrix.correctors.units or ()]
    file = pysdds.SDDSFile(add_data_nm=True)
    file.set_mode("binary")
    file.n_pages = 1
    names = np.array([_ascii(name) for name in bpm_labels(matrix.bpms)], object)
    file.add_column("BPMName", "string", data=[names])
    file.add_column("s", "double", units="m", data=[np.full(n, np.nan)])
    for j, name in enumerate(_column_names(corrector_labels(matrix.correctors))):
        file.add_column(name, "double", units=column_units[j], data=[matrix.response[:, j].copy()])
    if matrix.sigma is not None:
        array = pysdds.structures.Array({"name": "Sigma", "type": "double", "dimensions": 2}, file)
        array.data = [np.ascontiguousarray(matrix.sigma)]
        file.arrays.append(array)
        file.n_arrays += 1
    for name, text in _parameters(matrix, _layout(file)).items():
        if text is not None:
            file.add_parameter(name, "string", data=[text])
    if matrix.samples is not None:
        file.add_parameter("Samples", "double", data=[np.float64(matrix.samples)])
    stream = io.BytesIO()
    with contextlib.redirect_stdout(io.StringIO()):  # It prints each text parameter.
        pysdds.write(file, stream)
    return stream.getvalue(), []


def _parameters(matrix: Matrix, layout: list[list[str]]) -> dict[str, str | None]:
    planes = {*(matrix.bpms.planes or [""]), *(matrix.correctors.planes or [""])}
    ours = {"version": VERSION, "layout": layout}
    return {
        "CorrectionMatrixType": "Response",
        "CorrectionPlane": next((w.title() for w, p in _PLANES.items() if {p} == planes), None),
        "Date": None if matrix.date is None else stored.spell_date(matrix.date),
        "Trust": matrix.trust and _ascii(matrix.trust),
        "liveorm": json.dumps(ours | stored.device_fields(matrix.bpms, matrix.correctors)),
    }


def _ascii(text: str) -> str:
    return text.encode("ascii", "replace").decode()


def _column_names(labels: list[str]) -> list[str]:
    """Distinct names of the characters that SDDS allows."""
    taken = {"BPMName": None, "s": None}
    for label in labels:
        name = base = re.sub(r"^(?![A-Za-z])", "C_", re.sub(r"[^A-Za-z0-9@:#+%._/-]", "_", label))
        repeat = 1
        while name in taken:
            repeat += 1
            name = f"{base}#{repeat}"
        taken[name] = None
    return list(taken)[2:]
