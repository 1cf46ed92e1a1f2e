"""Which BPMs and correctors belong together, in a matrix that may hold both planes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from liveorm.arrays import Bools, Floats, Ints
from liveorm.devices import Devices

_APART = 7.0
"""Blocks are planes if they are this many times stronger than the coupling between them."""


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

    first, driven = _split(reference)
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


def _split(reference: Floats) -> tuple[Bools, Bools]:
    """The rows and the columns of one plane: all of them, unless the matrix shows two."""
    row_scale, column_scale = scales(reference)
    level = np.log(np.abs(reference / row_scale[:, None] / column_scale) + 1e-4)
    # Units add to whole rows and columns of the logarithm, so this leaves only its pattern.
    level -= level.mean(axis=0)
    level -= level.mean(axis=1, keepdims=True)
    pattern = level[np.einsum("ij,ij->i", level, level).argmax()]
    for _ in range(3):
        rows = level @ np.sign(pattern) > 0
        pattern = rows @ level
    columns = pattern > 0
    if 0 < rows.sum() < len(rows) and 0 < columns.sum() < len(columns):
        side, other = (each / each.sum() - ~each / np.sum(~each) for each in (rows, columns))
        if side @ level @ other / 2 > np.log(_APART):
            return (rows, columns) if rows[0] else (~rows, ~columns)
    return np.ones_like(rows), np.ones_like(columns)


def _common(planes: NDArray[np.str_]) -> str:
    return str(planes[0]) if len(set(planes)) == 1 else ""
