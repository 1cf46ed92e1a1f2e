"""An aioca subscription that hands over each event as libca delivers it.

aioca queues events for each PV without bound, decodes them at some cost, and tells nothing of when
they came or in which order across PVs. Frames need both, and a busy event loop must not blur them.
This and `puts` touch aioca's private API, which is why its version is pinned.
"""

import ctypes
import itertools
import logging
import math
import struct
import threading
from collections.abc import Callable
from typing import Any

import aioca
import numpy as np
from epicscorelibs.ca import cadef

from liveorm.readings import Reading

log = logging.getLogger(__name__)

_HEAD = struct.Struct("=2xhII4x")  # of a DBR_TIME_DOUBLE: severity, seconds, nanoseconds
_SCALAR = struct.Struct(_HEAD.format + "d")
_EPICS_EPOCH = 631_152_000
_INVALID = 3
_UNREADABLE = _SCALAR.pack(_INVALID, 0, 0, math.nan)
_ECA_DBLCHNL = 200
_BUSY = 4099  # events; a prime, so that every thread has its turn

_events = itertools.count(1)
_thread = threading.local()

Sink = Callable[[bytes | None], None]
"""Takes an event for `decode` on one of libca's threads, or None for a disconnection."""


class Monitor(aioca.Subscription):  # type: ignore[misc]
    """Value and alarm events of one PV, as doubles. It reconnects by itself."""

    def __init__(self, pv: str, sink: Sink) -> None:
        super().__init__(
            pv,
            sink,
            events=aioca.DBE_VALUE | aioca.DBE_ALARM,
            datatype=float,
            format=aioca.FORMAT_TIME,
            count=0,
            all_updates=True,
            notify_disconnect=True,
            connect_timeout=None,
        )

    @staticmethod
    @cadef.event_handler  # type: ignore[untyped-decorator]
    def _Subscription__on_event(args: Any) -> None:
        if not next(_events) % _BUSY and not hasattr(_thread, "kept"):
            # Python sets up and tears down a thread state for each call from a foreign thread,
            # which costs more than the event. Holding on to it leaks it when the circuit closes,
            # so only threads that have proved busy get to keep theirs.
            _thread.kept = ctypes.pythonapi.PyGILState_Ensure()
        if args.status == cadef.ECA_NORMAL:
            args.usr.callback(ctypes.string_at(args.raw_dbr, _HEAD.size + 8 * args.count))
        else:  # no read access, or text that is no number: aioca would close for good
            args.usr.callback(_UNREADABLE)

    def _on_connect(self, connected: bool) -> None:
        if not connected:
            self.callback(None)

    @property
    def connected(self) -> bool:
        """Whether the channel is connected at this instant, which the loop may not know yet."""
        return self.state == self.OPEN and bool(cadef.ca_state(self.channel) == cadef.cs_conn)

    @property
    def host(self) -> str:
        """The address and port of the server."""
        return str(cadef.ca_host_name(self.channel)) if self.state == self.OPEN else ""


def decode(event: bytes, arrival: float) -> Reading:
    """The reading in an event. A waveform is a read-only array."""
    if len(event) == _SCALAR.size:
        severity, seconds, nanoseconds, value = _SCALAR.unpack(event)
    else:
        severity, seconds, nanoseconds = _HEAD.unpack_from(event)
        value = np.frombuffer(event, offset=_HEAD.size)
    # A record that was never processed is dated at the epoch, and not always INVALID.
    valid = severity < _INVALID and seconds > 0
    return Reading(value, seconds + _EPICS_EPOCH + nanoseconds * 1e-9, arrival, valid)


def quieten_libca() -> None:
    """Send libca's notices, several lines each on standard error, to the debug log."""
    cadef.libca.eltc(0)  # those of its error log, which has no handler to replace
    aioca.get_channel_infos()  # creates the context that the handlers belong to
    cadef.ca_add_exception_event(_on_exception, None)
    cadef.libca.ca_replace_printf_handler(_on_print)


_warned: set[str] = set()


@cadef.exception_handler  # type: ignore[untyped-decorator]
def _on_exception(args: Any) -> None:
    text = f"{cadef.ca_message(args.stat)}: {(args.ctx or b'').decode(errors='replace')}"
    # Two servers with one name is the only notice that nothing else would bring to light.
    if args.stat == _ECA_DBLCHNL and len(_warned) < 10 and text not in _warned:
        _warned.add(text)
        log.warning("%s", text)
    else:
        log.debug("libca: %s", text)


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.c_void_p)  # type: ignore[untyped-decorator]
def _on_print(template: bytes, _arguments: int) -> int:
    log.debug("libca: %s", template.decode(errors="replace").strip())
    return 0
