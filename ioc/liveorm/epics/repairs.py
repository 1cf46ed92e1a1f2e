"""Repairs to caproto's server. They touch its private API, which is why its version is pinned.

As it comes, the server
- passes all events through one dispatcher, which a single frozen client blocks for good;
- keeps a thousand events of each subscription after sending them, and copies each several times;
- delays events by batching and by Nagle's algorithm;
- goes on posting to a channel that its client has cleared, and ignores the event mask;
- starts any number of puts at once, and answers a refused one with a traceback and an alarm.

Here each client has an outbox of its own instead, bounded for each subscription. Events share the
channel's array, and go out in pieces between which the event loop runs.
"""

import asyncio
import contextlib
import logging
import socket
from collections import deque
from collections.abc import Callable
from typing import Any

import caproto as ca
import numpy as np
from caproto._dbr import _LongStringChannelType
from caproto._headers import EventAddResponseHeader, ReadNotifyResponseHeader
from caproto.asyncio.server import Event
from caproto.asyncio.utils import _TransportWrapper
from caproto.server import common
from numpy.typing import NDArray

from liveorm.epics.channel import Channel, Payload
from liveorm.epics.outbox import Message, Outbox

log = logging.getLogger(__name__)

Put = Callable[[Channel, NDArray[Any], str, str], "asyncio.Task[str]"]
"""Starts a put, given the data, host and user. Its result is why it was refused, or empty."""

_MOST_PUTS = 1024  # in progress for one client
_NORMAL = ca.CAStatus.ECA_NORMAL.value.code_with_severity


class Subscription:
    """A monitor, of which only the newest few events wait for a slow client."""

    def __init__(self, channel: Channel, link: Any, request: Any, outbox: Outbox) -> None:
        self.channel, self.link, self._outbox = channel, link, outbox
        self.data_type, self.mask = _data_type(link, request), int(request.mask)
        self._id, self._count = request.subscriptionid, request.data_count
        self._tickets: deque[int] = deque(maxlen=channel.backlog)
        self.post(channel.payload(self.data_type))
        channel.monitors.append(self)

    def post(self, payload: Payload) -> None:
        """Queue an event, in place of the oldest if the backlog is full."""
        if len(self._tickets) == self._tickets.maxlen:
            self._outbox.withdraw(self._tickets[0])
        message = _with_header(
            EventAddResponseHeader, self._id, self.link, self.data_type, self._count, payload
        )
        self._tickets.append(self._outbox.add_event(message))

    def cancel(self) -> None:
        """Post nothing more, not even what is queued."""
        self.channel.monitors.remove(self)
        for ticket in self._tickets:
            self._outbox.withdraw(ticket)


class Circuit(common.VirtualCircuit):  # type: ignore[misc]
    """The connection to one client. caproto parses its requests and keeps the protocol's state."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, context: Any, put: Put
    ) -> None:
        client = _TransportWrapper(reader, writer)
        super().__init__(ca.VirtualCircuit(ca.SERVER, client.getpeername(), None), client, context)
        self._put = put
        self._outbox = Outbox(writer)
        self._monitors: dict[int, Subscription] = {}
        self._put_slots = asyncio.Semaphore(_MOST_PUTS)
        self._tasks = asyncio.TaskGroup()
        self.write_event = Event()  # caproto waits for this before it answers an obsolete read
        self.write_event.set()
        connection = writer.get_extra_info("socket")
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    async def serve(self, longest_request: int) -> None:
        """Answer the client until it leaves, or breaks the protocol."""
        try:
            async with self._tasks:
                self._tasks.create_task(self._outbox.run())
                await self._receive(longest_request)
        except* (OSError, EOFError):
            pass
        except* Exception as errors:
            log.warning("dropped the client at %s: %r", self.circuit.host, errors.exceptions[0])
        finally:
            for monitor in self._monitors.values():
                monitor.cancel()
            self.client.writer.transport.abort()

    async def _receive(self, longest_request: int) -> None:
        # Nothing is read while requests wait, so TCP holds back a client that sends too many.
        while data := await self.client.reader.read(1024):
            requests, missing = self.circuit.recv(data)
            if missing > longest_request:
                raise ca.RemoteProtocolError(f"a request of more than {missing} bytes")
            for request in requests:
                self.circuit.process_command(request)
                await self._answer(request)
            await asyncio.sleep(0)
        raise EOFError

    async def _answer(self, request: Any) -> None:
        match request:
            case ca.WriteRequest() | ca.WriteNotifyRequest():
                await self._put_slots.acquire()
                link, channel = self._get_db_entry_from_command(request)
                host, user = self.client_hostname or "", self.client_username or ""
                put = self._put(channel, _sent(request), host, user)
                self._tasks.create_task(self._confirm(request, link, put))
            case ca.ReadNotifyRequest() | ca.EventAddRequest():
                await self._read(request)
            case ca.EventsOffRequest() | ca.EventsOnRequest():
                self._outbox.hold_events(isinstance(request, ca.EventsOffRequest))
            case ca.EventCancelRequest():
                if monitor := self._monitors.pop(request.subscriptionid, None):
                    monitor.cancel()
                await self.send(*await self._process_command(request))
            case ca.ClearChannelRequest():
                link = self.circuit.channels_sid[request.sid]
                for key in [key for key, each in self._monitors.items() if each.link is link]:
                    self._monitors.pop(key).cancel()
                    del self.circuit.event_add_commands[key]
                await self.send(*await self._process_command(request))
            case _:
                await self.send(*await self._process_command(request))

    async def _read(self, request: Any) -> None:
        link, channel = self._get_db_entry_from_command(request)
        try:
            if isinstance(request, ca.EventAddRequest):
                if old := self._monitors.pop(request.subscriptionid, None):
                    old.cancel()
                monitor = Subscription(channel, link, request, self._outbox)
                self._monitors[request.subscriptionid] = monitor
                return
            del self.circuit._ioids[request.ioid]
            await asyncio.sleep(0)  # a put that came just before goes first
            data_type = _data_type(link, request)
            message = _with_header(
                ReadNotifyResponseHeader,
                request.ioid,
                link,
                data_type,
                request.data_count,
                channel.payload(data_type),
            )
        except (ValueError, KeyError) as error:
            await self.send(
                ca.ErrorResponse(request, link.cid, ca.CAStatus.ECA_GETFAIL, str(error))
            )
        else:
            await self._outbox.add_reply(message)

    async def _confirm(self, request: Any, link: Any, put: "asyncio.Task[str]") -> None:
        try:
            # Shielded: a put is carried out whole even if its client leaves at once.
            refusal = await asyncio.shield(put)
            status = ca.CAStatus.ECA_PUTFAIL if refusal else ca.CAStatus.ECA_NORMAL
            with contextlib.suppress(ca.CaprotoError):  # the client has cleared the channel
                if isinstance(request, ca.WriteNotifyRequest):
                    count = request.data_count
                    await self.send(
                        ca.WriteNotifyResponse(request.data_type, count, status, request.ioid)
                    )
                elif refusal:
                    await self.send(ca.ErrorResponse(request, link.cid, status, refusal.encode()))
        finally:
            self._put_slots.release()

    async def _send_buffers(self, *buffers: Any) -> None:
        await self._outbox.add_reply((b"".join(buffers),))


def _data_type(link: Any, request: Any) -> Any:
    if link.name.endswith("$"):
        with contextlib.suppress(ValueError):
            return _LongStringChannelType(request.data_type)
    return request.data_type


def _sent(request: Any) -> NDArray[Any]:
    """The values of a put. An alarm acknowledgement has none."""
    if request.data_type not in ca.native_types:
        return np.empty(0)
    return np.array(request.data, "S40" if request.data_type == ca.ChannelType.STRING else None)


def _with_header(
    header: Callable[..., Any], key: int, link: Any, data_type: Any, count: int, payload: Payload
) -> Message:
    """The answer to a read or a monitor. caproto's own classes would copy the values twice."""
    metadata, values = payload
    if link.channel_filter.arr is not None:
        values = np.ascontiguousarray(ca.apply_arr_filter(link.channel_filter.arr, values))
    if count:
        values = values[:count]
    padding = bytes(-(len(metadata) + values.nbytes) % 8)
    size = len(metadata) + values.nbytes + len(padding)
    head = bytes(header(size, data_type, len(values), _NORMAL, key)) + metadata
    if values.nbytes <= 1024:
        return (head + values.tobytes() + padding,)
    return head, values.view("B").data, padding
