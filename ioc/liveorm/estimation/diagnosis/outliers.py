"""Which gains stand out from those of their peers, once beta beating is allowed for."""

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.planes import scales

SIGNIFICANT = 4.5
"""Standard deviations by which a device must stand out."""

_LEAST_FAULT = 0.03
_FEWEST_FOR_BEATING = 24
_SIGNIFICANT_IN_BEATING = 5.5
_ECHO = 3.0
_SCATTER = 0.02
"""The share of the beating's variance that is taken to be each device's own."""


def spread(values: Floats) -> float:
    """A standard deviation that outliers do not widen."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def outliers(deviation: Floats, doubt: Floats, noise: Floats, reference: Floats) -> Bools:
    """(k,) which relative gain errors `deviation` (k,) are faults.

    `doubt` (k,) is the standard deviation of a healthy device, and `noise` (k,) the part of that
    which is not beating. `reference` (k, any) has each device's row or column of the reference.
    """
    large = np.abs(deviation) > np.maximum(_LEAST_FAULT, SIGNIFICANT * noise)
    found: Bools = large & (np.abs(deviation) > SIGNIFICANT * doubt)
    rest = np.flatnonzero(~found)
    if len(rest) >= _FEWEST_FOR_BEATING and large[rest].any():
        beating = spread(deviation) ** 2 * _beating_correlation(reference[rest])
        beating[np.diag_indices(len(rest))] += noise[rest] ** 2 + 1e-8
        found[rest] = large[rest] & _out_of_step(deviation[rest], beating, noise[rest])
    return found


def echoes(deviation: Floats, found: Bools, unlearned: Floats, reference: Floats) -> Bools:
    """(k,) those of the correctors `found` that may only be showing a larger fault nearby.

    While data are few, the estimator shares a corrector's error with those that act like it.
    `unlearned` (k,) is the share of its prior variance that each has left.
    """
    result = np.zeros_like(found)
    if found.sum() > 1:
        sizes = np.abs(deviation[found])
        shared = _beating_correlation(reference[found]) * np.minimum(_ECHO * unlearned[found], 0.5)
        result[found] = sizes < (shared * sizes[:, None]).max(axis=0)
    return result


def _beating_correlation(reference: Floats) -> Floats:
    """(k, k) how alike beta beating is at each two devices.

    Their responses correlate as the cosine of the phase advance between them, the less the further
    apart they are. Beating goes with twice the phase, and so with the square of that.
    """
    shape = reference / scales(reference)[1]
    shape /= np.linalg.norm(shape, axis=1, keepdims=True)
    return np.asarray(np.square(shape @ shape.T) + _SCATTER * np.eye(len(shape)))


def _out_of_step(deviation: Floats, covariance: Floats, noise: Floats) -> Bools:
    """(k,) the devices whose gain is far from what all the others predict for it."""
    precision = np.linalg.inv(covariance)
    found = np.zeros(len(deviation), dtype=bool)
    # One at a time, since a fault also spoils the predictions for its neighbours.
    for _ in range(len(deviation) // 8):
        rest = np.flatnonzero(~found)
        width = precision.diagonal()[rest] ** -0.5
        surprise = (precision @ deviation)[rest] * width**2
        doubt = np.maximum(spread(surprise / width) * width, noise[rest])
        score = np.abs(surprise) / np.maximum(_SIGNIFICANT_IN_BEATING * doubt, _LEAST_FAULT)
        if score.max() <= 1:
            break
        worst = rest[np.argmax(np.abs(surprise) / width * (score > 1))]
        found[worst] = True
        precision -= np.outer(precision[worst], precision[worst] / precision[worst, worst])
    return found
