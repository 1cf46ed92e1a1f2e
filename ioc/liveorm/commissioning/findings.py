"""The rows of the table that `liveorm check` prints."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

_MOST_NAMED = 5


class Level(StrEnum):
    """How a check came out."""

    OK = "ok"
    WARN = "warn"
    """The IOC runs, but not as well as it could."""
    FAIL = "FAIL"
    """The IOC cannot run as configured."""


@dataclass(frozen=True)
class Finding:
    """What one check found, and what to do about it."""

    topic: str
    level: Level
    found: str
    advice: str = ""


def listed(items: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(items[:_MOST_NAMED]) + more
