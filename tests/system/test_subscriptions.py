"""The client against a real C IOC."""

import asyncio
import logging
import time

import numpy as np
import pytest

from liveorm.epics.client import Subscriptions
from liveorm.epics.puts import NotSentError, Puts
from tests.support import network
from tests.support.c_ioc import record
from tests.support.client import Client
from tests.support.processes import Processes
from tests.support.ring import start_c_ioc
from tests.support.waiting import until, wait_until

RECORDS = "".join(
    [
        record("ao", "SUB:A", VAL=1, PINI="YES", HIHI=1e6, HHSV="INVALID"),
        record("ao", "SUB:B", VAL=2, PINI="YES"),
        record("ao", "SUB:NEW"),
        record("bo", "SUB:FLAG", VAL=1, PINI="YES", ZNAM="No", ONAM="Yes"),
        record("stringout", "SUB:TEXT", VAL="words", PINI="YES"),
        record("waveform", "SUB:WAVE", FTVL="SHORT", NELM=5, INP="[1, 2, 3]", PINI="YES"),
    ]
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port = network.new_port()
    with (
        Processes(tmp_path_factory.mktemp("server")) as processes,
        Client(port, prefix="SUB:") as client,
    ):
        client.process = start_c_ioc(processes, RECORDS, port)
        yield client


@pytest.fixture
async def follow(server):
    """Subscribes to PVs, waits for their first values, and gives the list that grows."""
    opened = []

    async def start(*names, first=None, **options):
        subscriptions, seen = Subscriptions(**{"patience": 60, **options}), []
        opened.append(subscriptions)
        for name in names:
            if first:
                subscriptions.add(f"SUB:{name}", first)
            subscriptions.add(f"SUB:{name}", lambda each, name=name: seen.append((name, each)))
        subscriptions.start()
        await until(lambda: len(seen) == len(names))
        return subscriptions, seen

    yield start
    for subscriptions in opened:
        subscriptions.close()
    await asyncio.sleep(0.01)


async def test_values_of_every_kind_come_as_numbers_with_their_validity(follow):
    _, seen = await follow("B", "NEW", "FLAG", "TEXT", "WAVE")
    first = dict(seen)
    assert {name for name, reading in seen if not reading.valid} == {"NEW", "TEXT"}
    assert first["FLAG"].value == 1.0
    np.testing.assert_array_equal(first["WAVE"].value, [1.0, 2.0, 3.0])
    assert first["B"].stamp == pytest.approx(time.time(), abs=600)


async def test_a_change_of_alarm_alone_is_an_update(follow, server):
    _, seen = await follow("A")
    server.put("A.HIHI", -1e6)
    await until(lambda: not seen[-1][1].valid)
    server.put("A.HIHI", 1e6)
    await until(lambda: seen[-1][1].valid)
    assert len({reading.value for _, reading in seen}) == 1


async def test_a_handler_that_fails_loses_nothing_and_is_logged_once(follow, server, caplog):
    _, seen = await follow("A", first=lambda reading: 1 / 0)
    for value in (11, 12):
        server.put("A", value)
    await until(lambda: seen[-1][1].value == 12)
    assert [reading.value for _, reading in seen[1:]] == [11, 12]
    assert len([each for each in caplog.records if each.levelno >= logging.WARNING]) == 1


def put_while_the_loop_is_held(server, subscriptions, values):
    """Each put waits until libca has handed its event over, so that the server merges none."""
    for name, value in values:
        before = len(subscriptions._queue), subscriptions.overloaded_at
        server.put(name, value)
        wait_until(lambda b=before: (len(subscriptions._queue), subscriptions.overloaded_at) != b)


async def test_order_and_arrival_survive_a_busy_loop(follow, server):
    subscriptions, seen = await follow("A", "B")
    values = [("A", 21), ("B", 22), ("A", 23), ("B", 24)]
    put_while_the_loop_is_held(server, subscriptions, values)
    released = time.monotonic()
    assert subscriptions.heard_until() < released
    await until(lambda: len(seen) == 6)
    assert [(name, reading.value) for name, reading in seen[2:]] == values
    assert all(reading.arrival < released for _, reading in seen)


async def test_beyond_the_backlog_only_the_latest_values_are_kept(follow, server):
    subscriptions, seen = await follow("A", "B", backlog=600)
    assert subscriptions.overloaded_at < 0
    values = [*(("A", k) for k in range(30, 36)), ("B", 40), ("A", 41)]
    put_while_the_loop_is_held(server, subscriptions, values)
    await until(lambda: seen[-1][1].value == 41)
    assert [reading.value for _, reading in seen[2:]] == [30, 31, 32, 40, 41]
    assert subscriptions.overloaded_at > 0


async def test_a_silent_server_is_alive_and_a_frozen_one_is_disconnected(follow, server):
    subscriptions, seen = await follow("B", patience=1.0)
    start = time.monotonic()
    await until(lambda: subscriptions.heard_until() > start + 0.3)
    value = server.get("B")
    server.process.freeze()
    frozen = time.monotonic()
    try:
        while seen[-1][1] is not None:
            assert subscriptions.heard_until() <= frozen
            assert time.monotonic() < frozen + 25, "libca alone needs 35 s"
            await asyncio.sleep(0.02)
    finally:
        server.process.thaw()
    await until(lambda: seen[-1][1] is not None)
    assert seen[-1][1].value == value


async def test_puts_land_in_order_and_each_gets_its_answer(follow):
    _, seen = await follow("B")
    puts, answers = Puts(), []
    for value in range(100, 150):
        puts.queue("SUB:B", value, answers.append)
    puts.flush()
    await until(lambda: len(answers) == 50 and seen[-1][1].value == 149)
    assert answers == [""] * 50


async def test_a_put_that_is_refused_gets_the_cause(follow, server):
    await follow("FLAG")
    puts, answers = Puts(), []
    server.put("FLAG.DISP", 1)
    try:
        puts.queue("SUB:FLAG", 0, answers.append)
        puts.flush()
        await until(lambda: answers)
    finally:
        server.put("FLAG.DISP", 0)
    assert "failed" in answers[0]


async def test_no_put_is_queued_for_a_pv_that_is_not_connected(follow):
    await follow("B")
    with pytest.raises(NotSentError, match="SUB:ABSENT is disconnected"):
        Puts().queue("SUB:ABSENT", 1, print)
