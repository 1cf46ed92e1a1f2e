"""Logging: one line an event, no flood, and never a wait for a slow disk or pipe."""

import contextlib
import logging
import logging.handlers
import queue
import re
import sys
from collections.abc import Iterator
from pathlib import Path

puts = logging.getLogger("liveorm.puts")
"""Every put to one of the IOC's PVs."""

_BURST, _WINDOW = 5, 600.0
_MOST_KINDS = 5000
_MEASURE = re.compile(r"(?<![\w:-])[+-]?\d+(\.\d+)?(e[+-]?\d+)?(?![\w:])")


class OneLine(logging.Formatter):
    """Keeps even a traceback on one line."""

    def format(self, record: logging.LogRecord) -> str:
        if record.name == puts.name:  # it has its own date
            return record.getMessage()
        return " | ".join(filter(None, map(str.strip, super().format(record).splitlines())))


class NoFlood(logging.Filter):
    """Passes a message five times in ten minutes, and then says how often it was left out.

    Messages that differ only in their numbers count as the same.
    """

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[str, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name == puts.name:
            return True
        message = record.getMessage()
        kind = _MEASURE.sub("#", message)
        since, count = self._seen.pop(kind, (record.created, 0))
        note = " (further repeats are left out for a while)" if count + 1 == _BURST else ""
        if record.created - since > _WINDOW:
            note = f" ({count - _BURST} repeats were left out)" if count > _BURST else ""
            since, count = record.created, 0
        self._seen[kind] = since, count + 1
        if len(self._seen) > _MOST_KINDS:
            del self._seen[next(iter(self._seen))]
        record.msg, record.args = message + note, None
        return count < _BURST


class _Dropping(logging.handlers.QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(queue.Full):
            super().enqueue(record)


class _PutFile(logging.handlers.RotatingFileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """On a full disk the line is still in the main log, and STORAGE has the alarm."""


@contextlib.contextmanager
def logging_to(folder: Path, verbose: bool) -> Iterator[None]:
    """Log to standard error, and puts also to `puts.log` in the state folder."""
    console = logging.StreamHandler(sys.stderr)
    console.setFormatter(OneLine("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    file = _PutFile(folder / "puts.log", "a", 5_000_000, 3, encoding="utf-8", delay=True)
    file.addFilter(logging.Filter(puts.name))
    waiting: queue.Queue[logging.LogRecord] = queue.Queue(10_000)
    handler = _Dropping(waiting)
    handler.addFilter(NoFlood())
    listener = logging.handlers.QueueListener(waiting, console, file)
    logging.getLogger().addHandler(handler)
    logging.getLogger("liveorm").setLevel(logging.DEBUG if verbose else logging.INFO)
    logging.captureWarnings(True)
    listener.start()
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        with contextlib.suppress(queue.Full, OSError):
            listener.stop()
            file.close()
