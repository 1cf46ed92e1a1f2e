"""Subscriptions to the input PVs: one bounded queue, in order of arrival, for all of them."""

import asyncio
import contextlib
import logging
import math
import threading
from collections import deque
from dataclasses import dataclass, field
from functools import partial
from time import monotonic, process_time

import aioca

from liveorm.epics.monitor import Monitor, decode, quieten_libca
from liveorm.readings import Handler

log = logging.getLogger(__name__)

_SLICE = 0.002  # seconds of handlers before the loop gets to do something else
_TICK = 0.1
_QUIET = 0.2  # seconds of silence after which a server is asked whether it is there
_MOST_ASKED = 200  # servers a second
_EVENT_BYTES = 200  # what a queued event takes besides its data


@dataclass(eq=False, slots=True)
class _Channel:
    pv: str
    handlers: list[Handler] = field(default_factory=list)
    monitor: Monitor | None = None
    server: "_Server | None" = None
    """None while the handlers take the PV for disconnected."""
    failed: bool = False


@dataclass(eq=False, slots=True)
class _Server:
    host: str
    heard: float
    channels: dict[str, _Channel] = field(default_factory=dict)
    question: "asyncio.Task[None] | None" = None
    unanswered: int = 0
    """Ticks, and not seconds, so that a stall of this process is not blamed on the server."""


_Event = tuple[_Channel, bytes | None, float]


class Subscriptions:
    """Monitors of PVs, whose handlers run in the event loop.

    libca takes half a minute to notice a frozen server. Here a silent server is asked for a value,
    and after `patience` seconds without an answer its PVs count as disconnected.

    Beyond `backlog` bytes of events that wait for the loop, only the latest event of each PV is
    kept, and `overloaded_at` says so.

    In a burst, events are delivered every `gather` seconds: waking for each costs more than it.
    """

    def __init__(
        self, patience: float = 2.0, backlog: int = 16_000_000, gather: float = 0.001
    ) -> None:
        self.overloaded_at = -math.inf
        """The monotonic time at which events were last left out."""
        self.saturated = False
        """Whether this process has lately been taking a whole core, all that Python can use."""
        self._patience = patience
        self._backlog, self._gather = backlog, gather
        self._channels: dict[str, _Channel] = {}
        self._servers: dict[str, _Server] = {}
        self._watchdog: asyncio.Task[None] | None = None
        self._batch: deque[_Event] = deque()
        self._lock = threading.Lock()  # for the rest, which libca's threads share
        self._queue: deque[_Event] = deque()
        self._latest: dict[tuple[_Channel, bool], _Event] = {}
        self._room = backlog
        self._awake = False

    def add(self, pv: str, handler: Handler) -> None:
        """Have `handler` called with each update of `pv`, after those added before it."""
        if self._watchdog is not None:
            raise RuntimeError("handlers must be added before the start")
        self._channels.setdefault(pv, _Channel(pv)).handlers.append(handler)

    def start(self) -> None:
        """Subscribe, from within the running loop. PVs connect as and when they can."""
        self._loop = asyncio.get_running_loop()
        quieten_libca()
        for channel in self._channels.values():
            self._subscribe(channel)
        self._watchdog = self._loop.create_task(self._watch())

    def close(self) -> None:
        """End the monitors and close all of aioca's channels, those for puts too."""
        if self._watchdog is None:
            return
        for task in (self._watchdog, *(server.question for server in self._servers.values())):
            if task is not None:
                task.cancel()
        self._watchdog = None
        for channel in self._channels.values():
            if channel.monitor is not None:
                channel.monitor.close()
        aioca.purge_channel_caches()

    def server(self, pv: str) -> str:
        """The address of the server of a PV, or "" while it is not connected."""
        server = self._channels[pv].server
        return server.host if server else ""

    def heard_until(self) -> float:
        """The monotonic time up to which every server was alive, and its events are handled."""
        with self._lock:
            waiting = [events[0][2] for events in (self._batch, self._queue) if events]
        return min([monotonic(), *waiting, *(server.heard for server in self._servers.values())])

    def _subscribe(self, channel: _Channel) -> None:
        """Subscribe anew, which brings the present value as soon as the server can send it."""
        if channel.monitor is not None:
            channel.monitor.close()
        channel.monitor = Monitor(channel.pv, partial(self._enqueue, channel))

    def _enqueue(self, channel: _Channel, data: bytes | None) -> None:
        with self._lock:
            event = channel, data, monotonic()
            if self._room > 0:
                self._room -= _EVENT_BYTES + len(data or b"")
                self._queue.append(event)
            else:
                key = channel, data is None
                self._latest.pop(key, None)  # to the end, so that the order holds
                self._latest[key] = event
                self.overloaded_at = event[2]
            if self._awake:
                return
            self._awake = True
        with contextlib.suppress(RuntimeError):  # the loop was closed first
            self._loop.call_soon_threadsafe(self._deliver)

    def _deliver(self) -> None:
        if self._watchdog is None:
            return
        if not self._batch:
            with self._lock:
                self._batch, self._queue = self._queue, self._batch
                self._batch.extend(self._latest.values())
                self._latest.clear()
                self._room = self._backlog
                self._awake = bool(self._batch)
            if not self._batch:
                return
        batch, deadline = self._batch, monotonic() + _SLICE
        while batch and monotonic() < deadline:
            channel, data, arrival = batch.popleft()
            if data is None:
                self._disconnected(channel)
                continue
            (channel.server or self._connected(channel, arrival)).heard = arrival
            reading = decode(data, arrival)
            for handler in channel.handlers:
                try:
                    handler(reading)
                except Exception:
                    self._report(channel)
        self._loop.call_later(0 if batch else self._gather, self._deliver)

    def _connected(self, channel: _Channel, arrival: float) -> _Server:
        host = channel.monitor.host if channel.monitor else ""
        channel.server = self._servers.setdefault(host, _Server(host, arrival))
        channel.server.channels[channel.pv] = channel
        return channel.server

    def _disconnected(self, channel: _Channel) -> None:
        # If it is back already, its new first value may have come before this news.
        if channel.monitor is not None and channel.monitor.connected:
            self._subscribe(channel)
        server, channel.server = channel.server, None
        if server is None:
            return
        del server.channels[channel.pv]
        if not server.channels:
            del self._servers[server.host]
            if server.question is not None:
                server.question.cancel()
        for handler in channel.handlers:
            try:
                handler(None)
            except Exception:
                self._report(channel)

    def _report(self, channel: _Channel) -> None:
        level = logging.DEBUG if channel.failed else logging.ERROR
        log.log(level, "An update of %s could not be handled", channel.pv, exc_info=True)
        channel.failed = True

    async def _watch(self) -> None:
        usage = deque([(monotonic(), process_time())], maxlen=round(1 / _TICK))
        while True:
            await asyncio.sleep(_TICK)
            usage.append((monotonic(), process_time()))
            self.saturated = usage[-1][1] - usage[0][1] > 0.85 * (usage[-1][0] - usage[0][0])
            quiet = monotonic() - max(_QUIET, len(self._servers) / _MOST_ASKED)
            for server in list(self._servers.values()):
                if server.heard > quiet or (self._batch and self._batch[0][2] < quiet):
                    server.unanswered = 0
                elif server.question is None or server.question.done():
                    server.unanswered = 0
                    server.question = self._loop.create_task(self._ask(server))
                else:
                    server.unanswered += 1
                    if server.unanswered * _TICK >= self._patience:
                        log.warning("The server at %s does not answer", server.host)
                        for channel in list(server.channels.values()):
                            self._disconnected(channel)

    async def _ask(self, server: _Server) -> None:
        asked = monotonic()
        # A refusal is an answer too.
        pv = next(reversed(server.channels))
        await aioca.caget(pv, count=1, timeout=None, throw=False)
        server.heard = max(server.heard, asked)
