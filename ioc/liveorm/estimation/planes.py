"""Which BPMs and correctors belong together, in a matrix that may hold both planes."""

from dataclasses import dataclass

import numpy as np

from liveorm.arrays import Floats, Ints
from liveorm.devices import Devices

_APART = 0.05
"""Rows that share less than this of the usual overlap are in different planes."""


@dataclass(frozen=True)
class Plane:
    """BPMs, and the correctors that move them."""

    name: str
    """"x", "y", or "" where the devices do not say."""
    rows: Ints
    columns: Ints


def find_planes(reference: Floats, bpms: Devices, correctors: Devices) -> list[Plane]:
    """The planes as the devices declare them or, failing that, as `reference` (n, m) shows them."""
    declared = np.array(bpms.planes or [""] * bpms.count)
    stated = np.array(correctors.planes or [""] * correctors.count)
    if np.isin(declared, ("x", "y")).all() and stated.all():
        vertical = stated == "y"
        return [
            Plane("x", np.flatnonzero(declared == "x"), np.flatnonzero(~vertical)),
            Plane("y", np.flatnonzero(declared == "y"), np.flatnonzero(vertical)),
        ]

    row_scale, column_scale = scales(reference)
    power = np.square(reference / row_scale[:, None] / column_scale)
    if not power.any():
        return []
    power /= np.maximum(power.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    # Two rounds, so that the zero crossings of one row do not pass for another plane.
    overlap = power @ power[power.any(axis=1).argmax()]
    overlap = power @ (overlap @ power)
    first = overlap > _APART * overlap.max()
    driven = power[first].sum(axis=0) >= power[~first].sum(axis=0)
    return [
        Plane(_common(declared[rows]), np.flatnonzero(rows), np.flatnonzero(columns))
        for rows, columns in ((first, driven), (~first, ~driven))
    ]


def scales(matrix: Floats) -> tuple[Floats, Floats]:
    """Factors (n,) and (m,) that, divided out, leave rows and columns with an rms near 1.

    They take the units out of a matrix. A row or column of zeros gets the factor 1.
    """
    power = np.square(matrix)
    n, m = power.shape
    rows, columns = np.ones(n), np.ones(m)
    for _ in range(4):
        rows = power @ (1 / columns) / m
        rows[rows == 0] = 1
        columns = (1 / rows) @ power / n
        columns[columns == 0] = 1
    return np.sqrt(rows), np.sqrt(columns)


def _common(planes: np.ndarray[tuple[int, ...], np.dtype[np.str_]]) -> str:
    return str(planes[0]) if len(set(planes)) == 1 else ""
