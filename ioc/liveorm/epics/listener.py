"""The sockets of a Channel Access server: connections, name searches and beacons."""

import asyncio
import contextlib
import functools
import itertools
import socket
from typing import Any

import caproto as ca
from caproto.server import common

from liveorm.epics.addresses import EVERYWHERE, Addresses, broadcast_addresses
from liveorm.epics.channel import Channel
from liveorm.epics.repairs import Circuit, Put
from liveorm.errors import InputError

_FIRST_BEACON_PERIOD = 0.02


class Listener(common.Context):  # type: ignore[misc]
    """Serves `channels`. caproto's context contributes the look-up of names, fields and filters."""

    def __init__(self, channels: dict[str, Channel], addresses: Addresses, put: Put) -> None:
        super().__init__(dict(channels), addresses.interfaces)
        self._addresses, self._put = addresses, put
        writable = [each.size for each in channels.values() if each.pv.writable]
        self._longest_request = 65_536 + 40 * max(writable, default=0)
        self._sockets = contextlib.ExitStack()
        self._beacons: asyncio.Task[None] | None = None
        self.connections: set[asyncio.Task[None]] = set()

    async def open(self) -> None:
        """Start to listen. InputError if an interface or the port cannot be had."""
        try:
            try:
                await self._accept_on(self._addresses.port)
            except OSError:
                # IOCs on one host share the UDP port, and tell each client their TCP port.
                self._sockets.close()
                await self._accept_on(0)
            for interface in self.interfaces:
                await self._answer_searches_on(interface)
        except OSError as error:
            self._sockets.close()
            raise InputError(
                f"cannot serve on {' '.join(self.interfaces)}, port {self._addresses.port}: "
                f"{error.strerror}. See EPICS_CAS_INTF_ADDR_LIST and EPICS_CAS_SERVER_PORT."
            ) from None
        self._beacons = asyncio.create_task(self._send_beacons())

    async def close(self) -> None:
        """Close every socket, and end every task."""
        self._sockets.close()
        await asyncio.sleep(0)  # a client that was accepted just now gets its task
        tasks = [*self.connections, *([self._beacons] if self._beacons else [])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(0)  # transports close their sockets in the next turn

    async def _accept_on(self, port: int) -> None:
        for interface in self.interfaces:
            server = await asyncio.start_server(self._accept, interface, port)
            self._sockets.callback(server.close)
            self.port = port = server.sockets[0].getsockname()[1]

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            circuit = Circuit(reader, writer, self, self._put)
        except OSError:  # it has left already
            writer.close()
            return
        task = asyncio.create_task(circuit.serve(self._longest_request))
        self.connections.add(task)
        task.add_done_callback(self.connections.discard)

    async def _answer_searches_on(self, interface: str) -> None:
        # A socket that is bound to one interface does not hear that network's broadcasts.
        also = [] if interface == EVERYWHERE else broadcast_addresses(interface)
        sockets = [self._udp_socket(host, self._addresses.port) for host in (interface, *also)]
        for each in sockets:
            searches = functools.partial(_Searches, self, sockets[0], self._addresses.ignored)
            loop = asyncio.get_running_loop()
            transport, _ = await loop.create_datagram_endpoint(searches, sock=each)
            self._sockets.callback(transport.abort)

    def _udp_socket(self, host: str, port: int) -> socket.socket:
        udp = self._sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT, socket.SO_BROADCAST):
            udp.setsockopt(socket.SOL_SOCKET, option, 1)
        udp.setblocking(False)
        udp.bind((host, port))
        return udp

    async def _send_beacons(self) -> None:
        own = self.interfaces[0] if len(self.interfaces) == 1 else EVERYWHERE
        udp = self._udp_socket(own, 0)
        period = _FIRST_BEACON_PERIOD
        for count in itertools.count():
            beacon = bytes(ca.Beacon(ca.DEFAULT_PROTOCOL_VERSION, self.port, count, own))
            for address in self._addresses.beacons:
                # Beacons only hasten reconnection, and often there is no repeater to take them.
                with contextlib.suppress(OSError):
                    udp.sendto(beacon, address)
            await asyncio.sleep(period)
            period = min(2 * period, self._addresses.beacon_period)

    def serves(self, name: str) -> bool:
        """Whether `name`, with its field and filter, is that of a channel here."""
        try:
            self[name]
            if modifiers := ca.parse_record_field(name).modifiers:
                # A mistyped filter would otherwise cost its client the whole connection.
                ca.parse_channel_filter(modifiers.filter_)
        except (KeyError, ValueError, TypeError, AttributeError):
            return False
        return True


class _Searches(asyncio.DatagramProtocol):
    """Answers each search as it comes, so that the only queue is the kernel's bounded one."""

    def __init__(self, listener: Listener, replies: socket.socket, ignored: set[str]) -> None:
        self._listener, self._replies, self._ignored = listener, replies, ignored

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if addr[0] in self._ignored:
            return
        version = ca.DEFAULT_PROTOCOL_VERSION
        # Whatever else is sent to this port is not worth a line in the log.
        with contextlib.suppress(ca.CaprotoError, ValueError, OSError):
            requests = self._listener.broadcaster.recv(data, addr)
            found = [
                bytes(ca.SearchResponse(self._listener.port, None, request.cid, version))
                for request in requests
                if isinstance(request, ca.SearchRequest) and self._listener.serves(request.name)
            ]
            if found:
                self._replies.sendto(b"".join([bytes(ca.VersionResponse(version)), *found]), addr)
