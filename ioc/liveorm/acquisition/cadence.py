"""Notices where a corrector update may have been lost."""

import math
from collections import deque
from typing import NamedTuple

_STEADY = 10  # feedback periods without a gap, after which a gap is suspect
_LONGEST = 2.0  # seconds; a longer gap is a feedback that was off


class Gap(NamedTuple):
    """The times of two updates between which others may have been lost."""

    start: float
    end: float
    from_start: bool
    """Whether even the update at `start` is in doubt.

    EPICS base queues a waveform's timestamp but not its data. When it falls behind, it sends the
    newest data under the oldest timestamp.
    """


class Cadence:
    """The rhythm of one server's setpoints.

    A server under load leaves out updates, and one that is left out looks just like a setpoint
    that did not change. So a gap is in doubt if the feedback had written in every period before
    it, or if the last update before it was itself held up.
    """

    def __init__(self, feedback_period: float, gaps: deque[Gap]) -> None:
        self.columns = 0
        self.waveform = False
        self._period = feedback_period
        self._gaps = gaps
        self._steady_since = self._last = -math.inf
        self._delay = 0.0

    def note(self, time: float, delay: float) -> None:
        """Take the time of an update, and by how much it was slower to arrive than others."""
        silence, period = time - self._last, self._period
        if not -period < silence < 1.5 * period:
            # With a corrector or two to a server, all may well be unchanged for a period.
            steady = self._last - self._steady_since >= _STEADY * period and self.columns >= 4
            held_up = self._delay > period / 2
            if (steady or held_up) and 0 < silence < _LONGEST + 2 * period:
                self._gaps.append(Gap(self._last, time, self.waveform and held_up))
            if not (steady and 0 < silence < 5 * period):
                self._steady_since = time
        self._last, self._delay = time, delay
