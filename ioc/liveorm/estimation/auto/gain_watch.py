"""Notices a BPM whose gain has moved, long before its row as a whole would show it.

A gain is one number for a whole row, so all of the row's scores add up in its favour.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.auto.changes import ALARM, RETENTIONS, surprise
from liveorm.estimation.auto.moments import Moments

ROOM = 4.0
"""The factor by which the prior is widened for a BPM that is off scale."""
_KNOWN = 6e3
"""The information on a gain from which the prior no longer holds it back."""


@dataclass(frozen=True)
class GainWatch:
    """As `Watch`, with the orbit that the dither should cause at each BPM for instrument."""

    sums: Floats
    """(3, windows, n) scores, their variance, and what the anchor's error may add to them."""
    information: Floats
    """(n,) 1 over the variance of each gain."""

    @classmethod
    def start(cls, n: int) -> Self:
        return cls(np.zeros((3, len(RETENTIONS), n)), np.zeros(n))

    @property
    def rows(self) -> Floats:
        """(n,) the surprise at each BPM, with room for a noise variance that is too small."""
        scores, variance, offset = self.sums
        return surprise((scores**2 / (1.5 * variance + offset**2 + 1e-30)).max(axis=0), 1)

    def held_back(self, doubt: Floats) -> Bools:
        """(n,) BPMs whose surprise may be the prior's doing, while their `doubt` is small."""
        return (self.rows > ALARM / 3) & (self.information < _KNOWN) & (doubt < ROOM)

    def observe(self, block: Moments, noise: Floats, anchor: Floats, kept: float) -> "GainWatch":
        """Add a block with (n,) noise variances. Older information keeps the share `kept`."""
        noise = np.where(noise > 1e-60, noise, np.inf)
        response = anchor.astype(block.score.dtype)
        score = np.einsum("ij,ij->i", block.score, response) / noise
        power = np.einsum("ij,ij->i", response @ block.spread, response).clip(0)
        variance = block.shares * power / noise
        limit = 4 * np.sqrt(variance)
        new = np.array(
            [score.clip(-limit, limit), variance, variance / np.sqrt(self.information + 1)]
        )
        retentions = RETENTIONS ** np.array([1, 2, 1])[:, None, None]
        # Until then the anchor's own noise, which is in both residual and instrument, would show.
        watched = self.information > 100 + anchor.shape[1] ** 2 / 3
        sums = retentions * self.sums + (new * watched)[:, None]
        return GainWatch(sums, kept * self.information + variance)

    def anchored(self, widened: Bools) -> "GainWatch":
        """For a new anchor, in which these (n,) BPMs were given more room."""
        scores, variance, offset = self.sums
        return replace(self, sums=np.array([scores, variance + offset**2, 0 * offset]) * ~widened)

    def without(self, rows: Bools) -> "GainWatch":
        return GainWatch(self.sums * ~rows, self.information * ~rows)
