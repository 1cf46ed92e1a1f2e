"""The bounded queue between a server and one client's socket."""

import asyncio
import itertools
from collections import OrderedDict

Message = tuple[bytes | memoryview, ...]
"""The parts of one message, which may be views of an array that other clients get too."""

_PIECE = 256 * 1024  # bytes sent to one client in one turn of the event loop
_MOST_REPLIES = 256  # waiting for one client


class Outbox:
    """What waits to be sent to one client, in order."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._waiting: OrderedDict[int, Message] = OrderedDict()
        self._held: dict[int, Message] | None = None
        self._tickets = itertools.count()
        self._wanted = asyncio.Event()
        self._replies: set[int] = set()
        self._room = asyncio.Event()

    def add_event(self, message: Message) -> int:
        """Queue an event, and return the ticket with which it can be withdrawn."""
        ticket = next(self._tickets)
        (self._waiting if self._held is None else self._held)[ticket] = message
        self._wanted.set()
        return ticket

    def withdraw(self, ticket: int) -> None:
        """Forget an event, unless it has gone out."""
        self._waiting.pop(ticket, None)
        if self._held:
            self._held.pop(ticket, None)

    def hold_events(self, hold: bool) -> None:
        """A client that falls behind asks for a break from events, but still wants replies."""
        held = self._held or {}
        self._held = held if hold else None
        if not hold:
            self._waiting.update(held)
            self._wanted.set()

    async def add_reply(self, message: Message) -> None:
        """Queue a reply. None may be lost, so a client that takes none is made to wait."""
        ticket = next(self._tickets)
        self._waiting[ticket] = message
        self._replies.add(ticket)
        self._wanted.set()
        large = sum(map(len, message)) > _PIECE
        while ticket in self._replies and (large or len(self._replies) > _MOST_REPLIES):
            self._room.clear()
            await self._room.wait()

    async def run(self) -> None:
        """Send whatever is queued, at once and for as long as the client takes it."""
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            batch = bytearray()
            while self._waiting:
                ticket, message = self._waiting.popitem(last=False)
                for part in message:
                    for start in range(0, len(part), _PIECE):
                        batch += part[start : start + _PIECE]
                        if len(batch) >= _PIECE:
                            await self._send(batch)
                            batch = bytearray()
                if ticket in self._replies:
                    self._replies.remove(ticket)
                    self._room.set()
            if batch:
                await self._send(batch)

    async def _send(self, batch: bytearray) -> None:
        self._writer.write(batch)
        await self._writer.drain()
        await asyncio.sleep(0)
