"""Linear filters along time, as matrix products: fast on wide arrays, and free of the GIL."""

from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

from liveorm.arrays import Floats, Ints

_CHUNK = 16


@lru_cache(maxsize=32)
def _recursion(pole: float) -> Floats:
    powers = pole ** np.arange(2 * _CHUNK + 1)
    steps = np.arange(2 * _CHUNK)
    return np.column_stack((powers[1:], np.tril(powers[np.abs(steps[:, None] - steps)])))


def recursive(series: Floats, pole: float, last: Floats) -> Floats:
    """out[t] = series[t] + pole · out[t − 1] for (T, k) series, where out[−1] is `last` (k,)."""
    if pole == 0:
        return series
    matrix = _recursion(pole)
    out = np.empty((len(series) + 1, series.shape[1]))
    out[0], out[1:] = last, series
    for start in range(0, len(series), len(matrix)):
        rows = out[start : start + len(matrix) + 1]
        rows[1:] = matrix[: len(rows) - 1, : len(rows)] @ rows
    return out[1:]


@cache
def _band(order: int) -> Ints:
    """Which tap each element of a chunk's matrix is. One past the last stands for zero."""
    lags = order + np.subtract.outer(np.arange(_CHUNK), np.arange(_CHUNK + order))
    return np.where((lags >= 0) & (lags <= order), lags, order + 1)


def convolve(series: Floats, taps: Floats, before: Floats) -> Floats:
    """out[t] = Σ taps[k] · series[t − k], where `before` holds the len(taps) − 1 earlier rows."""
    order, (count, width) = len(taps) - 1, series.shape
    chunks = -(-count // _CHUNK)
    rows = np.empty((order + chunks * _CHUNK, width), series.dtype)
    rows[:order], rows[order : order + count], rows[order + count :] = before, series, 0
    strides = _CHUNK * rows.strides[0], *rows.strides
    windows = as_strided(rows, (chunks, _CHUNK + order, width), strides, writeable=False)
    matrix = np.append(taps, 0).astype(series.dtype)[_band(order)]
    return np.asarray(matrix @ windows).reshape(-1, width)[:count]


def latest(before: Floats, series: Floats) -> Floats:
    """The last len(before) rows of `before` followed by `series`, as a copy."""
    return np.concatenate((before[len(series) :], series[max(len(series) - len(before), 0) :]))


def single(values: Floats) -> Floats:
    """In single precision, which halves the cost of products. Too large a value is infinite."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32, copy=False)
