"""Keeps count of frames used and dropped, and of what has lately interrupted them."""

import math

from liveorm.states import Drop

_BREAKING = (Drop.GATED, Drop.SKEW, Drop.OVERLOAD)
_MOST_SPARE = 4


class Tally:
    """`recovery` is how many seconds after an interruption readings are still dropped."""

    def __init__(self, recovery: float, has_dynamics: bool) -> None:
        self.frames = 0
        self.drops = dict.fromkeys(Drop, 0)
        self.follows = False
        """Whether the next frame may be paired with the last."""
        self.used_at = self.dropped_at = self.skewed_at = -math.inf
        """Arrival of the last reading that was used, dropped, and dropped for skew."""
        self.last_drop = ""
        """The reason and the cause of the last drop."""
        self.saturated = False
        """While this is set, frames that are lost count as overload: the fault is this IOC's."""
        self._skipped = False
        self._spare = 0
        self._recovery, self._has_dynamics = recovery, has_dynamics
        self._interruption: tuple[Drop, str] | None = None
        self._interrupted = False
        self._interrupted_until = -math.inf

    def interrupt(self, reason: Drop, cause: str) -> None:
        """Drop every reading that still waits, and those of the next moments.

        News of a fault comes later than the fault, so what came just before it is in doubt too.
        """
        self._interruption, self._interrupted, self.follows = (reason, cause), True, False

    def extend_interruption(self, now: float) -> None:
        """Give the latest interruption, which is told no time, its end."""
        if self._interrupted:
            self._interrupted, self._interrupted_until = False, now + self._recovery

    def interruption(self, arrival: float) -> tuple[Drop, str] | None:
        """Why a reading that arrived then cannot be used, if that is so."""
        return self._interruption if arrival <= self._interrupted_until else None

    def count(self, reason: Drop, number: int) -> None:
        """Count frames as dropped."""
        self.drops[Drop.OVERLOAD if self.saturated and reason is Drop.LOST else reason] += number

    def skip(self, reason: Drop, number: int) -> None:
        """Count readings that are missing between the last frame and the next."""
        self.count(reason, number)
        self._skipped = True
        if reason in _BREAKING:
            self.follows = False

    def drop(self, reason: Drop, cause: str, at: float) -> None:
        """Count a reading as dropped."""
        self.skip(reason, 1)
        self.dropped_at, self.last_drop = at, f"{reason}: {cause}"
        if reason is Drop.SKEW:
            self.skewed_at = at

    def use(self, at: float, moved: bool) -> bool:
        """Count a reading as used. Returns whether it may be paired with the one before.

        A pair across skipped readings is right only if the ring has no dynamics, and those may be
        there undeclared. So it is given up while enough corrector changes come without a skip.
        Where every change unsettles a reading, such pairs are all that there is, and are kept.
        """
        follows = self.follows
        if self._skipped and (self._spare or self._has_dynamics):
            follows, self._spare = False, max(self._spare - 1, 0)
        elif moved and follows and not self._skipped:
            self._spare = min(self._spare + 1, _MOST_SPARE)
        self.frames += 1
        self.follows, self._skipped, self.used_at = True, False, at
        return follows
