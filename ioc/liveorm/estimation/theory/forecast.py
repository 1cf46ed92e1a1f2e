"""How long a running estimate still needs, from the rate at which its error bars shrink."""

from collections.abc import Callable

import numpy as np

from liveorm.arrays import Floats, rms
from liveorm.estimation.estimate import Estimate

HORIZON = 1e10
"""Samples beyond which a target counts as out of reach: 30 years at 10 Hz."""

_MOST_ELEMENTS = 20_000


def samples_to_target(
    estimate: Estimate,
    target: float,
    memory: float | None = None,
    earlier: Estimate | None = None,
) -> float | None:
    """Samples until the rms error bar is `target` times the rms of the matrix. None: never.

    Each element goes on gaining information as it has since `earlier`, which should be the
    estimate from when the dither last changed. Without it, the rate is that of the whole run.
    """
    goal = target * rms(estimate.response)
    if goal > 0 and estimate.sigma_rms <= goal:
        return 0.0
    if earlier is not None and earlier.samples > estimate.samples:
        earlier = None  # it is from before a reset
    if earlier is not None:
        span = estimate.samples - earlier.samples
    else:
        span = estimate.dithered_samples or estimate.samples
    if span <= 0 or goal <= 0:
        return None

    def kept(samples: float) -> float:
        return float(np.exp(-samples / memory)) if memory else 1.0

    def counted(samples: float) -> float:
        return float(-memory * np.expm1(-samples / memory)) if memory else samples

    size = estimate.sigma.size
    chosen = np.arange(size)
    if size > _MOST_ELEMENTS:
        chosen = np.random.default_rng(0).integers(size, size=_MOST_ELEMENTS)
    prior = _information(estimate.prior_sigma.take(chosen))
    learned = np.maximum(_information(estimate.sigma.take(chosen)) - prior, 0)
    before = (
        0 if earlier is None else np.maximum(_information(earlier.sigma.take(chosen)) - prior, 0)
    )
    rate = np.maximum(learned - before * kept(span), 0) / counted(span)

    def variance(samples: float) -> float:
        return float(np.mean(1 / (prior + learned * kept(samples) + rate * counted(samples))))

    return first_below(variance, variance(0) * (goal / estimate.sigma_rms) ** 2)


def first_below(curve: Callable[[float], float], level: float) -> float | None:
    """The samples after which `curve` has come down to `level`. None: not within `HORIZON`."""
    if curve(0) <= level:
        return 0.0
    low = 0.0
    # Upwards, because a biased estimate may pass the level only on its way to being wrong.
    for high in np.geomspace(1, HORIZON, 34).tolist():
        if curve(high) <= level:
            for _ in range(9):
                middle = (low + high) / 2
                low, high = (middle, high) if curve(middle) > level else (low, middle)
            return float(high)
        low = high
    return None


def _information(sigma: Floats) -> Floats:
    return 1 / np.maximum(np.square(sigma), 1e-200)
