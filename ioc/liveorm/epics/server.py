"""The Channel Access server: declared PVs in, values published, puts checked and logged."""

import asyncio
import logging
import os
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from typing import Any

from numpy.typing import NDArray

from liveorm.epics.addresses import Addresses
from liveorm.epics.channel import Channel
from liveorm.epics.listener import Listener
from liveorm.epics.values import for_log, from_put, to_python, to_stored
from liveorm.errors import InputError
from liveorm.pvs.spec import PV, Severity

log = logging.getLogger(__name__)

PutHandler = Callable[[str, Any], Awaitable[Any]]

_LARGE = 8192  # elements from which a PV counts as a matrix
_HUGE = 500_000  # elements from which even the copy would stall the event loop
_BACKLOG, _MATRIX_BACKLOG = 20, 2


class PVServer:
    """Serves `pvs` under `prefix`, where the `EPICS_CAS_*` variables say.

    `sizes` and `units` give the meaning of keys such as `<matrix>` in the declarations. A read-only
    PV is INVALID until it is first published.

    `on_put(name, value)` is awaited for each put, one at a time for each PV. It gets a finite
    float, an int, the index of an enum, a str, or a full array. It returns the value to store
    (None: the one put), or raises InputError to refuse, which leaves value and alarm as they were.
    If the PV is published while the handler runs, that newer value stands.

    Only clients that declare one of `hosts` and one of `users` may write (None: any). `log_put`
    gets a line for each put. `backlog` says, by PV name, how many events may await a slow client.
    `limits` gives, by PV name, the low and high control limits that clients are told. They are not
    enforced: that is for `on_put`.
    """

    def __init__(
        self,
        prefix: str,
        pvs: Iterable[PV],
        *,
        sizes: Mapping[str, int] | None = None,
        units: Mapping[str, str] | None = None,
        on_put: PutHandler | None = None,
        hosts: Collection[str] | None = None,
        users: Collection[str] | None = None,
        log_put: Callable[[str], None] | None = None,
        backlog: Mapping[str, int] | None = None,
        limits: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self._on_put, self._log_put = on_put, log_put
        self._hosts = None if hosts is None else {host.lower() for host in hosts}
        self._users = users
        self._listener: Listener | None = None
        self._puts: set[asyncio.Task[str]] = set()
        self._channels: dict[str, Channel] = {}
        for pv in pvs:
            size = (sizes or {})[pv.size] if isinstance(pv.size, str) else pv.size
            unit = (units or {}).get(pv.unit, pv.unit)
            events = (backlog or {}).get(pv.name, _MATRIX_BACKLOG if size > _LARGE else _BACKLOG)
            self._channels[pv.name] = Channel(
                prefix + pv.name, pv, size, unit, events, self._may_write
            )
        for name, low_and_high in (limits or {}).items():
            self._channels[name].limits = low_and_high

    @property
    def clients(self) -> int:
        """How many clients are connected."""
        return len(self._listener.connections) if self._listener else 0

    async def start(self) -> None:
        """Start to serve. InputError if the variables are wrong, or the address cannot be had."""
        channels = {channel.name: channel for channel in self._channels.values()}
        listener = Listener(channels, Addresses.from_environment(os.environ), self._start_put)
        await listener.open()
        self._listener = listener

    async def stop(self) -> None:
        """Disconnect all clients, and cancel the put handlers that still run."""
        listener, self._listener = self._listener, None
        if listener:
            await listener.close()
        for put in self._puts:
            put.cancel()
        await asyncio.gather(*self._puts, return_exceptions=True)

    async def publish(
        self,
        name: str,
        value: Any,
        severity: Severity = Severity.NO_ALARM,
        *,
        timestamp: float | None = None,
        always: bool = False,
    ) -> None:
        """Set a PV to a flat, padded copy of `value`. An enum takes a label, an index or a bool.

        Nothing is posted if value and severity are unchanged, unless `always`. `timestamp` is in
        Unix seconds. This never waits for a client, and only a matrix lets other tasks run.
        """
        channel = self._channels[name]
        channel.publications += 1
        if channel.size > _HUGE:
            stored = await asyncio.to_thread(to_stored, channel.pv, channel.size, value)
        else:
            stored = to_stored(channel.pv, channel.size, value)
        channel.update(stored, severity, timestamp, always)
        if channel.size > _LARGE:
            await asyncio.sleep(0)

    async def set_severity(self, name: str, severity: Severity) -> None:
        """Change a PV's alarm, and keep its value."""
        channel = self._channels[name]
        channel.update(channel.stored, severity)

    def _may_write(self, host: str, user: str) -> bool:
        names = {host.lower(), host.lower().partition(".")[0]}
        known_host = self._hosts is None or not names.isdisjoint(self._hosts)
        return known_host and (self._users is None or user in self._users)

    def _start_put(
        self, channel: Channel, sent: NDArray[Any], host: str, user: str
    ) -> asyncio.Task[str]:
        put = asyncio.create_task(self._put(channel, sent, host, user))
        self._puts.add(put)
        put.add_done_callback(self._puts.discard)
        return put

    async def _put(self, channel: Channel, sent: NDArray[Any], host: str, user: str) -> str:
        async with channel.put_lock:
            when, old, refusal = time.localtime(), channel.stored, ""
            try:
                await self._apply(channel, sent, host, user)
            except InputError as error:
                refusal = str(error) or "not allowed"
            except Exception as error:
                log.exception("the put to %s failed", channel.name)
                refusal = f"internal error: {error!r}"
            if self._log_put:
                line = (
                    f"{time.strftime('%Y-%m-%d %H:%M:%S', when)} {_word(host)} {_word(user)} "
                    f"{channel.name} new={for_log(channel.pv, sent)} old={for_log(channel.pv, old)}"
                )
                self._log_put(f"{line} refused: {' '.join(refusal.split())}" if refusal else line)
            return refusal

    async def _apply(self, channel: Channel, sent: NDArray[Any], host: str, user: str) -> None:
        pv = channel.pv
        if not pv.writable:
            raise InputError("read-only")
        if not self._may_write(host, user):
            raise InputError("this host or user may not write")
        stored = from_put(pv, channel.size, sent)
        publications = channel.publications
        if self._on_put:
            result = await self._on_put(pv.name, to_python(pv, stored))
            stored = stored if result is None else to_stored(pv, channel.size, result)
        if channel.publications != publications:
            stored = channel.stored
        # Posted even if unchanged: a screen shows what was typed until it hears otherwise.
        channel.update(stored, channel.alarm_severity, always=True)


def _word(name: str) -> str:
    """A name that a client declared, made safe as one column of a log line."""
    return "".join(c if c.isprintable() and not c.isspace() else "_" for c in name[:64]) or "-"
