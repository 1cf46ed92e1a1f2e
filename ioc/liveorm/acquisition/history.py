"""What the correctors were set to at each moment of the last seconds."""

import math
from bisect import bisect_right
from operator import itemgetter
from typing import Any

import numpy as np

from liveorm.arrays import Floats

SETPOINT, TRIM, READBACK, OFFSET = range(4)
"""Kinds of update. OFFSET changes only how much of a setting counts as dither."""

Update = tuple[float, int, float, int | slice, Any, float | None]
"""Time, kind, arrival, column or columns, value or values, and the dither offset if it has one."""

_TIME = itemgetter(0)
_TIME_AND_KIND = itemgetter(0, 1)


class History:
    """Updates wait here, and are applied in order of time as the readings call for them."""

    def __init__(self, size: int) -> None:
        self.pending: list[Update] = []
        self.values: Floats = np.zeros((3, size))
        """Setpoints, trims and readbacks. A column without a valid value keeps a constant."""
        self.dither: Floats = np.zeros(size)
        self.awaited = np.zeros(size, dtype=bool)
        """Where the readback has not updated since the setting changed."""
        self.moved_at = -math.inf
        """The time of the last change of a setting that was applied."""
        self.moved_column = 0
        self.applied_until = -math.inf
        self._moved_arrival = -math.inf
        self._rows = list(self.values)

    def sort(self) -> None:
        """Bring what has come into order of time. Needed before `advance` and `next_move`."""
        self.pending.sort(key=_TIME_AND_KIND)

    def advance(self, time: float) -> None:
        """Apply the updates up to and including `time`."""
        count = bisect_right(self.pending, time, key=_TIME)
        self._apply(self.pending[:count])
        del self.pending[:count]
        self.applied_until = time

    def next_move(self) -> float:
        """The time of the first change of a setting that is not yet applied."""
        return next((update[0] for update in self.pending if update[1] <= TRIM), math.inf)

    def flush(self) -> None:
        """Apply everything, when times have stopped making sense. The caller drops the frames."""
        self._apply(self.pending)
        self.pending.clear()
        self.moved_at = self.applied_until = -math.inf

    def expire(self, arrival: float) -> None:
        """Apply what came before `arrival`, so that nothing piles up while no reading comes."""
        if self._moved_arrival < arrival:
            self.moved_at = -math.inf
        if self.pending and self.pending[0][2] < arrival:
            self._apply([update for update in self.pending if update[2] < arrival])
            self.pending[:] = [update for update in self.pending if update[2] >= arrival]

    def _apply(self, updates: list[Update]) -> None:
        rows, dither, awaited = self._rows, self.dither, self.awaited
        for time, kind, arrival, where, value, offset in updates:
            if offset is not None:
                dither[where] = offset
            if kind == OFFSET:
                continue
            if kind == READBACK:
                awaited[where] = False
            else:
                if isinstance(where, slice):
                    awaited[where] |= rows[kind][where] != value
                else:
                    awaited[where] = True
                if time >= self.moved_at:
                    self.moved_at, self._moved_arrival = time, arrival
                    self.moved_column = where.start if isinstance(where, slice) else where
            rows[kind][where] = value
