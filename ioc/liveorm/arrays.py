"""Array types and the smallest helpers on them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]

MAX_DEVICES = 2048
"""The most BPMs, and the most correctors, that one estimate may have."""


def rms(values: ArrayLike) -> float:
    """Root mean square over all elements."""
    return float(np.sqrt(np.mean(np.square(values))))
