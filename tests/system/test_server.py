"""What a client of `PVServer` sees: libca, or the tests' own client for what libca won't do."""

import asyncio
import contextlib
import re
import socket
from asyncio import to_thread

import aioca
import caproto as ca
import numpy as np
import pytest

from liveorm.epics.server import PVServer
from liveorm.errors import InputError
from liveorm.pvs import ALL_PVS
from liveorm.pvs.spec import OFF_ON, PV, Severity
from tests.support import network
from tests.support.client import Client, Refused
from tests.support.waiting import PATIENCE, until

PVS = [
    PV("MATRIX", "float", "A matrix", unit="<response>", size="<matrix>", precision=4),
    PV("NUMBER", "float", "A number", unit="mm/Ampere"),
    PV("COUNT", "int", "A count"),
    PV("MODE", "enum", "A mode", states=("Idle", "Busy", "Lost")),
    PV("NAMES", "string", "Names", size=3),
    PV("TEXT", "text", "A message", size=16),
    PV("LEVEL", "float", "A setting", writable=True),
    PV("INDEX", "int", "An index", writable=True),
    PV("ENABLE", "enum", "A switch", states=OFF_ON, writable=True),
    PV("LABEL", "text", "A label", size=16, writable=True),
    PV("MASK", "int", "A mask", size=3, writable=True),
]


@pytest.fixture
async def serve(monkeypatch):
    """Starts a server, and gives it with a client. `server.lines` is its put log."""
    port = network.new_port()
    monkeypatch.setenv("EPICS_CAS_SERVER_PORT", str(port))
    async with contextlib.AsyncExitStack() as stack:

        async def start(pvs=PVS, sizes=None, **options):
            lines = []
            sizes = sizes or {"<matrix>": 6}
            units = {"<response>": "μm/µrad"}
            server = PVServer("T:", pvs, sizes=sizes, units=units, log_put=lines.append, **options)
            server.lines = lines
            await server.start()
            stack.push_async_callback(server.stop)
            stack.callback(aioca.purge_channel_caches)
            return server, stack.enter_context(Client(port, prefix="T:"))

        yield start


def caget(name, **options):
    return aioca.caget(f"T:{name}", timeout=PATIENCE, **options)


async def test_every_declared_pv_is_served_in_every_form(serve):
    sizes = {"<matrix>": 6, "<bpms>": 3, "<correctors>": 2, "<modes>": 2}
    await serve(ALL_PVS.values(), sizes)
    names = [f"T:{name}" for name in ALL_PVS]
    for form in (aioca.FORMAT_RAW, aioca.FORMAT_TIME, aioca.FORMAT_CTRL):
        values = await aioca.caget(names, format=form, timeout=PATIENCE)
        assert [np.size(value) for value in values] == [
            sizes.get(pv.size, pv.size) for pv in ALL_PVS.values()
        ]
    descriptions = await aioca.caget([f"{name}.DESC" for name in names], timeout=PATIENCE)
    assert descriptions == [pv.description for pv in ALL_PVS.values()]


async def test_arrays_are_flattened_by_rows_copied_and_padded(serve):
    server, _ = await serve()
    matrix = np.asfortranarray([[1.0, 2, 3], [4, 5, 6]])
    await server.publish("MATRIX", matrix)
    matrix[:] = 0
    assert (await caget("MATRIX")).tolist() == [1, 2, 3, 4, 5, 6]
    assert (await caget("MATRIX", count=2)).tolist() == [1, 2]
    assert (await caget("MATRIX.[1:2]")).tolist() == [2, 3]
    assert (await caget("MATRIX", datatype=aioca.DBR_SHORT)).tolist() == [1, 2, 3, 4, 5, 6]
    await server.publish("MATRIX", [7])
    assert (await caget("MATRIX")).tolist() == [7, 0, 0, 0, 0, 0]
    with pytest.raises(InputError, match="MATRIX holds 6 values, not 7"):
        await server.publish("MATRIX", np.ones(7))


async def test_text_is_padded_and_cut_between_characters(serve):
    server, client = await serve()
    events = await to_thread(client.monitor, "TEXT")
    await server.publish("TEXT", "5 μm")
    assert len(await caget("TEXT")) == 16
    await server.publish("TEXT", "x" + "σ" * 20)
    await until(lambda: events.values == ["", "5 μm", "xσσσσσ..."])
    await server.publish("NAMES", ["BPM{1}", "μ" * 30])
    assert (await caget("NAMES")).tolist() == ["BPM{1}", "μ" * 19, ""]


async def test_metadata_and_fields(serve):
    server, client = await serve()
    await server.publish("NUMBER", 1 / 3)
    matrix = await caget("MATRIX", format=aioca.FORMAT_CTRL)
    assert (matrix.units, matrix.precision) == ("um/urad", 4)
    assert (await caget("NUMBER", format=aioca.FORMAT_CTRL)).units == "mm/Ampe"
    assert await caget("NUMBER", datatype=str) == "0.333"
    assert await caget("MODE", datatype=str) == "Idle"
    assert (await caget("MODE", format=aioca.FORMAT_CTRL)).enums == ["Idle", "Busy", "Lost"]
    fields = {"EGU": "mm/Ampere", "NAME$": "T:NUMBER", "RTYP": "ai", "PREC": 3, "VAL": 1 / 3}
    assert {field: await caget(f"NUMBER.{field}") for field in fields} == fields

    assert not await to_thread(client.may_write, "LEVEL.EGU")
    with pytest.raises(Refused):
        await to_thread(client.put, "LEVEL.EGU", "m")
    with Client(*client.ports, timeout=0.3) as hasty:
        for unknown in ("T:LEVEL.HOPR", 'T:LEVEL.{"arr"', "T:NOTHING"):
            with pytest.raises(TimeoutError):
                await to_thread(hasty.get, unknown)


async def test_limits_are_told_but_not_enforced(serve):
    await serve(limits={"LEVEL": (-0.5, 2.5), "INDEX": (0, 7)})
    level, index = [await caget(name, format=aioca.FORMAT_CTRL) for name in ("LEVEL", "INDEX")]
    assert (level.lower_ctrl_limit, level.upper_ctrl_limit) == (-0.5, 2.5)
    assert (index.lower_disp_limit, index.upper_disp_limit) == (0, 7)
    await aioca.caput("T:LEVEL", 9, wait=True, timeout=PATIENCE)
    assert await caget("LEVEL") == 9


async def test_each_pv_has_its_own_alarm_and_only_changes_are_posted(serve):
    server, client = await serve()
    everything = await to_thread(client.monitor, "NUMBER")
    alarms = await to_thread(client.monitor, "NUMBER", ca.SubscriptionType.DBE_ALARM)
    field = await to_thread(client.monitor, "NUMBER.SEVR")
    await server.publish("COUNT", 1)
    for _ in range(3):
        await server.publish("NUMBER", np.nan, Severity.INVALID)
    assert (await caget("COUNT", format=aioca.FORMAT_TIME)).severity == 0
    await server.publish("NUMBER", 1, timestamp=1.7e9 + 0.25)
    await server.publish("NUMBER", 1, timestamp=5, always=True)
    await server.set_severity("NUMBER", Severity.MAJOR)

    await until(lambda: all(m.samples[-1].severity == 2 for m in (everything, alarms)))
    assert [(str(each.value), each.severity) for each in everything.samples] == [
        ("0.0", 3),
        ("nan", 3),
        ("1.0", 0),
        ("1.0", 0),
        ("1.0", 2),
    ]
    assert everything.samples[2].stamp == 1.7e9 + 0.25
    assert everything.samples[3].stamp == 631_152_000, "a time before 1990 must not wrap"
    assert [each.severity for each in alarms.samples] == [3, 0, 2]
    await until(lambda: field.values == ["INVALID", "NO_ALARM", "MAJOR"])


async def test_an_enum_is_published_by_label_index_or_bool(serve):
    server, _ = await serve()
    for value, index in (("Lost", 2), (np.True_, 1), (0, 0)):
        await server.publish("MODE", value)
        assert await caget("MODE") == index
    with pytest.raises(InputError, match="expected Idle or Busy or Lost"):
        await server.publish("MODE", "Gone")


async def test_a_put_reaches_the_handler_as_a_plain_value_and_is_logged(serve):
    got = []

    async def on_put(name, value):
        got.append(value)
        return min(value, 2.0) if name == "LEVEL" else None

    server, client = await serve(on_put=on_put)
    for name, value in (("LEVEL", 5), ("ENABLE", "On"), ("INDEX", "3"), ("MASK", [1, 0, 1])):
        await aioca.caput(f"T:{name}", value, wait=True, timeout=PATIENCE)
    await to_thread(client.put, "LABEL", "a\nb")
    assert list(map(repr, got)) == ["5.0", "1", "3", "array([1, 0, 1], dtype=int32)", r"'a\nb'"]
    assert [await caget(name) for name in ("LEVEL", "ENABLE", "INDEX")] == [2, 1, 3]
    assert re.fullmatch(
        r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d \S+ \S+ T:LEVEL new=5.0 old=0.0", server.lines[0]
    )
    assert server.lines[-1].endswith(r" testhost tester T:LABEL new='a\nb' old=''")


async def test_a_refused_put_changes_nothing_and_is_logged(serve, caplog):
    async def on_put(name, value):
        if value == 13:
            raise RuntimeError("a bug")
        raise InputError("too\nlarge")

    server, client = await serve(on_put=on_put)
    await server.publish("LEVEL", 1.5, Severity.MINOR)
    refusals = [
        ("LEVEL", np.nan, "expected a finite number"),
        ("LEVEL", -np.inf, "expected a finite number"),
        ("LEVEL", "nan", "expected a finite number"),
        ("LEVEL", "", "expected a number"),
        ("LEVEL", [1, 2], "expected 1 value, not 2"),
        ("LEVEL", 9, "too large"),
        ("LEVEL", 13, "internal error: RuntimeError('a bug')"),
        ("INDEX", 1e12, "expected a whole number of at most 32 bits"),
        ("ENABLE", 0.5, "expected a whole number of at most 32 bits"),
        ("ENABLE", np.nan, "expected a finite number"),
        ("ENABLE", -1, "expected Off or On, not -1"),
        ("ENABLE", "Maybe", "expected Off or On"),
        ("NUMBER", 1, "read-only"),
    ]
    for name, value, reason in refusals:
        before = await to_thread(client.read, name)
        with pytest.raises(Refused):
            await to_thread(client.put, name, value)
        assert await to_thread(client.read, name) == before
        assert server.lines.pop().endswith(f" refused: {reason}")
    assert [record.message for record in caplog.records] == ["the put to T:LEVEL failed"]
    assert not await aioca.caput("T:LEVEL", 9, wait=True, throw=False, timeout=PATIENCE)


async def test_a_value_published_during_a_put_outlives_it(serve):
    async def trip_at_once(name, value):
        await server.publish(name, False)
        return value

    server, client = await serve(on_put=trip_at_once)
    await to_thread(client.put, "ENABLE", 1)
    assert await caget("ENABLE") == 0


async def test_puts_to_one_pv_keep_their_order_and_hold_up_no_other(serve):
    release, seen = asyncio.Event(), []

    async def on_put(name, value):
        if (name, value) == ("LEVEL", 1):
            await release.wait()
        seen.append((name, value))

    await serve(on_put=on_put)
    for name, value in (("LEVEL", 1), ("LEVEL", 2), ("INDEX", 3)):
        await aioca.caput(f"T:{name}", value, timeout=PATIENCE)
    await until(lambda: seen == [("INDEX", 3)])
    aioca.purge_channel_caches()  # puts are carried out even though their client has left
    release.set()
    await until(lambda: seen == [("INDEX", 3), ("LEVEL", 1), ("LEVEL", 2)])


@pytest.mark.parametrize(
    ("host", "user", "allowed"),
    [
        ("console", "operator", True),
        ("Console.example.org", "operator", True),
        ("console", "guest\nuser", False),
        ("office", "operator", False),
    ],
)
async def test_only_listed_hosts_and_users_may_write(serve, host, user, allowed):
    server, reader = await serve(hosts=["CONSOLE"], users=["operator"])
    with Client(*reader.ports, prefix="T:", host=host, user=user) as client:
        assert await to_thread(client.may_write, "LEVEL") == allowed
        with contextlib.nullcontext() if allowed else pytest.raises(Refused):
            await to_thread(client.put, "LEVEL", 1)
        assert await to_thread(client.get, "LEVEL") == allowed
    assert server.lines[0].split(" ")[2:5] == [host, user.replace("\n", "_"), "T:LEVEL"]
    assert ("refused" in server.lines[0]) != allowed


async def test_the_largest_matrix_is_served_whole(serve):
    server, _ = await serve(sizes={"<matrix>": 2048**2})
    events = []
    aioca.camonitor("T:MATRIX", events.append)
    await until(lambda: events)
    matrix = np.arange(2048.0**2)
    await server.publish("MATRIX", matrix.reshape(2048, 2048))
    assert np.array_equal(await caget("MATRIX"), matrix)
    await until(lambda: np.array_equal(events[-1], matrix))


async def test_a_busy_tcp_port_is_no_obstacle_and_beacons_tell_the_one_in_use(
    serve, monkeypatch, caplog
):
    port = network.new_port()
    with socket.create_server(("127.0.0.1", port)), socket.socket(type=socket.SOCK_DGRAM) as ear:
        ear.bind(("127.0.0.1", 0))
        ear.settimeout(PATIENCE)
        monkeypatch.setenv("EPICS_CAS_SERVER_PORT", str(port))
        # No one listens at the first address.
        addresses = f"127.0.0.1 127.0.0.1:{ear.getsockname()[1]}"
        monkeypatch.setenv("EPICS_CAS_BEACON_ADDR_LIST", addresses)
        server, _ = await serve()
        await server.publish("COUNT", 4)
        assert await caget("COUNT") == 4
        for count in range(3):
            (beacon,) = ca.Broadcaster(ca.CLIENT).recv(*await to_thread(ear.recvfrom, 64))
            assert beacon.beacon_id == count
        assert f"{beacon.server_port}" in (await aioca.cainfo("T:COUNT")).host
    assert not caplog.records


async def test_a_port_that_cannot_be_had_is_named(serve, monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as squatter:
        squatter.bind(("127.0.0.1", port := network.new_port()))
        monkeypatch.setenv("EPICS_CAS_SERVER_PORT", str(port))
        with pytest.raises(InputError, match=f"cannot serve on 127.0.0.1, port {port}"):
            await serve()


async def test_searches_from_an_ignored_host_get_no_answer(serve, monkeypatch):
    monkeypatch.setenv("EPICS_CAS_IGNORE_ADDR_LIST", "127.0.0.1")
    _, client = await serve()
    with Client(*client.ports, timeout=0.3) as hasty, pytest.raises(TimeoutError):
        await to_thread(hasty.get, "T:COUNT")
