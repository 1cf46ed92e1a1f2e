"""Rings from accelerator-toolbox lattices, which need the `lattice` extra."""

import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from liveorm.arrays import Floats
from liveorm.errors import InputError
from liveorm_sim.optics.base import (
    Optics,
    UnstableOptics,
    check_planes,
    closed_orbit_response,
    numbered,
)


def soleil(plane: str = "y") -> Optics:
    """SOLEIL as accelerator-toolbox ships it: 122 BPMs and 122 correctors a plane, no errors."""
    _toolbox()
    return from_lattice(Path(str(files("machine_data") / "soleil.m")), plane, "BPM", "COR")


def from_lattice(
    path: Path, plane: str = "x", bpms: str | None = None, correctors: str | None = None
) -> Optics:
    """The ring of a lattice file, without errors and without coupling.

    `bpms` and `correctors` are element names, wildcards allowed. Without them, all monitors and
    all correctors are taken. A lattice with its cavity on keeps its RF frequency, so that a
    horizontal kick also changes the energy.
    """
    check_planes(plane)
    at = _toolbox()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            ring = at.load_lattice(str(path))
        except OSError:
            raise
        except Exception as error:  # its many parsers raise what they like
            raise InputError(f"{path}: accelerator-toolbox cannot read it: {error}") from error
    fixed_frequency = ring.is_6d
    ring = ring.disable_6d(copy=True)
    ring = at.Lattice(
        [each.deepcopy() for each in list(ring) * ring.periodicity],
        **{
            **ring.attrs,
            "periodicity": 1,
        },
    )
    rows = _select(path, ring, "BPMs", bpms or at.Monitor)
    columns = _select(path, ring, "correctors", correctors or at.Corrector)
    quadrupoles = [each for each in ring if isinstance(each, at.Quadrupole)]
    strengths = np.array([each.K for each in quadrupoles])

    def solve(errors: Floats) -> Floats:
        for quadrupole, strength in zip(quadrupoles, strengths * (1 + errors), strict=True):
            quadrupole.K = strength
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                blocks = _responses(ring, rows, columns, fixed_frequency)
            except (at.AtError, ValueError) as error:
                raise UnstableOptics(f"{path.name}: the ring is unstable: {error}") from error
        response = np.asarray(block_diag(*(blocks[each] for each in plane)), float)
        if not np.isfinite(response).all():
            raise UnstableOptics(f"{path.name}: with these quadrupoles the ring is unstable")
        return response

    errors = np.zeros(len(quadrupoles))
    model = solve(errors)
    devices = numbered("BPM", len(rows), "mm", plane), numbered("COR", len(columns), "mrad", plane)
    return Optics(model, model, *devices, errors, solve)


def _responses(ring: Any, rows: Any, columns: Any, fixed_frequency: bool) -> dict[str, Floats]:
    twiss = ring.get_optics(refpts=range(len(ring) + 1))[2]
    blocks = {}
    for axis, plane in enumerate("xy"):
        beta, phase = twiss.beta[:, axis], twiss.mu[:, axis]
        # A thick corrector's kick is the mean of kicks at its two ends.
        at_ends = [
            closed_orbit_response(
                beta[rows], phase[rows], beta[end], phase[end], phase[-1] / (2 * np.pi)
            )
            for end in (columns, columns + 1)
        ]
        blocks[plane] = (at_ends[0] + at_ends[1]) / 2
    if fixed_frequency:
        dispersion = twiss.dispersion[:, 0]
        at_kicks = (dispersion[columns] + dispersion[columns + 1]) / 2
        blocks["x"] -= np.outer(dispersion[rows], at_kicks) / (ring.get_mcf() * ring.circumference)
    return blocks


def _select(path: Path, ring: Any, what: str, which: Any) -> Any:
    found = ring.get_uint32_index(which)
    if not len(found):
        how = f"named {which!r}" if isinstance(which, str) else "by their class; give their name"
        raise InputError(f"{path}: found no {what} {how}")
    return found


def _toolbox() -> Any:
    try:
        import at
    except ImportError as error:
        raise InputError(
            "lattices need accelerator-toolbox: pip install 'liveorm[lattice]'"
        ) from error
    return at
