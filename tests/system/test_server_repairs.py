"""Each repair to caproto's server: a slow, frozen or rude client costs the others nothing."""

import asyncio
import contextlib
import re
import socket
from asyncio import to_thread

import caproto as ca
import numpy as np
import pytest

from liveorm.epics import repairs
from liveorm.epics.server import PVServer
from liveorm.pvs.spec import PV
from tests.support import network, publisher
from tests.support.client import Client, Connection
from tests.support.waiting import PATIENCE, until, wait_until

MEGABYTE = 1e6


def test_frozen_and_killed_viewers_cost_the_others_nothing(processes):
    port = network.new_port()
    env = network.environment(port)
    server = processes.start_module("tests.support.publisher", 500, 0.02, env=env)
    server.wait_for_output(publisher.READY)
    viewers = [
        processes.start_module("tests.support.viewer", "P:MATRIX", "P:COUNT", env=env)
        for _ in range(2)
    ]
    with Client(port, prefix="P:") as client:
        matrices = client.monitor("MATRIX", keep=1)

        def see_more(count):
            goal = client.get("COUNT") + count
            wait_until(lambda: matrices.values[0][0] >= goal)
            assert np.ptp(matrices.values[0]) == 0, "an event mixed two matrices"
            return goal

        for viewer in viewers:
            viewer.wait_for_output(".0")
            viewer.freeze()
        see_more(10)
        memory = server.memory
        see_more(100)  # 200 MB for each viewer
        assert server.memory - memory < 30 * MEGABYTE

        viewers[0].kill()
        viewers[1].thaw()
        latest = see_more(5)
        wait_until(lambda: int(re.findall(r"MATRIX (\d+)", viewers[1].output)[-1]) >= latest)
    assert server.output.split() == [publisher.READY]


@pytest.fixture
async def served(monkeypatch):
    """A server in this process, a bare connection to it, and the puts that wait for `release`."""
    port, release = network.new_port(), asyncio.Event()
    monkeypatch.setenv("EPICS_CAS_SERVER_PORT", str(port))
    pvs = [
        PV("A", "int", ""),
        PV("B", "int", "", writable=True),
        PV("WORD", "string", ""),
        PV("WAVE", "float", "", size=250_000),
    ]

    async def on_put(name, value):
        await release.wait()

    server = PVServer("", pvs, on_put=on_put, backlog={"A": 3})
    server.release = release
    await server.start()
    link = await to_thread(Connection, port, "host", "user", PATIENCE)
    for pv in pvs:
        await to_thread(link.channel, pv.name)
    yield server, link
    link.socket.close()
    await server.stop()


async def events_until_echo(link):
    """The values of all events that the server has queued so far."""
    link.send(ca.EchoRequest())
    values = []
    while True:
        message = await to_thread(link.receive, ca.EventAddResponse, ca.EchoResponse)
        if isinstance(message, ca.EchoResponse):
            return values
        values.append(message.data[0])


async def test_events_keep_their_order_and_only_the_newest_wait(served):
    server, link = served
    link.send(link.channel("A").subscribe(), link.channel("B").subscribe())
    assert await events_until_echo(link) == [0, 0]
    for value in range(1, 6):
        await server.publish("A", value)
        await server.publish("B", -value)
    assert await events_until_echo(link) == [-1, -2, 3, -3, 4, -4, 5, -5]


async def test_an_event_goes_out_at_once(served):
    server, link = served
    link.send(link.channel("A").subscribe())
    await events_until_echo(link)
    await server.publish("A", 1)
    for _ in range(3):
        await asyncio.sleep(0)
    # This blocks the loop, so an event that waited for a timer would never come.
    assert link.receive(ca.EventAddResponse).data[0] == 1

    (monitor,) = server._channels["A"].monitors
    own_end = monitor._outbox._writer.get_extra_info("socket")
    assert own_end.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_a_client_that_asks_for_a_break_gets_the_newest_events_after_it(served):
    server, link = served
    link.send(link.channel("A").subscribe(), ca.EventsOffRequest())
    await events_until_echo(link)
    for value in range(1, 10):
        await server.publish("A", value)
        await asyncio.sleep(0)
    assert await events_until_echo(link) == []
    link.send(ca.EventsOnRequest())
    assert await events_until_echo(link) == [7, 8, 9]


async def test_cancelled_cleared_and_lost_subscriptions_are_forgotten(served):
    server, link = served
    a, b, wave = map(link.channel, ("A", "B", "WAVE"))
    link.send(request := a.subscribe(), b.subscribe(), wave.subscribe())
    await events_until_echo(link)
    link.send(a.unsubscribe(request.subscriptionid), b.clear())
    await to_thread(link.receive, ca.ClearChannelResponse)
    await server.publish("A", 1)
    await server.publish("B", 1)
    assert await events_until_echo(link) == []
    assert server.clients == 1
    link.socket.close()
    await until(lambda: server.clients == 0)
    assert not any(channel.monitors for channel in server._channels.values())


async def test_a_monitor_in_an_odd_type_cannot_make_publishing_fail(served):
    server, link = served
    await server.publish("WORD", "1")
    link.send(link.channel("WORD").subscribe(data_type=ca.ChannelType.DOUBLE))
    assert await events_until_echo(link) == [1]
    await server.publish("WORD", "one")
    await server.publish("WORD", "2")
    assert await events_until_echo(link) == [2]


@pytest.mark.filterwarnings("ignore:ReadResponse was deprecated")
async def test_the_obsolete_read_request_gets_the_value_too(served):
    server, link = served
    await server.publish("A", 7)
    link.send(link.channel("A").read(notify=False))
    assert (await to_thread(link.receive, ca.ReadResponse)).data[0] == 7


async def test_a_client_that_reads_no_answers_gets_no_more_of_them_queued(served):
    server, link = served
    link.send(*[link.channel("WAVE").read() for _ in range(30)])
    with Client(link.circuit.port) as other:
        for value in range(1, 31):
            await server.publish("WAVE", [value])
            assert (await to_thread(other.get, "WAVE"))[0] == value
    answers = [(await to_thread(link.receive, ca.ReadNotifyResponse)).data[0] for _ in range(30)]
    assert answers.count(30) >= 15, "most reads should have waited in the client's own socket"


async def test_puts_in_progress_are_bounded_and_none_is_lost(served):
    server, link = served
    count = repairs._MOST_PUTS + 200
    puts = [link.channel("B").write([value], notify=True) for value in range(count)]
    await to_thread(link.send, *puts)
    await until(lambda: len(server._puts) >= repairs._MOST_PUTS)
    with Client(link.circuit.port) as other:
        for _ in range(20):
            await to_thread(other.get, "A")
        assert len(server._puts) == repairs._MOST_PUTS
        server.release.set()
        await to_thread(lambda: [link.receive(ca.WriteNotifyResponse) for _ in puts])
        assert await to_thread(other.get, "B") == count - 1


@pytest.mark.parametrize(
    "nonsense",
    [
        b"GET / HTTP/1.1\r\n\r\n".ljust(30_000),
        bytes(ca.WriteRequest(np.zeros(10**6), 6, 10**6, 0, 0))[:64],
    ],
    ids=["another protocol", "an oversized put"],
)
async def test_a_client_that_talks_nonsense_is_dropped_with_one_line(served, nonsense, caplog):
    server, link = served
    with contextlib.suppress(ConnectionError):
        link.socket.sendall(nonsense)
    await until(lambda: server.clients == 0)
    (line,) = caplog.records
    assert "dropped the client" in line.message and "\n" not in line.message
    with Client(link.circuit.port) as other:
        assert await to_thread(other.get, "A") == 0
