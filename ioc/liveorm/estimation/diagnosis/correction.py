"""What a response matrix means for an orbit feedback, whose corrector change is −K · orbit."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum

import numpy as np
from numpy.typing import NDArray

from liveorm.arrays import Bools, Floats
from liveorm.errors import InputError
from liveorm.estimation.estimate import Dynamics

_CORRECTED = 0.05
"""A mode counts as corrected if its loop gain is at least this share of the strongest one's."""
_LEAST_MARGIN = 0.25
_NEGLIGIBLE = 1e-10
"""Singular values below this share of the largest are rounding errors."""


class Regularisation(StrEnum):
    """How weak modes are left out. The order is that of `CORRECTION:METHOD`."""

    TIKHONOV = "Tikhonov"
    TRUNCATED = "Truncated"


class LoopLevel(IntEnum):
    """How close a feedback is to instability. The values are EPICS alarm severities."""

    STABLE = 0
    NEAR_INSTABILITY = 1
    UNSTABLE = 2


@dataclass(frozen=True)
class LoopStability:
    """A feedback loop, over the modes that it corrects."""

    radius: float
    """The spectral radius: what is left of the slowest mode after one step."""
    margin: float
    """The least relative change of a mode's loop gain that makes it unstable. 0 if one is."""
    level: LoopLevel


def suggest(
    response: Floats,
    regularisation: float = 0.01,
    method: str = Regularisation.TIKHONOV,
    *,
    bpms: Bools | None = None,
    correctors: Bools | None = None,
) -> tuple[Floats, Floats]:
    """A correction matrix (m, n) for `response` (n, m), and the singular values behind it.

    `regularisation` is relative to the largest singular value. `bpms` (n,) and `correctors` (m,)
    are False for devices that the correction must do without.
    """
    if not 0 <= regularisation <= 1:
        raise InputError(f"regularisation: expected 0 to 1, not {regularisation:g}")
    if bpms is not None:
        response = response * bpms[:, None]
    if correctors is not None:
        response = response * correctors
    left, values, right = np.linalg.svd(response, full_matrices=False)
    cut = regularisation * values[0]
    kept = values > _NEGLIGIBLE * values[0]
    inverse = np.zeros_like(values)
    if Regularisation(method.capitalize()) is Regularisation.TIKHONOV:
        inverse[kept] = values[kept] / (values[kept] ** 2 + cut**2)
    else:
        kept &= values >= cut
        inverse[kept] = 1 / values[kept]
    return (right.T * inverse) @ left.T, values


def loop_stability(
    response: Floats, correction: Floats, dynamics: Dynamics | None = None
) -> LoopStability:
    """The loop that `correction` (m, n), loop gain included, closes around `response` (n, m).

    `dynamics` counts in steps of the feedback. The level goes by the margin and not by the radius,
    because a gently corrected mode has a radius just under 1 and is in no danger.
    """
    n, m = response.shape
    gains = _eigenvalues(correction @ response if m <= n else response @ correction)
    strongest = min(float(np.abs(gains).max()), 1.0)
    if strongest == 0:
        return LoopStability(1.0, 1.0, LoopLevel.STABLE)
    gains = gains[np.abs(gains) >= _CORRECTED * strongest]

    # A mode with loop gain μ has its poles where lag(z) + μ z² = 0.
    lag = _lag_polynomial(dynamics or Dynamics())
    order = len(lag) - 1
    companions = np.tile(np.eye(order, k=-1, dtype=complex), (len(gains), 1, 1))
    companions[:, 0] = -lag[1:] / lag[0]
    companions[:, 0, -3] -= gains / lag[0]
    radius = float(np.abs(np.linalg.eigvals(companions)).max())
    if radius >= 1:
        return LoopStability(radius, 0.0, LoopLevel.UNSTABLE)

    circle = np.exp(1j * np.geomspace(0.1 * np.abs(gains).min() / order, np.pi, 300))
    critical = -np.polyval(lag, circle) / circle**2
    upper = gains.real + 1j * np.abs(gains.imag)
    margin = float(np.abs(critical / upper[:, None] - 1).min())
    level = LoopLevel.NEAR_INSTABILITY if margin < _LEAST_MARGIN else LoopLevel.STABLE
    return LoopStability(radius, margin, level)


def correctable_projector(response: Floats, correction: Floats) -> Floats:
    """(n, n) the paper's Ψ: it keeps the part of an orbit that the feedback acts on."""
    _, values, right = np.linalg.svd(response @ correction)
    seen: Floats = right[values > _NEGLIGIBLE * values[0]]
    return seen.T @ seen


def _lag_polynomial(dynamics: Dynamics) -> Floats:
    """Coefficients of the integrator, the two low-pass filters and the delay, in z."""
    poles = [time / (time + 1) for time in (dynamics.supply_time, dynamics.damping_time)]
    lag = np.poly([1.0, *poles, *[0.0] * dynamics.delay])
    return np.asarray(lag / ((1 - poles[0]) * (1 - poles[1])), dtype=float)


def _eigenvalues(matrix: Floats) -> NDArray[np.complex128]:
    # NumPy keeps the GIL through a call with up to 500 results, however long that takes, and would
    # stall the IOC's event loop. Zero matrices, which cost next to nothing, pad the count.
    stack = np.zeros((500 // len(matrix) + 1, *matrix.shape))
    stack[0] = matrix
    return np.asarray(np.linalg.eigvals(stack)[0], dtype=complex)
