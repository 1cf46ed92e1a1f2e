"""Adds up the moments of blocks, each with the weight that its noise deserves."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Floats
from liveorm.estimation.auto.moments import Moments

_GROWN = 0.4
"""The share of new data at which the anchor is out of date."""
SMOOTH = 20
"""Pairs for each corrector beyond which the anchor's error is lost in the noise."""


@dataclass(frozen=True)
class Tally:
    moments: Moments
    fresh: Floats
    """(m,) the part of `moments.power` that came since the anchor was moved."""
    fresh_rows: Floats
    """(n,) the same for `moments.weights`."""
    loudness: Floats
    """(n,) the latest noise variance over that which the sums are scaled to."""
    faded: float = 1.0
    """The weight that all of these have left. It is applied with the next block."""
    rough: bool = True
    """Whether the anchor's error is a part of the residuals to reckon with."""

    @classmethod
    def of(cls, block: Moments) -> Self:
        moments = block.weighted(1.0, None)
        return cls(moments, moments.power, moments.weights, np.ones(len(block.weights)))

    @property
    def grown(self) -> bool:
        """Whether much has been learned, of any row or column, since the anchor was moved."""
        return bool(
            (self.fresh > _GROWN * self.moments.power).any()
            or (self.fresh_rows > _GROWN * self.moments.weights).any()
        )

    def aged(self, retention: float) -> "Tally":
        return self if retention == 1 else replace(self, faded=max(self.faded * retention, 1e-60))

    def plus(self, block: Moments, *, young: bool) -> "Tally":
        """While `young`, loud residuals are the anchor's error, and no reason for less weight."""
        old, count = self.moments, int(self.moments.dithered.sum())
        loudness = self._loudness(block, count)
        common = 1 / loudness[block.weights > 0].min()
        rows = np.minimum(1 / (loudness * common), 1)
        if young:
            common, rows = max(common, 1), np.ones_like(rows)

        before = np.maximum(self.faded * (old.power - self.fresh), 1e-100)
        novelty = common * float(np.sum(block.power / before)) / np.count_nonzero(block.power)
        if novelty < 0.15:
            block = block.with_colour(1 + novelty)
        if old.missed is not None:
            # The first readings of a BPM that joined late are mostly the error of its row.
            late = (old.shares < 0.9) & (old.weights < 20 * common * block.weights)
            late &= (block.freedom(0) > 12) & (block.variance < old.variance / 2)
            old = old.without(late) if late.any() else old
        if common != 1 or rows.min() < 1:
            block = block.weighted(common, None if rows.min() == 1 else rows)
        return Tally(
            old.plus(block, self.faded),
            self.faded * self.fresh + block.power,
            self.faded * self.fresh_rows + block.weights,
            np.where(block.weights > 0, loudness, 1),
            rough=young or bool(SMOOTH * novelty * count > block.freedom(0).max()),
        )

    def moved(self, step: Floats) -> "Tally":
        """Against an anchor that is larger by `step` (n, m)."""
        moments = self.moments.moved(step)
        return replace(self, moments=moments, fresh=0 * self.fresh, fresh_rows=0 * self.fresh_rows)

    def _loudness(self, block: Moments, correctors: int) -> Floats:
        """(n,) the block's noise variance over that of the sums. 1 where chance may be why."""
        freedom, old = block.freedom(0), self.moments
        usual = old.variance
        known = (old.freedom(correctors) > 16) & (usual > 0) & (freedom > 0)
        ratio = np.where(known, block.variance, 1) / np.where(known, usual, 1)
        chance = 1.5 + 32 / np.maximum(freedom, 1)
        loudness = np.where(ratio > chance, 1.5 * ratio / chance, 1.0)
        quiet = (ratio * chance)[freedom > 0].max() if freedom.max() > 16 else 1.0
        return np.asarray(np.clip(loudness * min(quiet, 1), 0.01, 1e8))
