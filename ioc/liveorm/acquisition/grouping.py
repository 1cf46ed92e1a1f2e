"""Groups BPM values into orbit readings."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from liveorm.acquisition.conditions import Masks
from liveorm.arrays import Floats, Ints
from liveorm.config.sections import Timing
from liveorm.readings import Reading

_SEARCHED = 64  # readings that a late value is tried against


class OrbitReading:
    """The BPM values of one moment. A BPM that posted nothing for it stays NaN.

    Silence may mean an unchanged value, but just as well a lost update or a stopped BPM.
    """

    __slots__ = (
        "announced",
        "arrival",
        "count",
        "enabled",
        "expected",
        "first",
        "last",
        "last_arrival",
        "orbit",
        "seen",
        "torn",
        "trigger",
    )

    def __init__(self, grouping: "Grouping", time: float, arrival: float) -> None:
        self.orbit: Floats = np.full(len(grouping.latest), math.nan)
        self.first = self.last = time
        self.arrival = self.last_arrival = arrival
        self.enabled = grouping.masks.enabled
        self.expected = grouping.expected
        self.seen = bytearray(len(grouping.latest))
        """For each PV, whether it has posted."""
        self.count = 0
        self.torn = False
        """Whether a waveform came in parts, so that more may follow."""
        self.trigger: float | None = None
        self.announced = False


class Grouping:
    """Values whose times lie within `spread` of each other make one reading."""

    def __init__(self, timing: Timing, masks: Masks, announce: Callable[[float], None]) -> None:
        self.masks = masks
        self.latest: Floats = np.full(len(masks.enabled), math.nan)
        self.readings: deque[OrbitReading] = deque()
        """Those that are not yet judged, in the order in which they began to arrive."""
        self.expected = 0
        """How many PVs have been posting."""
        self.repeats = 0
        self.broken = False
        """Set when a BPM disconnects, for the framer to clear."""
        self.completed_at = -math.inf
        """When the last whole reading arrived."""
        self._spread = timing.reading_spread
        self._needs_trigger = timing.trigger is not None
        self._announce = announce
        self._repeated_stamp = math.nan

    def connect(self, arrival: float) -> None:
        """Note that a PV has given its first value."""
        self.expected += 1

    def repeat(self, stamp: float) -> None:
        """Count a reading that came twice or out of order, once however many PVs it has."""
        if not abs(stamp - self._repeated_stamp) <= self._spread:
            self.repeats += 1
        self._repeated_stamp = stamp

    def place(self, pv: int, rows: int | slice, values: Any, time: float, arrival: float) -> None:
        """Put the values of PV number `pv` into the reading that they belong to."""
        reading = self._reading_at(time, arrival)
        if reading.seen[pv]:
            reading = self._begin(time, arrival)
        reading.orbit[rows] = values
        reading.seen[pv] = True
        reading.count += 1
        self._extend(reading, time, arrival)

    def place_part(self, pv: int, rows: Ints, values: Floats, time: float, update: Reading) -> None:
        """The same for some elements of a waveform, which may post again for the same reading."""
        reading = self._reading_at(time, update.arrival)
        if not np.isnan(reading.orbit[rows]).all():
            reading = self._begin(time, update.arrival)
        reading.orbit[rows] = values
        reading.count += not reading.seen[pv]
        reading.seen[pv] = True
        reading.torn = bool(np.isnan(reading.orbit[np.isfinite(self.latest)]).any())
        self._extend(reading, time, update.arrival)

    def trigger(self, count: float, arrival: float) -> None:
        """Mark the reading of this moment as one to use."""
        reading = self._reading_at(arrival, arrival)
        if reading.trigger is not None:
            reading = self._begin(arrival, arrival)
        reading.trigger = count
        self._complete_if_whole(reading)

    def tick(self, now: float) -> None:
        """Stop waiting for the values of the last reading once they are overdue."""
        if self.readings and now - (reading := self.readings[-1]).last_arrival > self._spread:
            self._complete(reading)

    def is_usable(self, reading: OrbitReading) -> bool:
        """Whether a reading has its trigger, if one is needed, and most of its values."""
        triggered = reading.trigger is not None or not self._needs_trigger
        return triggered and 2 * reading.count > reading.expected

    def _reading_at(self, time: float, arrival: float) -> OrbitReading:
        spread = self._spread
        for tried, reading in enumerate(reversed(self.readings)):
            if reading.last - spread <= time <= reading.first + spread:
                return reading
            if tried == _SEARCHED or (tried >= 2 and time > reading.last):
                break
        return self._begin(time, arrival)

    def _begin(self, time: float, arrival: float) -> OrbitReading:
        if self.readings and self.is_usable(before := self.readings[-1]):
            self.completed_at = max(self.completed_at, before.last_arrival)
        self.readings.append(OrbitReading(self, time, arrival))
        return self.readings[-1]

    def _extend(self, reading: OrbitReading, time: float, arrival: float) -> None:
        if time > reading.last:
            reading.last = time
        elif time < reading.first:
            reading.first = time
        reading.last_arrival = arrival
        if reading.count >= reading.expected:
            self._complete_if_whole(reading)

    def _complete_if_whole(self, reading: OrbitReading) -> None:
        if reading.count >= reading.expected and not reading.torn:
            self._complete(reading)

    def _complete(self, reading: OrbitReading) -> None:
        if not reading.announced and self.is_usable(reading):
            reading.announced = True
            self.completed_at = max(self.completed_at, reading.last_arrival)
            self._announce(reading.arrival)


class QuietGrouping(Grouping):
    """For BPMs that post only when the orbit moves: a reading is what they show once all is quiet.

    `moved_at` gives the arrival of the last change of a corrector.
    """

    def __init__(
        self,
        timing: Timing,
        masks: Masks,
        announce: Callable[[float], None],
        moved_at: Callable[[], float],
    ) -> None:
        super().__init__(timing, masks, announce)
        self._timing = timing
        self._moved_at = moved_at
        self._shown = self.latest.copy()
        self._changed_at = self._taken_at = -math.inf

    def connect(self, arrival: float) -> None:
        """Note that a PV has given its first value, which counts here."""
        self._changed_at = arrival

    def place(self, pv: int, rows: Any, values: Any, time: float, arrival: float) -> None:
        """Note whether the orbit moves."""
        if np.array_equal(self._shown[rows], self.latest[rows], equal_nan=True):
            return
        self._shown[rows] = self.latest[rows]
        self._changed_at = arrival
        if self._moved_at() < self._taken_at:
            # No corrector explains this, so the last reading was not yet the final orbit.
            self.broken = True
            for reading in self.readings:
                reading.torn |= reading.first > self._moved_at()

    def place_part(self, pv: int, rows: Ints, values: Floats, time: float, update: Reading) -> None:
        """The same."""
        self.place(pv, rows, values, time, update.arrival)

    def tick(self, now: float) -> None:
        """Take a reading if all has been quiet for long enough."""
        moved_at, settle, period = self._moved_at(), self._timing.settle, self._timing.period
        if moved_at > self._changed_at:  # the answer is still to come, unless there is none
            settle = 3 * settle + period
        if now < max(moved_at, self._changed_at) + settle or now < self._taken_at + period:
            return
        if np.isnan(self.latest).all():
            return
        self._taken_at = self.completed_at = now
        reading = self._begin(now, now)
        reading.orbit[:] = self._shown[:] = self.latest
        reading.count = reading.expected = 1
        self._announce(now)
