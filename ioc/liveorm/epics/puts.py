"""Puts with completion, sent many to a packet.

aioca's `caput` takes a task, a packet and a wake-up of the event loop for each put. For a dither
step on some hundred correctors that is most of a period.
"""

import asyncio
import contextlib
import ctypes
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from aioca._catools import get_channel
from epicscorelibs.ca import cadef, dbr

Answered = Callable[[str], None]
"""Takes the IOC's answer on the event loop: the error, or ""."""


class NotSentError(Exception):
    """The put never left this process."""


@dataclass(eq=False)
class _Put:
    puts: "Puts"
    answered: Answered


_unanswered: set[_Put] = set()  # libca holds these by address


class Puts:
    """The puts of the running event loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._answers: list[tuple[_Put, int]] = []

    def queue(self, pv: str, value: float, answered: Answered) -> None:
        """Add a put to those that `flush` sends. Its answer may take any time.

        Nothing is queued for a PV that is disconnected, since it would land at an unknown time.
        """
        put, data = _Put(self, answered), ctypes.byref(ctypes.c_double(value))
        _unanswered.add(put)
        try:
            cadef.ca_array_put_callback(dbr.DBR_DOUBLE, 1, get_channel(pv), data, _on_answer, put)
        except cadef.CAException as error:
            if error.status == cadef.ECA_DISCONN:
                _unanswered.remove(put)
                raise NotSentError(f"{pv} is disconnected") from None
            self.answer(put, error.status)

    def flush(self) -> None:
        """Send what is queued."""
        cadef.ca_flush_io()

    def answer(self, put: _Put, status: int) -> None:
        """From any thread. The loop is woken once for all the answers that come meanwhile."""
        with self._lock:
            self._answers.append((put, status))
            first = len(self._answers) == 1
        if first:
            with contextlib.suppress(RuntimeError):  # the loop was closed first
                self._loop.call_soon_threadsafe(self._deliver)

    def _deliver(self) -> None:
        with self._lock:
            answers, self._answers = self._answers, []
        for put, status in answers:
            _unanswered.discard(put)
            put.answered("" if status == cadef.ECA_NORMAL else str(cadef.ca_message(status)))


@cadef.event_handler  # type: ignore[untyped-decorator]
def _on_answer(args: Any) -> None:
    args.usr.puts.answer(args.usr, args.status)
