"""A ring's optics: the matrix of its model, and the true one that errors make of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from liveorm.arrays import Floats, rms
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.matrix import subset


class UnstableOptics(InputError):
    """The quadrupoles, as set, store no beam."""


@dataclass(frozen=True)
class Optics:
    """Response matrices in BPM unit per corrector unit: mm/mrad, which is m/rad, for a lattice."""

    model: Floats
    """(n, m) without errors: what the feedback and the IOC start from."""
    response: Floats
    """(n, m) with them: the truth."""
    bpms: Devices
    correctors: Devices
    quadrupole_errors: Floats = field(default_factory=lambda: np.zeros(0))
    """(q,) the relative strength error of each quadrupole. A bare matrix has none."""
    solve: Callable[[Floats], Floats] | None = None
    """From quadrupole errors to the response matrix."""

    def with_quadrupoles(self, errors: Floats) -> Self:
        """The same ring with these relative strength errors, (q,)."""
        if self.solve is None:
            raise InputError("a ring made from a matrix has no quadrupoles")
        return replace(self, response=self.solve(errors), quadrupole_errors=errors.copy())

    def with_errors(self, size: float, seed: int = 0) -> Self:
        """The same ring with Gaussian errors of this relative rms size.

        They are on the quadrupoles or, for a bare matrix, on its elements.
        """
        rng = np.random.default_rng(seed)
        if self.solve is None:
            errors = size * rms(self.model) * rng.standard_normal(self.model.shape)
            return replace(self, response=self.model + errors)
        return self.with_quadrupoles(size * rng.standard_normal(len(self.quadrupole_errors)))

    def with_discrepancy(self, discrepancy: float, seed: int = 0) -> Self:
        """The same ring with errors scaled until the truth is this far from the model, rms."""
        size = 1e-4 if discrepancy else 0.0
        for _ in range(40):
            optics = self.with_errors(size, seed)
            reached = rms(optics.response - optics.model)
            if abs(reached - discrepancy) <= 1e-4 * discrepancy:
                return optics
            # Nearly linear; the cap keeps a step from jumping into a stop band.
            size *= min(discrepancy / reached, 4.0)
        raise InputError(f"found no quadrupole errors that give a discrepancy of {discrepancy:g}")

    def with_devices(self, bpms: Sequence[int], correctors: Sequence[int]) -> Self:
        """The same ring with only the BPMs and correctors of these numbers."""
        kept, solve = np.ix_(bpms, correctors), self.solve
        return replace(
            self,
            model=self.model[kept],
            response=self.response[kept],
            bpms=subset(self.bpms, bpms),
            correctors=subset(self.correctors, correctors),
            solve=None if solve is None else lambda errors: solve(errors)[kept],
        )


def from_matrix(response: Floats, model: Floats | None = None) -> Optics:
    """A ring that is only a true matrix (n, m), and the model of it if that differs."""
    model = response if model is None else model
    if response.ndim != 2 or model.shape != response.shape:
        raise InputError(
            f"expected two matrices of one shape, not {response.shape} and {model.shape}"
        )
    if not (np.isfinite(response).all() and np.isfinite(model).all()):
        raise InputError("expected a finite number in every element of the ring's matrix")
    n, m = response.shape
    return Optics(model, response, numbered("BPM", n, "mm"), numbered("COR", m, "mrad"))


def numbered(stem: str, count: int, unit: str, planes: str = "") -> Devices:
    """`count` devices in each of the planes, such as "xy", named by their number from 0."""
    suffixes = [plane.upper() for plane in planes] if len(planes) > 1 else [""]
    names = tuple(f"{stem}{index}{suffix}" for suffix in suffixes for index in range(count))
    return Devices(
        len(names),
        names,
        units=(unit,) * len(names),
        planes=tuple(plane for plane in planes for _ in range(count)) or None,
    )


def check_planes(plane: str) -> None:
    """Refuse anything but one plane or both."""
    if plane not in ("x", "y", "xy"):
        raise InputError(f"plane: expected x, y or xy, not {plane!r}")


def closed_orbit_response(
    bpm_beta: Floats, bpm_phase: Floats, kick_beta: Floats, kick_phase: Floats, tune: float
) -> Floats:
    """(n, m) the orbit at constant energy, in m/rad, from betas in m and phases in rad."""
    advance = np.abs(bpm_phase[:, None] - kick_phase[None, :])
    amplitude = np.sqrt(np.outer(bpm_beta, kick_beta)) / (2 * np.sin(np.pi * tune))
    response: Floats = amplitude * np.cos(advance - np.pi * tune)
    return response
