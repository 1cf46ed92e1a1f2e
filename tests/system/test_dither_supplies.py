"""The supplies' IOC is frozen, or killed, while there is dither on them."""

import numpy as np
import pytest

from liveorm.pvs.spec import Severity
from tests.support.rig import (
    ROUNDING,
    reported,
    rig,
    start_dither,
    wait_for_trip,
    wait_until_clean,
)
from tests.support.waiting import wait_until

DITHER = {"pattern": "Shaped", "put_timeout": 2.0}


@pytest.mark.parametrize("wiring", ["offset", "accumulating"])
def test_a_put_that_lands_after_its_timeout_is_taken_off(processes, tmp_path, wiring):
    with rig(processes, tmp_path, wiring, dither=DITHER) as (ring, ioc):
        start_dither(ring, ioc.start())
        ring.supplies.freeze()
        wait_for_trip(ioc, "Tripped: put", "RING:COR", "not confirmed")
        ioc.wait_for("DITHER:LEFTOVER", ring.machine.m, Severity.MAJOR)
        assert reported(ring, ioc).any(axis=1).all()

        ring.supplies.thaw()
        wait_until_clean(ring, ioc)
        assert abs(ring.leftover()[-1]) < ROUNDING
        assert ioc.get("DITHER:STATE") == "Tripped: put"


def test_supplies_that_come_back_are_restored_only_where_that_is_certain(processes, tmp_path):
    with rig(processes, tmp_path, dither=DITHER) as (ring, ioc):
        start_dither(ring, ioc.start())
        # The IOC stands still meanwhile, so that the values saved are the last ones.
        ioc.process.freeze()
        ring.wait_cycles(2)
        trims = ring.trims()
        ring.supplies.kill()
        ioc.process.thaw()
        ioc.wait_for("DITHER:STATE", lambda state: state.startswith("Tripped"), Severity.MAJOR)
        ioc.wait_for("DITHER:LEFTOVER", ring.machine.m, Severity.MAJOR)
        (low, high), offsets = reported(ring, ioc).T, trims - ring.machine.resting_trims
        assert np.all((low - 1e-7 < offsets) & (offsets < high + 1e-7))

        # Three come back with their dither, one without, and one at a value never seen before.
        trims[3], trims[4] = ring.machine.resting_trims[3], 0.15
        ring.start_supplies(trims=trims)
        ioc.wait_for("DITHER:LEFTOVER", 1, Severity.MAJOR)
        wait_until(lambda: np.abs(ring.leftover()[:4]).max() < ROUNDING)
        ioc.wait_for("STATE", "Running")
        assert np.flatnonzero(reported(ring, ioc).any(axis=1)).tolist() == [4]
        assert ring.puts("TRIM")[3:].tolist() == [1, 1], "the IOC must not guess"
        assert ioc.get("DITHER:ENABLE") == "Off"


def test_nothing_is_subtracted_from_a_shared_setpoint_that_rebooted(processes, tmp_path):
    with rig(processes, tmp_path, "accumulating", dither=DITHER) as (ring, ioc):
        start_dither(ring, ioc.start())
        ring.supplies.kill()
        ioc.wait_for("DITHER:STATE", lambda state: state.startswith("Tripped"), Severity.MAJOR)
        ring.start_supplies()  # without the dither, so that a subtraction would leave its opposite
        ioc.wait_for("STATE", "Running")
        ioc.wait_for_more("FRAMES", 10)
        assert np.abs(ring.leftover()).max() < ROUNDING
        assert ring.puts("SP")[-1] == 1
        assert "takes this off" not in ioc.get("DITHER:LEFTOVER:LIST")
