"""When the feedback writes one shared setpoint, and so when it is safe for dither to."""

import math
from collections import deque
from enum import Enum, auto

from liveorm.dither.pulse import Pulse
from liveorm.readings import Reading

GUARD = 0.3
"""The longest that a feedback may take from reading a setpoint to writing it, in periods."""
SHORTEST, LONGEST = 0.6, 1.6
"""The cycles that are allowed for, in configured feedback periods."""
WINDOW = 0.45
"""The part of a cycle in which a put may be sent. The rest is for it to land, and the guard."""

_JITTER = 0.15  # cycles
_IDLE = 1.5  # cycles of silence after which the feedback may have stopped
_MEMORY = 20.0  # periods of silence after which its phase is forgotten
_STRIDES = 10.0


class Origin(Enum):
    """What a write looks like."""

    FEEDBACK = auto()
    LONE = auto()
    """It comes out of silence."""
    JUMP = auto()
    """It is out of step, and far larger than the feedback's."""


class Cadence:
    """The rhythm of the writes that others make to one PV, on this process's clock."""

    def __init__(self, period: float, pulse: Pulse) -> None:
        self._period, self._pulse = period, pulse
        self.cycle = period
        """Seconds between writes: as measured, or as configured until then."""
        self.intervals: deque[float] = deque(maxlen=9)
        self.stride = 0.0
        """The size of the feedback's larger recent changes. 0 if it has made none."""
        self.last = -math.inf
        """When the last write was made."""
        self._next = -math.inf
        self._listening_since = -math.inf
        self._lags: deque[float] = deque(maxlen=8)
        self._stamp = -math.inf

    def listen(self, now: float) -> None:
        """Note that nothing could be heard before now, so that earlier silence proves nothing."""
        self._listening_since = now

    def time_of(self, reading: Reading) -> float:
        """When an update was made, which is before its arrival if it was held up on its way."""
        lag, lags = reading.arrival - reading.stamp, self._lags
        steady = bool(lags) and abs(lag - lags[-1]) < 0.02 * self._period
        if not 0 < reading.stamp - self._stamp < _MEMORY * self._period:
            lags.clear()
        elif steady and lag - min(lags) > _JITTER * self._period:
            lags.clear()  # the other clock was set back
        self._stamp = reading.stamp
        lags.append(lag)
        return reading.stamp + min(lags)

    def is_small(self, change: float, limit: float) -> bool:
        """Whether the feedback could have made this change, in answer to dither or as usual."""
        return abs(change) <= 2 * limit + _STRIDES * self.stride

    def wrote(self, time: float, change: float, limit: float) -> Origin:
        """Note a write to a PV whose dither has this limit."""
        interval = time - self.last
        cycles = interval / self.cycle
        origin = Origin.FEEDBACK
        if interval > _MEMORY * self._period or (cycles < 0.5 and not self.stride):
            origin = Origin.LONE
        elif not self.is_small(change, limit) and abs(cycles - max(round(cycles), 1)) > _JITTER:
            origin = Origin.JUMP
        else:
            self.stride = max(abs(change), 0.98 * self.stride)
        self._measure(interval)
        # After a write that was late, or hard on the heels of another, the next may come soon.
        lateness = cycles - 1 if 1 < cycles < 2 - _JITTER else 0.0
        self._next = time if cycles < 0.5 else time + (1 - lateness) * self.cycle
        self.last = time
        return origin

    def phased(self, now: float) -> bool:
        """Whether the moment of the feedback's next write can be foreseen."""
        return self.last >= self._listening_since and now - self.last < _MEMORY * self._period

    def driven(self, now: float) -> bool:
        """Whether the feedback is writing this PV, or may be."""
        return now - max(self.last, self._listening_since) < _IDLE * self.cycle

    def is_safe(self, now: float) -> bool:
        """Whether a put sent now will land before the feedback next reads."""
        if not self.phased(now):
            return not self.driven(now)
        missed, phase = divmod((now - self.last) / self.cycle, 1)
        if missed < 1:
            return now < self._next - (1 - WINDOW) * self.cycle
        # One missing write may only be late, unless other setpoints have had theirs.
        passed = missed > 1 or self._pulse.last > self.last + (1 - _JITTER) * self.cycle
        return passed and _JITTER < phase < WINDOW

    def in_time(self, time: float) -> bool:
        """Whether a put that landed at this time was ahead of the feedback's next read."""
        return time < min(self._next, self.last + self._period) - GUARD * self._period

    def _measure(self, interval: float) -> None:
        if interval > _MEMORY * self._period:
            self.intervals.clear()
            return
        self.intervals.append(interval)
        if len(self.intervals) >= 5:
            median = sorted(self.intervals)[len(self.intervals) // 2]
            if SHORTEST < median / self._period < LONGEST:
                self.cycle = median
