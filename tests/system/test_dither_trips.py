"""What stops dither, what only pauses it, and which correctors it leaves alone."""

import contextlib

import numpy as np
import pytest

from liveorm.pvs.spec import Severity
from tests.support import network
from tests.support.c_ioc import record
from tests.support.client import Client, Refused
from tests.support.ioc import MAX_DITHER, Ioc
from tests.support.machine import DRIVE_LIMIT
from tests.support.rig import (
    ROUNDING,
    machine_for,
    reported,
    rig,
    start_dither,
    wait_for_trip,
    wait_until_clean,
)
from tests.support.ring import Ring, start_c_ioc
from tests.support.waiting import wait_until

PERMITS = [
    "RING:PERMIT",
    {"pv": "RING:CURRENT", "min": 100.0, "max": 500.0},
    {"pv": "RING:INJECTING", "value": 0.0, "transient": True},
    {"pv": "OTHER:MODE", "value": 2.0},
]

# The record to spoil, its bad and its good value, and what the IOC must say.
FAULTS = [
    ("PERMIT", 0, 1, "Tripped: permit", "RING:PERMIT"),
    ("CURRENT", 50, 300, "Tripped: permit", "RING:CURRENT"),
    ("CURRENT", np.nan, 300, "Tripped: permit", "RING:CURRENT"),
    ("PERMIT.OSV", "INVALID", "NO_ALARM", "Tripped: permit", "INVALID"),
    ("KNOB:BUMP", 1.5, 0, "Tripped: orbit", "RING:BPM0:X"),
    ("KNOB:HALT", 1, 0, "Tripped: stale input", "RING:BPM"),
]


def test_each_fault_takes_dither_off_and_latches(processes, tmp_path):
    changes = {
        "dither": {"permits": PERMITS, "pattern": "Shaped"},
        "bpms": {"max_orbit": 1.0},
        "timing": {"stale_after": 3.0},
    }
    other_port = network.new_port()
    mode = record("longout", "OTHER:MODE", VAL=2, PINI="YES")
    other_ioc = start_c_ioc(processes, mode, other_port)
    with (
        Ring(processes, machine_for("offset", gain=0.1)) as ring,
        Ioc.beside(ring, processes, tmp_path, also_search=[other_port], **changes) as ioc,
    ):
        ioc.start()
        for name, bad, good, state, cause in FAULTS:
            start_dither(ring, ioc)
            ring.pvs.put(name, bad)
            wait_for_trip(ioc, state, cause)
            wait_until(lambda: np.array_equal(ring.trims(), ring.machine.resting_trims))
            puts = ring.puts("TRIM")

            ring.pvs.put(name, good)
            ioc.wait_for("STATE", "Running")
            ioc.wait_for("ORBIT:RMS", lambda orbit: orbit < 0.05)
            ioc.wait_for_more("FRAMES", 3)
            assert ioc.get("DITHER:STATE") == state
            assert np.array_equal(ring.puts("TRIM"), puts)
        ioc.put("DITHER:CLEAR", 1)
        ioc.wait_for("DITHER:STATE", "Off", Severity.NO_ALARM)

        # However short the loss of a permit, it counts.
        start_dither(ring, ioc)
        ring.pvs.put_many(["PERMIT", "PERMIT"], [0, 1])
        wait_for_trip(ioc, "Tripped: permit")

        start_dither(ring, ioc)
        ring.pvs.put("INJECTING", 1)
        ioc.wait_for("DITHER:STATE", "Paused by permit")
        wait_until_clean(ring)
        assert ioc.get("DITHER:ENABLE") == "On"
        ring.pvs.put("INJECTING", 0)
        ioc.wait_for("DITHER:STATE", "Running")
        ioc.wait_for_more("DITHER:STEPS", 3)

        other_ioc.kill()
        wait_for_trip(ioc, "Tripped: permit", "OTHER:MODE", "disconnected")
        wait_until_clean(ring)

        # Enabling without a permit writes nothing, and does not leave the switch on.
        puts = ring.puts("TRIM")
        with contextlib.suppress(Refused):
            ioc.put("DITHER:ENABLE", 1)
        wait_for_trip(ioc, "Tripped: permit")
        ring.wait_cycles(5)
        assert np.array_equal(ring.puts("TRIM"), puts)
        assert ioc.get("DITHER:LEFTOVER") == 0


def test_no_put_to_the_ioc_takes_dither_beyond_its_limit(processes, tmp_path):
    with rig(processes, tmp_path) as (ring, ioc):
        trims = [ring.pvs.monitor(name) for name in ring.machine.correctors("TRIM")]
        start_dither(ring, ioc.start())
        for pattern in ("Round robin", "Shaped"):
            ioc.put("DITHER:PATTERN", pattern)
            ioc.put("DITHER:AMPLITUDE", MAX_DITHER)
            for name in ("DITHER:AMPLITUDE", "DITHER:BUDGET", "DITHER:LIMIT"):
                for value in (np.nan, np.inf, -np.inf, -5, 1e300, 5):
                    with contextlib.suppress(Refused):
                        ioc.put(name, value)
                    assert 0 <= ioc.get("DITHER:AMPLITUDE") <= MAX_DITHER
            ioc.wait_for_more("DITHER:STEPS", 12)
        assert ioc.get("DITHER:LIMIT") == MAX_DITHER
        with Client(ioc.port, timeout=0.3) as hasty:
            for field in ("HOPR", "DRVH"):
                with pytest.raises((Refused, TimeoutError)):
                    hasty.put(f"ORM:DITHER:AMPLITUDE.{field}", 5)

        # The budget is in mm rms, and the feedback adds its answer to the dither.
        ioc.put("DITHER:BUDGET", 0.01)
        ioc.wait_for_more("DITHER:STEPS", 5)
        orbits = ring.pvs.monitor("ORBIT")
        ioc.wait_for_more("DITHER:STEPS", 30)
        assert 0.004 < np.sqrt(np.var(orbits.values, axis=0).mean()) < 0.02

        ioc.put("DITHER:ENABLE", 0)
        wait_until_clean(ring)
        for trim in trims:
            assert 0 < np.abs(np.array(trim.values) - trim.values[0]).max() < MAX_DITHER + ROUNDING


def test_unfit_correctors_are_skipped_and_reported(processes, tmp_path):
    machine = machine_for("offset", m=6, unprocessed=(0,))
    mask = {"waveform": "RING:COR:ENABLED"}
    with rig(processes, tmp_path, machine=machine, correctors={"mask": mask}) as (ring, ioc):
        ring.pvs.put("COR:ENABLED", [1, 0, 1, 1, 1, 1])
        ring.pvs.put("COR2:TRIM.ASG", "LOCKED")
        ring.pvs.put("COR3:TRIM.DRVH", machine.resting_trims[3] + MAX_DITHER / 2)
        ring.pvs.put("COR5:SP.DRVL", machine.working_point[5])
        puts = ring.puts("TRIM")
        ioc.start(state=None)
        # No frame is made of a record that was never processed, unless that corrector is masked.
        ioc.wait_for("MESSAGE", lambda message: "RING:COR0:TRIM" in message)
        ioc.put("DITHER:ENABLE", 1)
        ioc.wait_for("DITHER:SKIPPED:LIST", lambda text: "never processed" in text)
        ioc.put("DITHER:ENABLE", 0)
        ring.wait_cycles(3)
        assert ring.puts("TRIM")[0] == 0
        ring.pvs.put("COR:ENABLED", [0, 0, 1, 1, 1, 1])
        ioc.wait_for("STATE", "Running")

        start_dither(ring, ioc, steps=12)
        ioc.wait_for("DITHER:SKIPPED", 5, Severity.MINOR)
        lines = ioc.get("DITHER:SKIPPED:LIST").splitlines()
        causes = {1: "masked", 2: "write-protected", 3: "near its limit", 5: "near its limit"}
        for j, cause in causes.items():
            assert any(f"RING:COR{j}:" in line and cause in line for line in lines), lines
        assert np.flatnonzero(ring.puts("TRIM") - puts).tolist() == [4]

        ring.pvs.put("COR0:TRIM", 0)
        ring.pvs.put("COR:ENABLED", np.ones(6))
        ring.pvs.put("COR2:TRIM.ASG", "DEFAULT")
        ring.pvs.put_many(["COR3:TRIM.DRVH", "COR5:SP.DRVL"], [DRIVE_LIMIT, -DRIVE_LIMIT])
        puts = ring.puts("TRIM")
        ioc.wait_for("DITHER:SKIPPED", 0, Severity.NO_ALARM)
        wait_until(lambda: np.all(ring.puts("TRIM") > puts), "dither on every corrector")

        # One that turns INVALID under dither has its offset taken off.
        ioc.put("DITHER:PATTERN", "Shaped")
        ioc.wait_for_more("DITHER:STEPS", 5)
        ring.pvs.put("COR2:TRIM.HIHI", -1)
        ring.pvs.put("COR2:TRIM.HHSV", "INVALID")
        ioc.wait_for("DITHER:SKIPPED:LIST", lambda text: "COR2" in text and "INVALID" in text)
        wait_until(lambda: ring.trims()[2] == machine.resting_trims[2])
        ioc.put("DITHER:ENABLE", 0)
        wait_until_clean(ring)


def test_failing_puts_and_other_writers_are_reported_by_name_and_amount(processes, tmp_path):
    with rig(processes, tmp_path, dither={"pattern": "Shaped", "put_timeout": 3.0}) as (ring, ioc):
        ioc.start()
        start_dither(ring, ioc)
        ring.pvs.put("COR2:TRIM.DISP", 1)
        wait_for_trip(ioc, "Tripped: put", "RING:COR2:TRIM")
        ioc.wait_for("DITHER:LEFTOVER", 1, Severity.MAJOR)
        stuck = ring.leftover()
        assert np.flatnonzero(np.abs(stuck) > ROUNDING).tolist() == [2]
        wait_until(lambda: reported(ring, ioc)[2].sum() == pytest.approx(stuck[2], rel=1e-5))
        ring.pvs.put("COR2:TRIM.DISP", 0)
        wait_until_clean(ring)
        ioc.wait_for("DITHER:LEFTOVER", 0, Severity.NO_ALARM)

        # Frozen for the moment, so that the other writer's put is not in a race with the IOC's.
        start_dither(ring, ioc)
        ioc.process.freeze()
        ring.wait_cycles(2)
        ring.pvs.put("COR1:TRIM", 0.1)
        trim = ring.pvs.monitor("COR1:TRIM")
        ioc.process.thaw()
        wait_for_trip(ioc, "Tripped: feedback", "RING:COR1:TRIM", "someone else")
        ioc.wait_for("DITHER:LEFTOVER", 1, Severity.MAJOR)
        assert np.flatnonzero(reported(ring, ioc).any(axis=1)).tolist() == [1]
        wait_until(lambda: np.flatnonzero(np.abs(ring.leftover()) > ROUNDING).tolist() == [1])
        assert trim.values[-1] == 0.1, "the IOC must not guess"
        ioc.put("DITHER:LEFTOVER:ACK", 1)
        ioc.wait_for("DITHER:LEFTOVER", 0, Severity.NO_ALARM)
        assert ring.trims()[1] == 0.1
