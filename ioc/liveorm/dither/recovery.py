"""What became of an offset while its PV could not be heard."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from liveorm.dither.books import Books
from liveorm.dither.put import Timeouts
from liveorm.readings import Reading


@dataclass(frozen=True)
class Absence:
    """A time out of touch with a PV."""

    since: float
    stride: float = 0.0
    """The size of the feedback's changes, if it was liveorm that went away and not the supply."""


class Fate(Enum):
    """What the first value after an absence shows."""

    CLEAN = auto()
    UNCHANGED = auto()
    LANDED = auto()
    """The put that was under way is on the PV."""
    CARRIED = auto()
    """An accumulating feedback has moved the PV, and the offset with it."""
    PROBABLY_ERASED = auto()
    """Gone for certain if an overwriting feedback is at work, which its next writes will show."""
    UNKNOWN = auto()


def fate(
    books: Books,
    sent: float | None,
    first: Reading,
    absence: Absence,
    limit: float,
    timeouts: Timeouts,
) -> tuple[Fate, str]:
    """The fate of the books' offset and of a put of `sent`, and the cause if that is unknown."""
    value, age = float(first.value), first.arrival - absence.since
    valid = first.valid and math.isfinite(value)
    if (books.offset == 0 and sent is None) or (valid and value == books.base):
        return Fate.CLEAN, ""
    if not valid:
        return Fate.UNKNOWN, "it came back INVALID, as after a restart of its IOC"
    if not -1 <= age <= timeouts.max_age:
        return Fate.UNKNOWN, f"it was out of touch for {age:.0f} s, so the journal is too old"
    if value == sent:
        return Fate.LANDED, ""
    if value == books.value:
        return Fate.UNCHANGED, ""
    if books.wiring == "overwriting":
        return Fate.PROBABLY_ERASED, ""
    if sent is not None:
        return Fate.UNKNOWN, "it changed while out of touch, and a put was under way"
    # A feedback wanders at most as a random walk does. A supply that restarts often holds 0.
    reach = 2 * limit + absence.stride * (5 + math.sqrt(abs(age) / timeouts.feedback_period))
    if absence.stride and value != 0 and abs(value - books.value) <= reach:
        return Fate.CARRIED, ""
    return Fate.UNKNOWN, "it changed while out of touch: its IOC restarted or someone else moved it"
