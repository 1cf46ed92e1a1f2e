"""What a few BPMs tell of the noise's colour and of the dynamics, at a fraction of the cost."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Floats
from liveorm.estimation.auto.identification import LONGEST_DELAY, Timing
from liveorm.estimation.auto.whitening import ORDER, Whitening
from liveorm.estimation.blocks import Block
from liveorm.estimation.estimate import Dynamics

_BPMS = 8
_AT_FIRST = 2048
"""Pairs that are all looked at. After them, one block in several will do."""


@dataclass(frozen=True)
class Echo:
    """Finds the delay roughly where there is no matrix to predict the orbit with."""

    history: Floats
    """(LONGEST_DELAY, m) of the dither changes."""
    sums: Floats
    """(LONGEST_DELAY + 1, k, m) Σ y hᵀ for each lag, with y scaled to unit variance."""
    power: Floats
    """(m,) Σ h²."""

    @classmethod
    def start(cls, bpms: int, m: int) -> Self:
        sums = np.zeros((LONGEST_DELAY + 1, bpms, m))
        return cls(np.zeros((LONGEST_DELAY, m)), sums, np.zeros(m))

    def observe(self, orbit: Floats, dither: Floats) -> "Echo":
        size = np.sqrt(np.mean(orbit**2, axis=0))
        scaled = (orbit / np.where(size > 0, size, np.inf)).T
        both = np.concatenate((self.history, dither))
        sums = [scaled @ both[start:][: len(orbit)] for start in range(LONGEST_DELAY, -1, -1)]
        power = self.power + np.sum(dither**2, axis=0)
        return Echo(both[len(orbit) :].copy(), self.sums + np.array(sums), power)

    def delay(self, present: int) -> int | None:
        """The lag at which the orbit answers, if that is far from `present`."""
        moved = self.power > 0
        if not moved.any():
            return None
        energy = np.mean(self.sums[:, :, moved] ** 2 / self.power[moved], axis=(1, 2))
        loud = energy.max() > 3 + 40 / moved.sum()
        return int(energy.argmax()) if loud and energy[present] < 1 + energy.max() / 5 else None


@dataclass(frozen=True)
class Probes:
    whitening: Whitening
    timing: Timing
    echo: Echo | None
    skipped: int = 0
    """Pairs since the latest that was looked at."""

    @classmethod
    def start(cls, centre: Floats) -> Self:
        bpms = min(len(centre), _BPMS)
        echo = None if centre.any() else Echo.start(bpms, centre.shape[1])
        return cls(Whitening.start(), Timing.start(bpms, ORDER), echo)

    def observe(
        self, block: Block, residual: Floats, anchor: Floats, dynamics: Dynamics, retention: float
    ) -> "Probes":
        """Look at a block, whose residuals (T, n) are against `anchor` under `dynamics`."""
        # The more correctors share the dynamics, the sooner those are known well enough.
        pause = min(anchor.shape[1] / 8, 12) * len(block)
        if block.dither_change is None or (
            self.timing.samples > _AT_FIRST and self.skipped < pause
        ):
            return replace(self, skipped=self.skipped + len(block))
        count = min(len(anchor), _BPMS)
        bpms = np.arange(count) * len(anchor) // count
        # A dead BPM hands its part to the next one that lives.
        if (alive := np.flatnonzero(residual.any(axis=0))).size:
            bpms = alive[alive.searchsorted(bpms) % alive.size]
        residual, rows = residual[:, bpms].astype(float), anchor[bpms].T
        series = np.hstack((residual, block.corrector_change @ rows, block.dither_change @ rows))
        follows = block.follows.copy()
        follows[0] &= not self.skipped
        timing = self.timing.aged(
            self.skipped + len(block), retention ** (1 + self.skipped / len(block))
        )
        echo = self.echo
        if echo is not None:
            orbit = np.where(residual != 0, block.orbit_change[:, bpms], 0)
            echo = echo.observe(orbit, block.dither_change)
        timing = timing.observe(series, follows, self.whitening.taps, dynamics)
        return Probes(self.whitening.observe(residual), timing, echo)
