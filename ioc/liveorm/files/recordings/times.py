"""The time column of a CSV, in whatever way it is spelled."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone

from dateutil import parser

from liveorm.files.table import parse_number

_EITHER_WAY = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)\b")
_EPOCH = datetime(1970, 1, 1)
_HOUR = 3600


class Clock:
    """Reads the cells of a time column in order, as seconds. Raises `ValueError` with the cause.

    A date without a zone is UTC. Whether 01/02/2026 has the day first is learned from the column.
    """

    def __init__(self, day_first: bool | None = None) -> None:
        self.undecided: str | None = None
        """A date that might be read either way, while no other has settled the question."""
        self._day_first = day_first
        self._last: tuple[str, float] | None = None
        self._shift = 0.0

    def read(self, cell: str) -> float:
        """The time of the next row."""
        if self._day_first is None and (date := _EITHER_WAY.match(cell)):
            self._learn_order(cell, int(date[1]), date[2], int(date[3]))
        time = self._parse(cell) + self._shift
        if self._last is not None and time < self._last[1]:
            if not _HOUR - 60 < self._last[1] - time <= _HOUR or parse_number(cell):
                raise ValueError(
                    f"{cell} is earlier than {self._last[0]} above it; sort the rows, oldest first"
                )
            self._shift += _HOUR  # Summer time has ended.
            time += _HOUR
        self._last = cell, time
        return time

    def _learn_order(self, cell: str, first: int, mark: str, second: int) -> None:
        if max(first, second) > 12 or mark == ".":
            self._day_first, self.undecided = second <= 12, None
            if self._last is not None:
                self._last = self._last[0], self._parse(self._last[0]) + self._shift
        elif first != second:
            self.undecided = self.undecided or cell

    def _parse(self, cell: str) -> float:
        if (number := parse_number(cell)) is not None:
            seconds = number[0]
            if not math.isfinite(seconds):
                raise ValueError(f"expected a time, not {cell!r}")
            while abs(seconds) > 1e11:  # Milli-, micro- or nanoseconds.
                seconds /= 1000
            return seconds
        try:
            date = datetime.fromisoformat(cell.replace("/", "-"))
        except ValueError:
            date = self._parse_freely(cell)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()

    def _parse_freely(self, cell: str) -> datetime:
        day_first = bool(self._day_first and _EITHER_WAY.match(cell))
        try:
            return parser.parse(cell, default=_EPOCH, dayfirst=day_first, tzinfos=_zone)
        except (ValueError, OverflowError):
            raise ValueError(
                f"expected a time such as 2026-03-01 12:00:00.1, or Unix seconds, not {cell!r:.60}"
            ) from None


def _zone(name: str | None, offset: int | None) -> timezone:
    """Abbreviations such as CST name several zones, so only a stated offset counts."""
    return timezone(timedelta(seconds=offset or 0))
