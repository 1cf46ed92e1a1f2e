"""`.npy`, which is bare numbers, and `.npz`, which keeps all that is known of a matrix."""

import io
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from liveorm.errors import InputError
from liveorm.estimation.estimate import Dynamics, Estimate, Trust
from liveorm.files import state, stored
from liveorm.files.matrix import Gains, History, Matrix, as_response
from liveorm.files.stored import Arrays

FORMAT = "liveorm matrix"
VERSION = 1

_GAIN_KEYS = ("bpm_gain", "bpm_gain_sigma", "corrector_gain", "corrector_gain_sigma")
_HISTORY_KEYS = tuple(f"history_{name}" for name in History._fields)
_DETAILS = [f.name for f in fields(Estimate) if f.name not in ("response", "trust", "dynamics")]


def read_npy(path: Path) -> Matrix:
    """A bare array."""
    with path.open("rb") as stream:
        return Matrix.plain(stored.load_array(stream))


def encode_npy(matrix: Matrix) -> tuple[bytes, list[str]]:
    """The numbers alone."""
    stream = io.BytesIO()
    np.save(stream, matrix.response)
    return stream.getvalue(), []


def read_npz(path: Path) -> Matrix:
    """A matrix under `B`, an archive's only array, or the estimate in a saved state."""
    with path.open("rb") as stream:
        arrays = stored.load_arrays(stream)
    if str(arrays.get("format")) == state.FORMAT:
        return state.from_arrays(arrays).matrix()
    if str(arrays.get("format")) == FORMAT:
        stored.check_version("a matrix file", arrays["version"], VERSION)
    if "B" not in arrays:
        if len(arrays) == 1:
            return Matrix.plain(*arrays.values())
        what = "is a recording, not a matrix; it" if "orbit" in arrays else "has no key `B`; it"
        raise InputError(f"{what} holds {', '.join(arrays) or 'nothing':.200}")
    response = as_response(arrays["B"])
    n, m = response.shape
    matrix = Matrix(
        response,
        stored.devices_from(arrays, "bpm", n),
        stored.devices_from(arrays, "corrector", m),
        sigma=as_response(arrays["sigma"]) if "sigma" in arrays else None,
        trust=stored.as_text(arrays["trust"].item()) if "trust" in arrays else None,
        date=stored.read_date(arrays.get("date")),
        samples=int(arrays["samples"]) if "samples" in arrays else None,
        gains=_gains(arrays, n, m),
    )
    if all(key in arrays for key in _HISTORY_KEYS):
        matrix = replace(matrix, history=History(*(arrays[key] for key in _HISTORY_KEYS)))
    if "prior_sigma" in arrays:
        matrix = replace(matrix, estimate=_estimate(arrays))
    if "unit" in arrays and matrix.unit is None:
        matrix = matrix.assuming(stored.as_text(arrays["unit"].item()))
    return matrix


def encode_npz(matrix: Matrix) -> tuple[bytes, list[str]]:
    """Everything."""
    arrays: dict[str, Any] = {"format": FORMAT, "version": VERSION, "B": matrix.response}
    if (estimate := matrix.estimate) is not None:
        arrays |= {name: getattr(estimate, name) for name in _DETAILS} | asdict(estimate.dynamics)
    arrays |= {"sigma": matrix.sigma, "trust": matrix.trust, "samples": matrix.samples}
    arrays["date"] = None if matrix.date is None else stored.spell_date(matrix.date)
    arrays |= stored.device_fields(matrix.bpms, matrix.correctors)
    arrays |= zip(_GAIN_KEYS, matrix.gains or (), strict=False)
    arrays |= zip(_HISTORY_KEYS, matrix.history or (), strict=False)
    return stored.pack_arrays({k: v for k, v in arrays.items() if v is not None}), []


def _gains(arrays: Arrays, n: int, m: int) -> Gains | None:
    if "bpm_gain" not in arrays or "corrector_gain" not in arrays:
        return None
    values = []
    for key, count in zip(_GAIN_KEYS, (n, n, m, m), strict=True):
        values.append(arrays.get(key, np.full(count, np.nan)).astype(float))
        if values[-1].shape != (count,):
            raise InputError(f"expected {count} numbers in {key}, not shape {values[-1].shape}")
    return Gains(*values)


def _estimate(arrays: Arrays) -> Estimate:
    def pick(names: list[str]) -> dict[str, Any]:
        return {k: a if a.ndim else a.item() for k, a in arrays.items() if k in names}

    return Estimate(
        response=arrays["B"],
        trust=Trust(arrays["trust"].item()),
        dynamics=Dynamics(**pick([field.name for field in fields(Dynamics)])),
        **pick(_DETAILS),
    )
