"""pyLOCO's HDF5 measurement: x then y of every BPM, by horizontal then vertical correctors."""

import io
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from liveorm import units
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files import stored
from liveorm.files.formats.labels import (
    bpm_labels,
    corrector_labels,
    in_metres_per_radian,
    labelled,
)
from liveorm.files.matrix import Matrix, as_response, of_plane

VERSION = 1
"""Of the group `liveorm`, which our exports add."""

_WORDS = {"x": "horizontal", "y": "vertical"}
_NOMINAL_KICK = 1e-4


def read(path: Path, unit_given: bool) -> Matrix:
    """The response to unit kicks, also from a file that holds orbit differences."""
    with h5py.File(path, "r", locking=False) as file:
        if "response_matrix" not in file:
            what = "a recording" if "orbit" in file else "HDF5 without pyLOCO's /response_matrix"
            raise InputError(f"is {what}, not a matrix")
        if (schema := stored.as_text(file.attrs.get("schema_version", "1")))[0] > "1":
            raise InputError(f"has pyLOCO's schema {schema}, and only 1.x is known")
        response = as_response(file["response_matrix"][()])
        matrix = _per_kick(file, Matrix(response, *_devices(file, response.shape)), unit_given)
        return _with_additions(file["liveorm"], matrix) if "liveorm" in file else matrix


def _devices(file: Any, shape: tuple[int, ...]) -> tuple[Devices, Devices]:
    def names(key: str) -> list[str]:
        return [stored.as_text(name) for name in file[f"names/{key}"][()]]

    if "names/bpms" in file:
        bpms = names("bpms")
        h, v = (names(f"{word}_correctors") for word in _WORDS.values())
        return (
            labelled(bpms * 2, "x" * len(bpms) + "y" * len(bpms)),
            labelled(h + v, "x" * len(h) + "y" * len(v)),
        )
    if "kicks/horizontal/actual" in file:
        n, h_count = shape[0] // 2, len(file["kicks/horizontal/actual"])
        return (
            Devices(2 * n, planes=tuple("x" * n + "y" * n)),
            Devices(shape[1], planes=tuple("x" * h_count + "y" * (shape[1] - h_count))),
        )
    return Devices(shape[0]), Devices(shape[1])


def _per_kick(file: Any, matrix: Matrix, unit_given: bool) -> Matrix:
    attributes = dict(file.attrs) | dict(file["response_matrix"].attrs)
    default = "m/rad" if attributes.get("scaled") else "m"
    unit = stored.as_text(attributes.get("response_matrix_unit", default))
    if "/" in unit:
        return matrix.assuming(unit)
    if "kicks" not in file:
        if unit_given and "response_matrix_unit" not in attributes:
            return matrix
        raise InputError(
            f"holds orbit differences in {unit}, and no /kicks to divide them by; if it holds "
            "responses, give their unit"
        )
    kicks = np.concatenate([file[f"kicks/{word}/actual"][()] for word in _WORDS.values()])
    if kicks.shape != (matrix.correctors.count,) or not np.all(np.abs(kicks) > 0):
        raise InputError("expected a kick other than zero for each corrector in /kicks")
    kick_unit = units.normalise(stored.as_text(file["kicks"].attrs.get("unit", "rad")))
    divided = replace(matrix, response=matrix.response / kicks).assuming(f"{unit}/{kick_unit}")
    return divided.noting(f"held orbit differences in {unit}, which were divided by the kicks")


def _with_additions(group: Any, matrix: Matrix) -> Matrix:
    stored.check_version("an export", group.attrs["version"], VERSION)
    return replace(
        matrix,
        sigma=as_response(group["sigma"][()]) if "sigma" in group else None,
        trust=group.attrs.get("trust"),
        date=stored.read_date(group.attrs.get("date")),
        samples=int(group.attrs["samples"]) if "samples" in group.attrs else None,
    ).take(group["measured_rows"][()].tolist(), range(matrix.correctors.count))


def encode(matrix: Matrix) -> tuple[bytes, list[str]]:
    """In m/rad. The rows of a plane that the matrix lacks are zero."""
    matrix, notes = in_metres_per_radian(matrix, "pyLOCO")
    if of_plane(matrix.bpms, "") or of_plane(matrix.correctors, ""):
        raise InputError("pyLOCO needs to know the plane of each device; give --plane")
    if of_plane(matrix.correctors, "rf"):
        notes.append("pyLOCO keeps dispersion in a file of its own, so the RF column is left out")
    x, y = (of_plane(matrix.bpms, plane) for plane in _WORDS)
    h, v = (of_plane(matrix.correctors, plane) for plane in _WORDS)
    names, rows = _rows(matrix.bpms, x, y)
    if not x or not y:
        notes.append(f"pyLOCO needs both planes, so the {'y' if x else 'x'} rows are zero")
    matrix = matrix.take(x + y, h + v)
    correctors = corrector_labels(matrix.correctors)

    def padded(values: Any) -> Any:
        whole = np.zeros((2 * len(names), len(correctors)))
        whole[rows] = values
        return whole

    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        _write_measurement(file, padded(matrix.response), names, correctors, len(h))
        ours = file.create_group("liveorm")
        date = None if matrix.date is None else stored.spell_date(matrix.date)
        facts = {"version": VERSION, "date": date, "trust": matrix.trust, "samples": matrix.samples}
        ours.attrs.update({key: value for key, value in facts.items() if value is not None})
        ours["measured_rows"] = rows
        if matrix.sigma is not None:
            ours["sigma"] = padded(matrix.sigma)
    return stream.getvalue(), notes


def _rows(bpms: Devices, x: list[int], y: list[int]) -> tuple[list[str], list[int]]:
    """pyLOCO's one list of BPMs, and its row for each of `x + y`."""
    labels = bpm_labels(bpms)
    x_names, y_names = [labels[k] for k in x], [labels[k] for k in y]
    names = x_names or y_names
    if not x or not y:
        return names, [k + len(names) * bool(y) for k in range(len(names))]
    if len(x) == len(y) and not set(x_names) & set(y_names):  # Named by their PVs.
        return names, list(range(2 * len(names)))
    if sorted(x_names) != sorted(y_names):
        raise InputError("pyLOCO needs the same BPMs in both planes; give --plane for one of them")
    return names, [*range(len(x)), *(len(x) + names.index(name) for name in y_names)]


def _write_measurement(
    file: Any, response: Any, bpms: list[str], correctors: list[str], horizontal: int
) -> None:
    file.attrs.update(
        pyloco_file_type="pyloco.measurement",
        schema_version="1.0",
        measurement_kind="orm",
        units_convention="SI",
        row_order="horizontal_bpms,vertical_bpms",
        column_order="horizontal_correctors,vertical_correctors",
        response_matrix_unit="m/rad",
        scaled=True,
        direction="bipolar",
    )
    file["response_matrix"] = response
    file["names/bpms"] = np.array(bpms, h5py.string_dtype())
    for word, names in zip(
        _WORDS.values(), (correctors[:horizontal], correctors[horizontal:]), strict=True
    ):
        file[f"names/{word}_correctors"] = np.array(names, h5py.string_dtype())
        for kind in ("requested", "actual"):
            file[f"kicks/{word}/{kind}"] = np.full(len(names), _NOMINAL_KICK)
    file["kicks"].attrs["unit"] = "rad"
    # pyLOCO's validation demands the orbits of a stepped measurement.
    file["raw/orbit_plus_m"] = response.T * _NOMINAL_KICK / 2
    file["raw/orbit_minus_m"] = -response.T * _NOMINAL_KICK / 2
    file["raw"].attrs.update(
        response_row_order=file.attrs["row_order"], corrector_order=file.attrs["column_order"]
    )
    remark = "The kicks are nominal, and the raw orbits were computed from the matrix."
    file["metadata/json"] = json.dumps({"source": "liveorm", "remark": remark})
