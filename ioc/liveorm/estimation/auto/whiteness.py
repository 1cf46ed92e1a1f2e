"""The check of a passive estimate: do its residuals on new data look like white noise?"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from liveorm.arrays import Floats

_LAGS = 5
FAILED = 6.0
"""Standard deviations."""


@dataclass(frozen=True)
class Whiteness:
    """Lagged products of residuals, for each BPM and, in the last column, summed over them."""

    products: Floats
    """(5, n + 1) their sums."""
    scatter: Floats
    """(5, n + 1) the sums of their squares, which allow for noise that BPMs have in common."""
    allowance: Floats
    """(n + 1,) the sums that the known error of the estimate may cause."""
    answers: Floats
    """(2, 5) the same sums for residuals times the orbit change that correctors cause later."""
    readings: float = 0.0

    @classmethod
    def start(cls, n: int) -> Self:
        sums = np.zeros((_LAGS, n + 1))
        return cls(sums, sums, np.zeros(n + 1), np.zeros((2, _LAGS)))

    @property
    def significance(self) -> float:
        """Of the worst autocorrelation, in standard deviations."""
        excess = np.abs(self.products) - self.allowance
        return float(np.max(excess / np.sqrt(self.scatter + 1e-300), initial=0))

    @property
    def unseen(self) -> float:
        """The largest autocorrelation that would still pass."""
        if self.readings < 1:
            return np.inf
        return float(self.allowance[-1] / self.readings + FAILED / np.sqrt(self.readings))

    @property
    def telling(self) -> bool:
        """Whether there are readings enough to tell an open loop from a closed one."""
        return self.readings > 1000

    @property
    def open_loop(self) -> bool:
        """Whether the correctors move without regard to the orbit. Then no noise can bias."""
        sums, scatter = self.answers
        return self.telling and bool((sums**2 < 4.5**2 * scatter).all())

    def observe(
        self, residual: Floats, steered: Floats, tolerance: float, readings: int
    ) -> "Whiteness":
        """Add (T, n) residuals of unit variance, whose autocorrelation may be `tolerance`.

        `steered` (T, n) are the orbit changes that the correctors cause, in the same unit.
        """
        products, scatter, answers = self.products.copy(), self.scatter.copy(), self.answers.copy()
        for lag in range(1, min(_LAGS + 1, len(residual))):
            each = residual[lag:] * residual[:-lag]
            pooled = each.sum(axis=1)
            products[lag - 1] += np.append(each.sum(axis=0), pooled.sum())
            scatter[lag - 1] += np.append(np.einsum("ti,ti->i", each, each), pooled @ pooled)
            answered = np.einsum("ti,ti->t", steered[lag:], residual[:-lag])
            answers[:, lag - 1] += answered.sum(), answered @ answered
        power = np.einsum("ti,ti->i", residual, residual)
        allowance = self.allowance + tolerance * np.append(power, power.sum())
        return Whiteness(products, scatter, allowance, answers, self.readings + readings)

    def faded(self, weight: float) -> "Whiteness":
        return Whiteness(
            weight * self.products,
            weight**2 * self.scatter,
            weight * self.allowance,
            self.answers * [[weight], [weight**2]],
            weight * self.readings,
        )
