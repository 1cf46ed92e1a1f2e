"""The orbit that dither really adds, which a feedback may amplify or suppress."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from liveorm.arrays import Floats
from liveorm.estimation.blocks import Block
from liveorm.estimation.filters import convolve

_KEPT = 256


@dataclass(frozen=True)
class RecentDither:
    offsets: Floats
    """(≤ 256, m) the latest that were asked for. Empty while they are all zero."""
    samples: int = 0
    """Pairs with dither, in all."""

    @classmethod
    def start(cls, m: int) -> Self:
        return cls(np.zeros((0, m)))

    def observe(self, block: Block, steps: int) -> "RecentDither":
        """Add a block, in which the dither moved `steps` times."""
        new, samples = block.dither, self.samples
        if new is None or block.dither_change is None:
            if not len(self.offsets):
                return self
            new = np.zeros_like(block.corrector_change)
        elif steps == len(block):
            samples += steps
        else:
            samples += int(np.count_nonzero(new.any(axis=1) | block.dither_change.any(axis=1)))
        older = self.offsets[max(len(self.offsets) + len(new) - _KEPT, 0) :]
        kept = np.concatenate((older, new[-_KEPT:]))
        return RecentDither(kept if kept[-1].any() or kept.any() else kept[:0], samples)

    def orbit(self, response: Floats, closed_loop: Floats) -> Floats:
        """(n,) rms. `closed_loop` is how the orbit was measured to follow one offset in time."""
        if len(self.offsets) < 2:
            return np.zeros(len(response))
        orbit = (self.offsets - self.offsets.mean(axis=0)) @ response.T
        orbit = convolve(orbit, closed_loop, np.zeros((len(closed_loop) - 1, len(response))))
        return np.asarray(np.sqrt(np.mean(orbit**2, axis=0)))
