"""Finds BPMs that repeat one value, and does not take a quiet or noiseless ring for that."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.estimation.dynamics import since

_STUCK = 20.0
"""−ln of the chance that a healthy BPM repeats itself so often."""
_RARELY = 0.05


@dataclass(frozen=True)
class Repeats:
    """A repeat counts only where the reading should have moved. Arrays are (n,)."""

    chance: Floats
    """How often a reading repeats by chance, as coarsely rounded ones do."""
    run: Ints
    """Repeats in a row."""

    @classmethod
    def start(cls, n: int) -> Self:
        return cls(np.full(n, _RARELY), np.zeros(n, np.int64))

    @property
    def stuck(self) -> Bools:
        return np.asarray(self.run >= _STUCK / -np.log(self.chance))

    def observe(self, orbit: Floats, predicted: Floats, noise: Floats, absent: Bools) -> "Repeats":
        """Mark the stuck among orbit changes (T, n) in `absent`. `noise` (n,) is a variance."""
        still = orbit == 0
        if not still.any() and not self.run.any():
            return Repeats(np.maximum(0.9 * self.chance, _RARELY), self.run)
        some = np.flatnonzero(still.any(axis=0) | (self.run > 0))
        present = len(noise) - np.count_nonzero(absent, axis=1)
        others_moved = present - np.count_nonzero(still, axis=1) > 0.6 * (present - 1)
        still, expected = still[:, some], np.abs(predicted[:, some])
        notable = 4 * np.sqrt(np.nan_to_num(noise[some])) + 0.01 * expected.max(axis=0)
        should = others_moved[:, None] | (expected > notable)
        moved = ~still & ~absent[:, some]

        total = self.run[some] + np.cumsum(still & should, axis=0)
        runs = total - np.maximum.accumulate(np.where(moved, total, 0), axis=0)
        proven = runs >= _STUCK / -np.log(self.chance[some])
        # Back to the start of each run, and on to the jump that ends it.
        stuck = since(proven[::-1], len(orbit))[::-1] < since(moved[::-1], len(orbit))[::-1]
        absent[:, some] |= stuck | np.vstack((self.stuck[some], proven[:-1]))

        run, chance = np.zeros_like(self.run), np.maximum(0.9 * self.chance, _RARELY)
        healthy = should & ~absent[:, some]
        weight = np.where(np.isnan(noise[some]), 16, 200)
        seen = weight * self.chance[some] + np.sum(still & healthy, axis=0)
        lately = np.clip(seen / (weight + healthy.sum(axis=0)), _RARELY, 0.95)
        run[some], chance[some] = runs[-1], np.where(proven[-1], self.chance[some], lately)
        return Repeats(chance, run)
