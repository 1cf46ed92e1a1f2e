"""One autoregressive filter, fitted to the residuals, that makes the noise nearly white."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from liveorm.arrays import Floats

ORDER = 16
_LAGS = np.abs(np.subtract.outer(np.arange(ORDER), np.arange(ORDER)))


@dataclass(frozen=True)
class Whitening:
    """The same filter acts on orbit, correctors and dither, so a poor one costs only precision."""

    taps: Floats
    """(ORDER + 1,) starting with 1."""
    correlation: Floats
    """(ORDER + 1,) sums of the residuals' lagged products, each BPM scaled to unit variance."""
    blocks: int = 0

    @classmethod
    def start(cls) -> Self:
        return cls(np.eye(ORDER + 1)[0], np.zeros(ORDER + 1))

    def observe(self, residual: Floats) -> "Whitening":
        """Add the residuals (T, k) of some BPMs."""
        size = np.sqrt(np.einsum("ti,ti->i", residual, residual) / len(residual))
        padded = np.zeros((len(residual) + ORDER, residual.shape[1]))
        np.divide(residual, size, out=padded[:-ORDER], where=size > 0)
        flat = padded.ravel()
        shifted = sliding_window_view(flat, residual.size)[:: residual.shape[1]]
        products = np.einsum("lt,t->l", shifted, flat[: residual.size])
        # The first residuals are mostly the error of the reference, and must fade fast.
        retention = min((self.blocks / (self.blocks + 1)) ** 3, 0.98)
        return Whitening(self.taps, retention * self.correlation + products, self.blocks + 1)

    def refit(self) -> "Whitening":
        """Solve the Yule-Walker equations, damped while the data are few."""
        count = self.correlation[0]
        if not count:
            return self
        matrix = self.correlation[_LAGS] + (1e-3 * count + 2 * ORDER) * np.eye(ORDER)
        taps = np.concatenate(([1.0], -np.linalg.solve(matrix, self.correlation[1:])))
        return Whitening(taps, self.correlation, self.blocks)
