"""Finds out whether the feedback keeps a dither step or erases it.

Across a step and the feedback's next write, a setpoint changes by the step times 1 − g under an
accumulating feedback, and times −g under an overwriting one. Here g, between 0 and 1, is the share
of the step that the feedback corrects at once. The sign of that ratio tells the two apart. Near 0
they cannot be told apart, and need not be: either way the step is gone after one cycle.
"""

import math
from collections import Counter

from liveorm.dither.put import Put
from liveorm.states import Wiring

_MARGIN = 0.1
_SIGMAS = 5.0
_FEWEST_CYCLES = 20
_ERASURES = 5


class _Ratio:
    """A ratio of two sums that fade, with its standard error."""

    def __init__(self, memory: float) -> None:
        self._fade = 1 - 1 / memory
        self._x = self._y = self._xx = self._xy = self._yy = 0.0

    def add(self, x: float, y: float) -> None:
        fade, square = self._fade, self._fade**2
        self._x, self._y = fade * self._x + x, fade * self._y + y
        self._xx = square * self._xx + x * x
        self._xy = square * self._xy + x * y
        self._yy = square * self._yy + y * y

    def sign(self, sigmas: float = _SIGMAS) -> int:
        """1 or −1 where the ratio is this clearly beyond the margin, and otherwise 0."""
        if self._y <= 0:
            return 0
        ratio = self._x / self._y
        scatter = self._xx - 2 * ratio * self._xy + ratio**2 * self._yy
        clear = abs(ratio) > _MARGIN + sigmas * math.sqrt(max(scatter, 0)) / self._y
        return int(math.copysign(1, ratio)) if clear else 0


class Survival:
    """The evidence on how the feedback treats the setpoints that it shares with dither."""

    def __init__(self) -> None:
        self._ratios = _Ratio(50), _Ratio(2000)
        self._x = self._y = 0.0
        self._cycles = 0
        self._erasures: Counter[str] = Counter()

    def add(self, pv: str, limit: float, put: Put, value: float) -> None:
        """The feedback wrote `value` to a PV next after `put`."""
        # The drawn offset is the instrument: unlike the step, it owes nothing to earlier cycles.
        weight = put.wanted / limit**2
        self._x += weight * (value - put.before)
        self._y += weight * (put.value - put.before)
        self._erasures[pv] = self._erasures[pv] + 1 if value == put.before else 0

    def seems_to_accumulate(self) -> bool:
        """Whether the evidence leans that way, however little there is."""
        self._close_cycle()
        return self._ratios[1].sign(sigmas=2) > 0

    def verdict(self) -> Wiring | None:
        """Call once a cycle. How the feedback behaves, if that is clear."""
        self._close_cycle()
        if max(self._erasures.values(), default=0) >= _ERASURES:
            return "overwriting"
        sign = self._ratios[0].sign() or self._ratios[1].sign()
        if self._cycles < _FEWEST_CYCLES or not sign:
            return None
        return "accumulating" if sign > 0 else "overwriting"

    def _close_cycle(self) -> None:
        if self._y > 0:
            self._cycles += 1
            for ratio in self._ratios:
                ratio.add(self._x, self._y)
        self._x = self._y = 0.0
