"""Delay, supply settling and damping: from the corrector changes set to those the beam feels."""

from dataclasses import dataclass
from math import ceil, log
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.estimate import Dynamics
from liveorm.estimation.filters import latest, recursive

_SETTLED = 1e-3
"""What is left of an unseen step when pairs after a gap are used again."""


def _poles(dynamics: Dynamics) -> list[float]:
    return [time / (time + 1) for time in (dynamics.supply_time, dynamics.damping_time)]


def impulse_response(dynamics: Dynamics, length: int) -> Floats:
    """(length,) the shares of a corrector step that the orbit shows in successive pairs."""
    lags = np.arange(length)
    first, second = ((1 - pole) * pole**lags for pole in _poles(dynamics))
    return np.concatenate((np.zeros(dynamics.delay), np.convolve(first, second)))[:length]


@dataclass(frozen=True)
class Lag:
    """A filter that applies `Dynamics` to a stream of changes, with its memory of them."""

    dynamics: Dynamics
    in_transit: Floats
    """(delay, m)"""
    stages: Floats
    """(2, m) the latest outputs of the supply and of the damping."""
    unbroken: int = 0
    """Pairs since the latest gap."""

    @classmethod
    def start(cls, dynamics: Dynamics, width: int) -> Self:
        return cls(dynamics, np.zeros((dynamics.delay, width)), np.zeros((2, width)))

    def apply(self, changes: Floats, follows: Bools) -> tuple["Lag", Floats, Bools]:
        """The filter afterwards, the (T, m) changes as felt, and (T,) where those are known.

        Just after a gap the orbit still answers changes that nobody saw. There the changes as
        felt are given as zero.
        """
        count = len(changes)
        if self.dynamics == Dynamics():
            return self, changes, np.ones(count, bool)
        felt = np.concatenate((self.in_transit, changes))[:count]
        stages = self.stages.copy()
        settling = self.dynamics.delay
        for stage, pole in enumerate(_poles(self.dynamics)):
            if pole:
                felt = recursive((1 - pole) * felt, pole, stages[stage])
                stages[stage] = felt[-1]
                settling += ceil(log(_SETTLED) / log(pole))
        steps = np.arange(count)
        since_gap = steps - np.maximum.accumulate(np.where(follows, -self.unbroken, steps))
        known = since_gap >= settling
        felt[~known] = 0
        in_transit = latest(self.in_transit, changes)
        return Lag(self.dynamics, in_transit, stages, int(since_gap[-1]) + 1), felt, known
