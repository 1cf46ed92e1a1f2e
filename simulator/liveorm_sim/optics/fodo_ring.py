"""The paper's ring: FODO cells with thin quadrupoles and sector dipoles.

A cell is QF, drift, dipole, drift, QD, drift, dipole, drift. Each QF has a BPM and a corrector.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import root

from liveorm.arrays import MAX_DEVICES, Floats
from liveorm.errors import InputError
from liveorm_sim.optics.base import (
    Optics,
    UnstableOptics,
    check_planes,
    closed_orbit_response,
    numbered,
)

DRIFT = 1.0
DIPOLE = 2.7
"""Lengths in m. The paper gives none; these give its rms response of 6.6 m/rad within 2 %."""

PAPER_TUNES = {"x": 2.28, "y": 2.38}
PAPER_CELLS = 10
PAPER_DISCREPANCY = 0.3


@dataclass(frozen=True)
class FodoLattice:
    """A ring of equal cells."""

    cells: int
    focusing: float
    defocusing: float
    """1/f of the two quadrupoles in the horizontal plane, in 1/m."""

    def cell_maps(self, plane: str, errors: Floats) -> Floats:
        """(k, 2, 2) the transfer matrices of k cells, from the errors (2k,) of QF, QD, QF, ..."""
        between = _drift(DRIFT) @ _dipole(np.pi / self.cells, plane) @ _drift(DRIFT)
        strengths = (1 + errors).reshape(-1, 2) * (self.focusing, self.defocusing)
        lenses = np.tile(np.eye(2), (*strengths.shape, 1, 1))
        lenses[..., 1, 0] = -strengths if plane == "x" else strengths
        maps: Floats = between @ lenses[:, 1] @ between @ lenses[:, 0]
        return maps

    def response(self, plane: str, errors: Floats) -> Floats:
        """(cells, cells) the response matrix of one plane, in m/rad."""
        from_start = [np.eye(2)]
        for cell in self.cell_maps(plane, errors):
            from_start.append(cell @ from_start[-1])
        maps = np.array(from_start)
        turn = maps[-1]
        cosine = np.trace(turn) / 2
        if not abs(cosine) < 1:
            raise UnstableOptics(f"with these quadrupoles the ring is unstable in {plane}")
        sine = np.copysign(np.sqrt(1 - cosine**2), turn[0, 1])
        beta, alpha = turn[0, 1] / sine, (turn[0, 0] - turn[1, 1]) / (2 * sine)
        # One betatron oscillation as a complex number: its size gives beta, its angle the phase.
        wave = maps[:, 0, 0] * beta - maps[:, 0, 1] * alpha + 1j * maps[:, 0, 1]
        betas = np.abs(wave[:-1]) ** 2 / beta
        phases = np.concatenate(([0], np.cumsum(np.angle(wave[1:] / wave[:-1]) % (2 * np.pi))))
        tune = phases[-1] / (2 * np.pi)
        return closed_orbit_response(betas, phases[:-1], betas, phases[:-1], tune)


def tune(cells: int, plane: str) -> float:
    """The paper's fractional tune, at the phase advance a cell that is nearest to the paper's.

    Its very phase advance would put some rings, 500 cells for one, on an integer resonance.
    """
    fraction = PAPER_TUNES[plane] % 1
    whole = round(PAPER_TUNES[plane] * cells / PAPER_CELLS - fraction)
    # The dipoles of three cells focus too strongly for a tune below 1.
    return fraction + max(whole, 1 if cells > 2 else 0)


@cache
def matched_lattice(cells: int) -> FodoLattice:
    """The ring with its two quadrupole families set for the tunes."""

    def mismatch(strengths: Floats) -> list[float]:
        lattice = FodoLattice(cells, *strengths)
        return [
            np.trace(lattice.cell_maps(plane, np.zeros(2))[0]) / 2
            - np.cos(2 * np.pi * tune(cells, plane) / cells)
            for plane in "xy"
        ]

    found = root(mismatch, (0.28, -0.29), tol=1e-12)
    if np.abs(found.fun).max() > 1e-9:
        raise UnstableOptics(f"found no quadrupole strengths for a ring of {cells} cells")
    return FodoLattice(cells, *found.x)


def fodo(cells: int = PAPER_CELLS, plane: str = "x") -> Optics:
    """The ring without errors. With `plane` "xy", all of x comes before all of y."""
    check_planes(plane)
    if not 1 <= cells <= (most := MAX_DEVICES // len(plane)):
        raise InputError(f"cells: expected 1 to {most}, not {cells}")
    lattice = matched_lattice(cells)

    def solve(errors: Floats) -> Floats:
        return np.asarray(block_diag(*(lattice.response(each, errors) for each in plane)), float)

    errors = np.zeros(2 * cells)
    model = solve(errors)
    bpms, correctors = numbered("BPM", cells, "mm", plane), numbered("COR", cells, "mrad", plane)
    return Optics(model, model, bpms, correctors, errors, solve)


def paper_ring(seed: int = 0) -> Optics:
    """Ten cells, horizontal, with quadrupole errors that put the model 0.3 m/rad off."""
    return fodo().with_discrepancy(PAPER_DISCREPANCY, seed)


def _drift(length: float) -> Floats:
    return np.array([[1.0, length], [0.0, 1.0]])


def _dipole(angle: float, plane: str) -> Floats:
    if plane == "y":
        return _drift(DIPOLE)
    radius = DIPOLE / angle
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.array([[cosine, radius * sine], [-sine / radius, cosine]])
