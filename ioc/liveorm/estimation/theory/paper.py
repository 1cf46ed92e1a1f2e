"""The paper's theory of how its least squares converges.

All follows from the excitation Q = E[u uᵀ] of the corrector changes u. `initial` is the paper's
b₀ (n, m), the reference minus the truth, and `samples` is an array of the paper's T.
"""

import numpy as np
from numpy.typing import ArrayLike

from liveorm.arrays import Floats, rms
from liveorm.estimation.theory.loop import Disturbance, increment_excitation, noise_excitation

__all__ = [
    "Disturbance",
    "asymptotic_discrepancy",
    "averaged_recursion",
    "excitation",
    "expected_discrepancy",
    "lai_wei_bound",
    "time_scales",
    "transfer",
]


def excitation(
    response: Floats,
    correction: Floats,
    noise: Disturbance,
    paper_dither: float = 0.0,
    *,
    as_published: bool = False,
) -> Floats:
    """Q (m, m), for a `correction` (m, n) that includes the loop gain.

    `paper_dither` is the amplitude z of the paper's round robin. The paper adds z²/m to each mode
    for it, and so does `as_published`. Otherwise the feedback's answer to the dither counts too,
    which doubles that on average and takes all of it from the mode common to all correctors.
    """
    total = noise_excitation(response, correction, noise)
    if as_published or not paper_dither:
        return total + paper_dither**2 / len(total) * np.eye(len(total))
    return total + increment_excitation(response, correction, paper_dither)


def time_scales(excitation: Floats, p0: float = 1.0) -> Floats:
    """(m,) 1/(p0·λ), the samples that halve each mode's error. Slowest first; inf if unexcited."""
    with np.errstate(divide="ignore"):
        return 1 / (p0 * _modes(excitation)[0])


def transfer(excitation: Floats, samples: float, p0: float = 1.0) -> Floats:
    """G_T (m, m), which takes b₀ to the mean error after T samples: b_T = b₀ G_T."""
    rates, modes = _modes(excitation)
    return (modes / (1 + p0 * rates * samples)) @ modes.T


def averaged_recursion(
    excitation: Floats, initial: Floats, samples: ArrayLike, p0: float = 1.0
) -> tuple[Floats, Floats]:
    """The rms of b̂ and Tr(P̂ᵀP̂), from the recursion with Q in the place of u uᵀ.

    It keeps the denominator 1 + Tr(Q P̂), which `transfer` neglects.
    """
    rates, modes = _modes(excitation)
    weights = np.square(initial @ modes).mean(axis=0)
    counts = np.asarray(samples, dtype=float)
    discrepancy, trace = np.empty(len(counts)), np.empty(len(counts))
    # P̂ stays diagonal in the modes of Q, and each mode of b̂ shrinks just as that of P̂ does.
    spread, done = np.full(len(rates), p0), 0
    for k in np.argsort(counts):
        while done < counts[k]:
            pull = rates * spread
            rest = 1 + pull.sum() - pull
            # Late steps hardly differ from one another, and are taken many at a time.
            steps = max(1, min(done // 500, int(counts[k]) - done))
            spread = spread / (1 + steps * pull / rest)
            done += steps
        discrepancy[k] = np.sqrt(np.mean(weights * np.square(spread / p0)))
        trace[k] = spread @ spread
    return discrepancy, trace


def expected_discrepancy(
    excitation: Floats,
    initial: Floats | float,
    noise: float,
    samples: ArrayLike,
    p0: float = 1.0,
    bias: Floats | None = None,
) -> Floats:
    """The rms error: what G_T leaves of b₀, with the scatter that `noise` (rms) adds.

    A number for `initial` is the rms of a b₀ that is not known. `bias` (n, m) is that of
    `theory_loop.feedback_bias`, for noise other than the paper's.
    """
    rates, modes = _modes(excitation)
    counts = np.asarray(samples, dtype=float)[:, None]
    pull = np.zeros((1, len(rates))) if bias is None else bias @ modes
    if isinstance(initial, np.ndarray):
        start = initial @ modes
        start_square, cross = np.square(start).mean(axis=0), (start * pull).mean(axis=0)
    else:
        start_square, cross = initial**2, 0.0
    scatter = noise**2 * rates * counts
    drag = 2 * counts * cross / p0 + counts**2 * np.square(pull).mean(axis=0)
    square = (start_square / p0**2 + drag + scatter) / np.square(1 / p0 + rates * counts)
    return np.asarray(np.sqrt(square.mean(axis=1)))


def asymptotic_discrepancy(excitation: Floats, noise: float, samples: ArrayLike) -> Floats:
    """σw √(Tr Q⁻¹ / (m T)), the rms error once b₀ is forgotten. inf if a mode is unexcited."""
    scale = rms(np.sqrt(time_scales(excitation)))
    return np.asarray(noise * scale / np.sqrt(np.asarray(samples, dtype=float)))


def lai_wei_bound(excitation: Floats, noise: float, samples: ArrayLike) -> Floats:
    """σw √(log T / (λmin T)), the paper's asymptotic law for the largest error of any element.

    The law gives the order of growth alone, so this holds up to a factor near 1.
    """
    counts = np.asarray(samples, dtype=float)
    return np.asarray(noise * np.sqrt(np.log(counts) * time_scales(excitation)[0] / counts))


def _modes(excitation: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of Q, rising, with rounding errors set to zero, and its eigenvectors."""
    rates, modes = np.linalg.eigh(excitation)
    return np.where(rates > 1e-10 * rates[-1], rates, 0.0), modes
