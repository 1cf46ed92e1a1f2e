"""When the feedback writes a shared setpoint, and so when it is safe for dither to."""

import math
from collections import deque

from liveorm.readings import Reading

GUARD = 0.3
"""The longest that a feedback is taken to need from reading a setpoint to writing it, in cycles."""
SLOWEST = 4.0
"""The longest cycle that is allowed for, in configured feedback periods."""

_CLEARANCE = 0.55  # cycles that must remain until the next write: the guard, and time for the put
_IDLE = 1.5  # cycles of silence after which the feedback has stopped writing
_LONE = 20.0  # periods of silence after which a write may not be the feedback's


class Cadence:
    """The rhythm of the writes that others make to one PV, on this process's clock."""

    def __init__(self, period: float) -> None:
        self._period = period
        self.cycle = period
        """Seconds between writes: as measured, or as configured until then."""
        self.measured: float | None = None
        """The median of the last intervals, once there are enough."""
        self.stride = 0.0
        """The size of the larger recent changes."""
        self.last = -math.inf
        """When the last write was made."""
        self._next = -math.inf
        self._listening_since = -math.inf
        self._intervals: deque[float] = deque(maxlen=9)
        self._lags: deque[float] = deque(maxlen=8)
        self._stamp = -math.inf

    def listen(self, now: float) -> None:
        """Note that nothing could be heard before now, so that earlier silence proves nothing."""
        self._listening_since = now

    def time_of(self, reading: Reading) -> float:
        """When an update was made, which is before its arrival if this process was held up."""
        if reading.stamp <= self._stamp:
            self._lags.clear()
        self._stamp = reading.stamp
        self._lags.append(reading.arrival - reading.stamp)
        return reading.stamp + min(self._lags)

    def wrote(self, time: float, change: float) -> bool:
        """Note a write. True if it comes out of a long silence."""
        interval = time - self.last
        lone = interval > _LONE * self._period
        if lone:
            self._intervals.clear()
            self.measured = None
        else:
            self._intervals.append(interval)
        if len(self._intervals) >= 5:
            self.measured = sorted(self._intervals)[len(self._intervals) // 2]
            self.cycle = min(max(self.measured, self._period / 2), SLOWEST * self._period)
        # After a write that was late, or hard on the heels of another, the next may come soon.
        hurried = interval < self.cycle / 2
        self._next = time if hurried else min(time, self.last + self.cycle) + self.cycle
        self.stride = max(abs(change), 0.98 * self.stride)
        self.last = time
        return lone

    def driven(self, now: float) -> bool:
        """Whether the feedback is writing this PV, or may be."""
        return now - max(self.last, self._listening_since) < _IDLE * self.cycle

    def clear(self, now: float) -> bool:
        """Whether a put sent now will land before the feedback next reads."""
        return now < self._next - _CLEARANCE * self.cycle or not self.driven(now)

    def in_time(self, time: float) -> bool:
        """Whether a put that landed at this time was ahead of the feedback's next read."""
        return time < min(self._next, self.last + self._period) - GUARD * self.cycle
