"""Keeps count of frames used and dropped, and of what has lately interrupted them."""

import math

from liveorm.states import Drop

_BREAKING = (Drop.GATED, Drop.SKEW, Drop.OVERLOAD)


class Tally:
    """`recovery` is how many seconds after an interruption readings are still dropped."""

    def __init__(self, recovery: float) -> None:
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
        self._recovery = recovery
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

    def drop(self, reason: Drop, cause: str, at: float, breaks: bool) -> None:
        """Count a reading as dropped. With `breaks`, no pair may span it whatever the reason."""
        self.count(reason, 1)
        self.dropped_at, self.last_drop = at, f"{reason}: {cause}"
        if breaks or reason in _BREAKING:
            self.follows = False
        if reason is Drop.SKEW:
            self.skewed_at = at

    def use(self, at: float) -> bool:
        """Count a reading as used. Returns whether it may be paired with the one before."""
        self.frames += 1
        follows, self.follows, self.used_at = self.follows, True, at
        return follows
