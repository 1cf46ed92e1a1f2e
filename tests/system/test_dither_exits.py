"""However the IOC ends, or is set up not to write, nothing stays on a corrector unreported."""

import re
import signal

import numpy as np
import pytest

from liveorm.files.state import StateFolder
from liveorm.pvs.spec import Severity
from tests.support import network
from tests.support.client import Refused
from tests.support.ioc import ring_config
from tests.support.rig import (
    ROUNDING,
    machine_for,
    reported,
    rig,
    start_dither,
    unreported,
    wait_until_clean,
)
from tests.support.waiting import wait_until

SHAPED = {"pattern": "Shaped"}  # so that every corrector holds an offset at any moment


def as_under_procserv():
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGHUP})
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@pytest.mark.parametrize(
    ("wiring", "ending"),
    [("offset", signal.SIGINT), ("accumulating", signal.SIGTERM), ("overwriting", signal.SIGHUP)],
)
def test_dither_is_taken_off_by_the_start_after_sigkill_and_on_a_signal(
    processes, tmp_path, wiring, ending
):
    with rig(processes, tmp_path, wiring, dither=SHAPED) as (ring, ioc):
        start_dither(ring, ioc.start())
        ioc.process.kill()
        assert abs(ring.leftover()[-1]) > ROUNDING

        ioc.start(prepare=as_under_procserv)
        wait_until(lambda: abs(ring.leftover()[-1]) < ROUNDING)
        ioc.wait_for("DITHER:STATE", "Off")
        assert (ioc.get("DITHER:ENABLE"), ioc.get("DITHER:STEPS")) == ("Off", 0)
        if wiring == "accumulating":
            # Whether a put that was under way landed cannot be told once the feedback has written.
            wait_until(lambda: np.abs(unreported(ring, ioc)).max() < ROUNDING)
        else:
            wait_until_clean(ring, ioc)

        before = ring.leftover()
        start_dither(ring, ioc)
        samples = ioc.wait_for_more("SAMPLES", 1)
        assert ioc.process.stop(ending) == 0
        left = np.abs(ring.leftover() - before) > ROUNDING
        assert not left[-1]
        for j in np.flatnonzero(left):
            assert re.search(f"RING:COR{j}:SP: .* raced", ioc.process.output)
        saved, _ = StateFolder(ioc.state_dir).peek()
        assert saved.resume().estimate().samples >= samples


def test_what_cannot_be_known_after_a_crash_is_reported_and_not_touched(processes, tmp_path):
    with rig(processes, tmp_path, dither=SHAPED) as (ring, ioc):
        start_dither(ring, ioc.start())

        # A second instance leaves the first one's dither and journal alone.
        second = ioc.launch(network.new_port())
        assert second.wait() != 0
        assert str(ioc.state_dir) in second.output and "Traceback" not in second.output
        assert ioc.get("DITHER:STATE") == "Running"

        ioc.process.kill()
        ring.pvs.put("COR1:TRIM", 0.1)
        ioc.start().wait_for("DITHER:LEFTOVER", 1, Severity.MAJOR)
        wait_until(lambda: np.flatnonzero(np.abs(ring.leftover()) > ROUNDING).tolist() == [1])
        assert np.flatnonzero(reported(ring, ioc).any(axis=1)).tolist() == [1]
        assert ring.trims()[1] == 0.1
        ring.pvs.put("COR1:TRIM", ring.machine.resting_trims[1])
        ioc.put("DITHER:LEFTOVER:ACK", 1)

        start_dither(ring, ioc)
        ioc.process.kill()
        ring.wait_cycles(2)
        puts = ring.puts("TRIM")
        ioc.configure(ring_config(ring.machine, dither=SHAPED | {"journal_max_age": 0.01}))
        for _ in ("at the next start", "and at any other, until it is acknowledged"):
            ioc.start().wait_for("DITHER:LEFTOVER", ring.machine.m, Severity.MAJOR)
            assert "too old" in ioc.get("DITHER:LEFTOVER:LIST")
            assert np.abs(unreported(ring, ioc)).max() < ROUNDING
            ioc.process.stop()
        assert np.array_equal(ring.puts("TRIM"), puts)


def test_a_dry_run_and_a_configuration_without_dither_write_nothing(processes, tmp_path):
    machine = machine_for("offset", feedback="off")
    with rig(processes, tmp_path, machine=machine, dither={"dry_run": True}) as (ring, ioc):
        ioc.start().put("DITHER:ENABLE", 1)
        ioc.wait_for("DITHER:STATE", "Dry run")
        ioc.wait_for_more("DITHER:STEPS", 10)
        ioc.wait_for("DITHER:REASON", lambda reason: "would offset RING:COR" in reason)
        assert not ioc.get("DITHER:OFFSETS").any()
        assert ioc.get("TRUST") != "Good"
        assert ioc.process.stop() == 0

        ioc.configure(ring_config(machine, wiring=None))
        ioc.start().wait_for("DITHER:STATE", "Not configured")
        with pytest.raises(Refused):
            ioc.put("DITHER:ENABLE", 1)
        ioc.wait_for_more("FRAMES", 10)
        assert ioc.get("DITHER:ENABLE") == "Off"
        assert ioc.process.stop() == 0
        assert ring.puts("SP").tolist() == ring.puts("TRIM").tolist() == [1] * machine.m
