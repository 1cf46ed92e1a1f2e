"""A blocking Channel Access client that shares no code with the IOC's own.

It takes its ports as arguments, only ever talks to 127.0.0.1, declares any host and user, and
reconnects at once, where libca reads its settings once for each process and takes ten seconds.
"""

import contextlib
import socket
import threading
import time
from collections import deque
from typing import Any, NamedTuple

import caproto as ca
import numpy as np

HOST = "127.0.0.1"
VERSION = ca.DEFAULT_PROTOCOL_VERSION


class Refused(Exception):
    """The server answered a request with an error."""


class Sample(NamedTuple):
    value: Any
    """A number or an array; a str for a string, a CHAR array, or the label of an enum."""
    severity: int
    stamp: float


class Connection:
    """One TCP circuit."""

    def __init__(self, port, host, user, timeout):
        self.socket = socket.create_connection((HOST, port), timeout)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.circuit = ca.VirtualCircuit(ca.CLIENT, (HOST, port), 0)
        self.channels, self._labels, self._received = {}, {}, deque()
        self.send(
            ca.VersionRequest(0, VERSION), ca.HostNameRequest(host), ca.ClientNameRequest(user)
        )

    def send(self, *requests):
        self.socket.sendall(b"".join(self.circuit.send(*requests)))

    def receive(self, *kinds):
        """The next message of one of these kinds."""
        while True:
            while not self._received:
                if not (data := self.socket.recv(1 << 20)):
                    raise ConnectionError("the server closed the connection")
                self._received.extend(self.circuit.recv(data)[0])
            message = self._received.popleft()
            self.circuit.process_command(message)
            if isinstance(message, ca.ErrorResponse):
                raise Refused(bytes(message.error_message).rstrip(b"\0").decode())
            if isinstance(message, kinds):
                return message

    def channel(self, name):
        if name not in self.channels:
            channel = ca.ClientChannel(name, self.circuit)
            self.send(channel.create())
            self.receive(ca.CreateChanResponse)
            self.channels[name] = channel
            if channel.native_data_type == ca.ChannelType.ENUM:
                self._labels[name] = [label.decode() for label in self.control(name).enum_strings]
        return self.channels[name]

    def control(self, name):
        self.send(self.channel(name).read(data_type="control", data_count=1))
        return self.receive(ca.ReadNotifyResponse).metadata

    def sample(self, name, message):
        channel, data = self.channels[name], message.data
        if channel.native_data_type == ca.ChannelType.CHAR:
            value = bytes(data).partition(b"\0")[0].decode()
        elif channel.native_data_type == ca.ChannelType.STRING:
            value = [item.decode() for item in data]
            value = value[0] if channel.native_data_count == 1 else value
        elif channel.native_data_count > 1:
            value = data.astype(data.dtype.newbyteorder("="))
        else:
            value = data[0].item()
            with contextlib.suppress(KeyError, IndexError):
                value = self._labels[name][value]
        return Sample(value, int(message.metadata.severity), message.metadata.timestamp)


class Client:
    """Reads and writes PVs under `prefix`. ConnectionError or TimeoutError if out of reach."""

    def __init__(self, *ports, prefix="", host="testhost", user="tester", timeout=20.0):
        self.ports, self.prefix = ports, prefix
        self._identity = (host, user, timeout)
        self._connections, self._homes, self._monitors = {}, {}, []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        for monitor in self._monitors:
            monitor.close()
        self.disconnect()

    def disconnect(self):
        """Drop the connections for gets and puts. The next request makes new ones."""
        while self._connections:
            self._connections.popitem()[1].socket.close()

    def get(self, name):
        return self.read(name).value

    def read(self, name):
        return self.read_many([name])[0]

    def get_many(self, names):
        return np.array([sample.value for sample in self.read_many(names)])

    def read_many(self, names):
        """In one round trip, so all must be on one server."""
        names = [self.prefix + name for name in names]
        with self._connection(names[0]) as link:
            link.send(*[link.channel(name).read(data_type="time") for name in names])
            return [link.sample(name, link.receive(ca.ReadNotifyResponse)) for name in names]

    def control(self, name):
        """The metadata: units, precision, limits, enum_strings."""
        with self._connection(self.prefix + name) as link:
            return link.control(self.prefix + name)

    def may_write(self, name):
        with self._connection(self.prefix + name) as link:
            return ca.AccessRights.WRITE in link.channel(self.prefix + name).access_rights

    def put(self, name, value):
        """Write and wait. Unlike libca, this sends a put even without write access."""
        self.put_many([name], [value])

    def put_many(self, names, values):
        names = [self.prefix + name for name in names]
        with self._connection(names[0]) as link:
            pairs = zip(names, values, strict=True)
            link.send(*[_write(link.channel(name), value) for name, value in pairs])
            answers = [link.receive(ca.WriteNotifyResponse) for _ in names]
        for name, answer in zip(names, answers, strict=True):
            if not answer.status.success:
                raise Refused(f"{name}: {answer.status.description}")

    def monitor(self, name, mask=None, keep=None):
        """Follow a PV over a connection of its own, until that breaks or this client closes."""
        link = Connection(self._search(self.prefix + name), *self._identity)
        self._monitors.append(Monitor(link, self.prefix + name, mask, keep))
        return self._monitors[-1]

    @contextlib.contextmanager
    def _connection(self, name):
        if self._homes.get(name) not in self._connections:
            self._homes[name] = port = self._search(name)
            if port not in self._connections:
                self._connections[port] = Connection(port, *self._identity)
        try:
            yield self._connections[self._homes[name]]
        except BaseException:  # answers that are still to come would be taken for later ones
            self._connections.pop(self._homes[name]).socket.close()
            raise

    def _search(self, name):
        request = bytes(ca.VersionRequest(0, VERSION)) + bytes(ca.SearchRequest(name, 0, VERSION))
        deadline = time.monotonic() + self._identity[-1]
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind((HOST, 0))
            udp.settimeout(0.05)
            while time.monotonic() < deadline:
                for port in self.ports:
                    udp.sendto(request, (HOST, port))
                with contextlib.suppress(TimeoutError):
                    return ca.Broadcaster(ca.CLIENT).recv(*udp.recvfrom(4096))[-1].port
        raise TimeoutError(f"no server has {name}")


class Monitor:
    """`samples` grows as events come, and starts with the present value. `keep` bounds it."""

    def __init__(self, link, name, mask, keep):
        self._link, self._name = link, name
        link.send(link.channel(name).subscribe(data_type="time", mask=mask))
        self.samples = deque([self._next()], keep)
        self.news = threading.Event()
        link.socket.settimeout(None)
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    @property
    def values(self):
        return [sample.value for sample in self.samples.copy()]

    @property
    def alive(self):
        return self._thread.is_alive()

    def close(self):
        with contextlib.suppress(OSError):
            self._link.socket.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._link.socket.close()

    def _next(self):
        return self._link.sample(self._name, self._link.receive(ca.EventAddResponse))

    def _follow(self):
        with contextlib.suppress(OSError):
            while True:
                self.samples.append(self._next())
                self.news.set()


def _write(channel, value):
    if isinstance(value, str):
        if channel.native_data_type == ca.ChannelType.CHAR:
            return channel.write(value.encode() + b"\0", notify=True)
        return channel.write([value.encode()], data_type=ca.ChannelType.STRING, notify=True)
    data = np.atleast_1d(np.asarray(value, float))
    return channel.write(data, data_type=ca.ChannelType.DOUBLE, data_count=data.size, notify=True)
