"""Notices where a corrector update may have been lost."""

import math
from collections import deque
from typing import NamedTuple

_STEADY = 10  # feedback periods without a gap, after which a gap is suspect
_LONGEST = 2.0  # seconds; a longer gap is a feedback that was off


class Gap(NamedTuple):
    """A stretch of time in which the setpoints are in doubt."""

    start: float
    end: float
    last_update: float = -math.inf
    """The doubt is void for the first reading after this: the feedback had nothing to answer."""


class Cadence:
    """The rhythm of one server's setpoints.

    A server under load leaves out updates, and one that is left out looks just like a setpoint
    that did not change. So a gap is in doubt if the feedback had written in every period before
    it, or if the server's updates were being held up.
    """

    def __init__(self, feedback_period: float, gaps: deque[Gap]) -> None:
        self.columns = 0
        self.overwritable = False
        """Whether an update that was held up may hold the data of a later one."""
        self._period = feedback_period
        self._longest = _LONGEST + 2 * feedback_period
        self._gaps = gaps
        self._steady_since = self._last = self._held_up_at = -math.inf

    def note(self, time: float, before: float, delay: float) -> None:
        """Take the time of an update and of its PV's last, and by how much it was held up."""
        silence, period = time - self._last, self._period
        if 1.5 * period < time - before < self._longest and self._held_up_at > before - period / 2:
            gap = Gap(before if self.overwritable else before + period, time)
            if self._gaps and self._gaps[-1].end > gap.start:
                other = self._gaps.pop()
                gap = Gap(min(gap.start, other.start), max(gap.end, other.end))
            self._gaps.append(gap)
        if not -period < silence < 1.5 * period:
            # With a corrector or two to a server, all may well be unchanged for a period.
            steady = self._last - self._steady_since >= _STEADY * period and self.columns >= 4
            if steady and 0 < silence < self._longest:
                self._gaps.append(Gap(self._last + period, time, self._last))
            if not (steady and 0 < silence < 5 * period):
                self._steady_since = time
        self._last = time
        if delay > (period / 2 if self.overwritable else period):
            self._held_up_at = time
