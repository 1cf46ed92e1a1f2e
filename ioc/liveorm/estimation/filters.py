"""Linear filters along time, as matrix products: fast on wide arrays, and free of the GIL."""

import numpy as np

from liveorm.arrays import Floats

_CHUNK = 32
_LAGS = np.subtract.outer(np.arange(_CHUNK), np.arange(_CHUNK))


def recursive(series: Floats, pole: float, last: Floats) -> Floats:
    """out[t] = series[t] + pole · out[t − 1] for (T, k) series, where out[−1] is `last` (k,)."""
    if pole == 0:
        return series
    powers = pole ** np.arange(_CHUNK + 1)
    matrix = np.column_stack((powers[1:], np.tril(powers[np.abs(_LAGS)])))
    out = np.empty((len(series) + 1, series.shape[1]))
    out[0], out[1:] = last, series
    for start in range(0, len(series), _CHUNK):
        rows = out[start : start + _CHUNK + 1]
        rows[1:] = matrix[: len(rows) - 1, : len(rows)] @ rows
    return out[1:]


def convolve(series: Floats, taps: Floats, before: Floats) -> Floats:
    """out[t] = Σ taps[k] · series[t − k], where `before` holds the len(taps) − 1 earlier rows."""
    order = len(taps) - 1
    lags = order + np.subtract.outer(np.arange(_CHUNK), np.arange(_CHUNK + order))
    matrix = np.where((lags >= 0) & (lags <= order), taps[lags.clip(0, order)], 0)
    matrix = matrix.astype(series.dtype)
    out = np.empty_like(series)
    for start in range(0, len(series), _CHUNK):
        stop = min(start + _CHUNK, len(series))
        if start < order:
            rows = np.concatenate((before[start:], series[:stop]), dtype=series.dtype)
        else:
            rows = series[start - order : stop]
        np.matmul(matrix[: stop - start, : len(rows)], rows, out=out[start:stop])
    return out


def latest(before: Floats, series: Floats) -> Floats:
    """The last len(before) rows of `before` followed by `series`, as a copy."""
    return np.concatenate((before[len(series) :], series[max(len(series) - len(before), 0) :]))
