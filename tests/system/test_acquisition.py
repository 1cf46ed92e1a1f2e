"""Frames from real records, and what the IOC says when they stop."""

import asyncio
import time

import numpy as np
import pytest

from liveorm.acquisition.inputs import Inputs
from liveorm.config import Config
from liveorm.epics.client import Subscriptions
from tests.support import network
from tests.support.c_ioc import record
from tests.support.ioc import Ioc, ring_config
from tests.support.machine import Machine
from tests.support.processes import Processes
from tests.support.ring import Ring, start_c_ioc
from tests.support.waiting import until, wait_until

MACHINE = Machine(period=0.05)
INVALID = 3


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("ring")) as processes, Ring(processes, MACHINE) as ring:
        yield ring


def named(names):
    return [f"RING:{name}" for name in names]


async def frames_of(ring, changes, count=25):
    """Orbits and correctors, while a trim is stepped by a hundred times the noise."""
    config = Config.model_validate(ring_config(ring.machine, None, **changes))
    subscriptions = Subscriptions(patience=60)
    inputs = Inputs(config, np.zeros(MACHINE.m), subscriptions)
    for pv, handler in inputs.handlers:
        subscriptions.add(pv, handler)
    blocks, readings, rng = [], [], np.random.default_rng(0)
    inputs.on_reading = readings.append

    def enough():
        if readings:
            readings.clear()
            ring.pvs.put("COR1:TRIM", rng.uniform(-0.02, 0.02))
        if len(block := inputs.collect(time.monotonic(), time.time())):
            blocks.append(block)
        return sum(map(len, blocks)) >= count

    subscriptions.start()
    try:
        await until(enough, lambda: str(inputs.status(time.monotonic())))
    finally:
        subscriptions.close()
        await asyncio.sleep(0.01)
    return (np.concatenate([getattr(b, key) for b in blocks]) for key in ("orbit", "correctors"))


def wrong_frames(orbit, correctors):
    error = orbit - correctors @ MACHINE.response.T
    return (np.abs(error - np.nanmedian(error, axis=0)) > 8 * MACHINE.noise).any(axis=1).sum()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"bpms": {"pvs": None, "waveform": "RING:ORBIT", "count": MACHINE.n}},
        {"correctors": {"readback_pvs": named(MACHINE.correctors("RB"))}},
    ],
    ids=["scalars", "waveform", "readbacks"],
)
async def test_frames_by_timestamp_agree_with_the_ring(ring, changes):
    orbit, correctors = await frames_of(ring, changes)
    assert np.ptp(correctors[:, 1]) > 0.01
    assert wrong_frames(orbit, correctors) == 0


@pytest.mark.parametrize("timing", [{"frames": "arrival"}, {"trigger": "RING:CYCLE"}], ids=str)
async def test_frames_without_timestamps_agree_with_the_ring(ring, timing):
    orbit, correctors = await frames_of(ring, {"timing": timing})
    # On a loaded machine the ring itself may post a reading long after it took it.
    assert wrong_frames(orbit, correctors) <= 2


def test_the_ioc_names_each_fault_and_resumes_by_itself(processes, tmp_path):
    tables = {
        "bpms": {"mask": {"waveform": "RING:BPM:ENABLED"}},
        "timing": {"stale_after": 1.0, "gate": {"pv": "RING:CURRENT", "min": 5.0}},
    }
    with (
        Ring(processes, MACHINE) as ring,
        Ioc.beside(ring, processes, tmp_path, wiring=None, **tables) as ioc,
    ):

        def stale(name):
            ioc.wait_for("STATE", "Stale input")
            ioc.wait_for("MESSAGE", lambda text: name in text)
            wait_until(lambda: ioc.read("BHAT").severity == INVALID)

        def running():
            ioc.wait_for("STATE", "Running")
            ioc.wait_for_more("SAMPLES", 5)
            wait_until(lambda: ioc.read("BHAT").severity < INVALID)

        ioc.start()
        running()
        ring.pvs.put("KNOB:HALT", 1)
        stale("RING:BPM0:X")
        ring.pvs.put("KNOB:HALT", 0)
        running()

        ring.pvs.put("CURRENT", 0)
        ioc.wait_for("STATE", "Gated")
        ioc.wait_for_more("DROPS:GATED", 3)
        ring.pvs.put("CURRENT", 300)
        running()

        ring.supplies.freeze()
        stale("RING:COR0:SP")
        ring.supplies.thaw()
        running()

        ring.supplies.kill()
        stale("RING:COR0:SP")
        ioc.wait_for("INPUT:CONNECTED", MACHINE.n + 2)
        ring.start_supplies()
        running()


def test_the_ioc_says_when_clocks_disagree(ring, processes, tmp_path):
    """The corrector takes its timestamps from a record that was processed once, at boot."""
    records = record("ao", "OLD:CLOCK", VAL=0, PINI="YES") + record(
        "calc", "OLD:SP", CALC="RNDM", SCAN=".1 second", TSEL="OLD:CLOCK.TIME"
    )
    start_c_ioc(processes, records, port := network.new_port())
    config = ring_config(MACHINE, None, correctors=[{"pvs": ["OLD:SP"], "unit": "mrad"}])
    del config["reference"]
    with Ioc(processes, tmp_path, config, [*ring.ports, port]) as ioc:
        ioc.start(None)
        ioc.wait_for("DROPS:SKEW", lambda count: count > 10)
        ioc.wait_for("MESSAGE", lambda text: "clock of OLD:SP" in text)
        wait_until(lambda: ioc.read("CLOCK:SKEW").severity > 0)
        assert ioc.get("CLOCK:SKEW") > 0.1
        assert ioc.get("SAMPLES") == 0
