"""Delay, supply settling and damping: from the corrector changes set to those the beam feels."""

from dataclasses import dataclass
from math import ceil, log
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.estimation.estimate import Dynamics
from liveorm.estimation.filters import latest, recursive

_SETTLED = 1e-3
"""What is left of an unseen step when pairs after a gap are used again."""


def _poles(dynamics: Dynamics) -> list[float]:
    return [time / (time + 1) for time in (dynamics.supply_time, dynamics.damping_time)]


def impulse_responses(dynamics: Floats, length: int) -> Floats:
    """(k, length) the shares of a corrector step that the orbit shows in successive pairs.

    `dynamics` is (k, 3): delay, supply time and damping time.
    """
    delay, supply, damping = dynamics.T
    field, orbit = np.zeros((2, len(dynamics)))
    shares = np.empty((len(dynamics), length))
    for lag in range(length):
        field = (supply * field + (delay == lag)) / (supply + 1)
        orbit = shares[:, lag] = (damping * orbit + field) / (damping + 1)
    return shares


def since(events: Bools, before: Ints | int) -> Ints:
    """Steps along axis 0 since the latest event, which is 0 at one. `before` is that at −1."""
    steps = np.arange(len(events)).reshape(-1, *[1] * (events.ndim - 1))
    return np.asarray(steps - np.maximum.accumulate(np.where(events, steps, -1 - before), axis=0))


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
        since_gap = since(~follows, self.unbroken - 1)
        known = since_gap >= settling
        felt[~known] = 0
        in_transit = latest(self.in_transit, changes)
        return Lag(self.dynamics, in_transit, stages, int(since_gap[-1]) + 1), felt, known
