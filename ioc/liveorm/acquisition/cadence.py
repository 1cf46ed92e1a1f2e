"""Notices where a corrector update may have been lost."""

import math
from collections import deque

_STEADY = 10  # feedback periods without a gap, after which a gap is suspect
_LONGEST = 2.0  # seconds; a longer gap is a feedback that was off


class Cadence:
    """The rhythm of one server's setpoints.

    A server under load leaves out updates, and one that is left out looks just like a setpoint
    that did not change. But a feedback that has written in every period seldom skips one, so the
    readings in such a gap are in doubt.
    """

    def __init__(self, feedback_period: float, gaps: deque[tuple[float, float]]) -> None:
        self.columns = 0
        self._period = feedback_period
        self._gaps = gaps
        self._steady_since = self._last = -math.inf

    def note(self, time: float) -> None:
        """Take the time of an update, whether or not it changed anything."""
        silence = time - self._last
        if not -self._period < silence < 1.5 * self._period:
            steady = self._last - self._steady_since >= _STEADY * self._period
            # With a corrector or two to a server, all may well be unchanged for a period.
            if steady and self.columns >= 4 and 0 < silence < _LONGEST + 2 * self._period:
                self._gaps.append((self._last, time))
                if silence > 5 * self._period:
                    self._steady_since = time
            else:
                self._steady_since = time
        self._last = time
