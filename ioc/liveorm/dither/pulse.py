"""The writes that others make to all shared setpoints together.

A feedback that rounds its output leaves many setpoints unchanged in a cycle, and those post
nothing. Its writes to the others still show that it is at work.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise

_TOGETHER = 0.1  # periods between writes that belong to one burst
_LATELY = 20.0  # periods


@dataclass
class _Burst:
    start: float
    end: float
    only_pv: str | None
    """None where it wrote several."""


class Pulse:
    """Bursts of writes, on this process's clock."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._bursts: deque[_Burst] = deque(maxlen=200)
        self.last = -math.inf
        """When the latest write was made."""

    def wrote(self, pv: str, time: float) -> None:
        """Note a write."""
        if abs(time - self.last) < _TOGETHER * self._period:
            burst = self._bursts[-1]
            burst.start, burst.end = min(burst.start, time), max(burst.end, time)
            burst.only_pv = pv if burst.only_pv == pv else None
        else:
            self._bursts.append(_Burst(time, time, pv))
        self.last = time

    def accompanied(self, time: float) -> bool:
        """Whether other setpoints were written along with the write at this time."""
        return any(b.start <= time <= b.end and b.only_pv is None for b in self._bursts)

    def gaps(self) -> list[float]:
        """Periods between the last few bursts."""
        starts = [burst.start for burst in self._bursts][-10:]
        return [(later - earlier) / self._period for earlier, later in pairwise(starts)]

    def running(self, pv: str, time: float) -> bool:
        """Whether setpoints besides `pv` were written in other cycles around this time."""
        apart = [abs(b.start - time) / self._period for b in self._bursts if b.only_pv != pv]
        return sum(0.5 < periods < _LATELY for periods in apart) >= 2
