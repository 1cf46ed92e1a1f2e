"""Each wiring, beside a feedback in another process and on real records."""

import h5py
import numpy as np
import pytest

from tests.support.ioc import MAX_DITHER
from tests.support.rig import (
    ROUNDING,
    acknowledge_races,
    machine_for,
    relative_error,
    reported,
    rig,
    start_dither,
    wait_for_trip,
    wait_until_clean,
)
from tests.support.waiting import wait_until


@pytest.mark.parametrize("wiring", ["offset", "accumulating", "overwriting"])
def test_it_learns_the_matrix_and_leaves_nothing(processes, tmp_path, wiring):
    changes = {"dither": {"amplitude": MAX_DITHER}, "storage": {"record": True}}
    with rig(processes, tmp_path, wiring, **changes) as (ring, ioc):
        machine = ring.machine
        part, untouched = ("TRIM", "SP") if wiring == "offset" else ("SP", "TRIM")
        unused = ring.pvs.monitor(machine.correctors(part)[-1])
        ioc.start()
        assert ioc.get("DITHER:ENABLE") == "Off"
        assert relative_error(ioc.matrix("BREF"), machine.response) > 0.08

        start_dither(ring, ioc)
        races = []

        def learned():
            if wiring == "accumulating" and ioc.get("DITHER:LEFTOVER"):
                races.append(acknowledge_races(ring, ioc))
            return ioc.read("TRUST")[:2] == ("Good", 0) and ioc.get("SIGMA_REL") < 1

        wait_until(learned, timeout=120)
        ioc.put("DITHER:ENABLE", 0)
        ioc.wait_for("DITHER:STATE", "Off")
        wait_until_clean(ring, None if wiring == "offset" else ioc, sum(races))

        ioc.put("RECORD", 0)
        (path,) = ioc.state_dir.glob("recordings/*.h5")
        with h5py.File(path) as recording:
            unexplained = recording["orbit"][:] - recording["correctors"][:] @ machine.response.T
        unexplained -= np.median(unexplained, axis=0)
        assert np.abs(unexplained).max() < 6 * machine.noise, "the IOC used a wrong frame"

        error = ioc.matrix() - machine.response
        assert relative_error(ioc.matrix(), machine.response) < 0.015
        assert np.all(np.abs(error) < 6 * ioc.matrix("BHAT:SIGMA"))

        # No feedback hides a mistake on this corrector, nor would it ever mend one.
        offsets = np.array(unused.values) - unused.values[0]
        assert offsets.min() < 0 < offsets.max()
        assert np.abs(offsets).max() == pytest.approx(MAX_DITHER, abs=ROUNDING)
        assert offsets[-1] == 0
        assert ring.puts(untouched)[-1] == 1, "only its own start should have processed it"

        if wiring == "accumulating":
            # Someone moves a setpoint that no feedback writes, while there is dither on it.
            ioc.put("DITHER:PATTERN", "Shaped")
            start_dither(ring, ioc)
            ioc.process.freeze()
            ring.wait_cycles(2)
            ring.pvs.put(machine.correctors()[-1], 0.7)
            ioc.process.thaw()
            wait_for_trip(ioc, "Tripped: feedback", "RING:COR4:SP", "someone else")
            assert reported(ring, ioc)[-1].any()
        assert ioc.process.stop() == 0
        assert "Traceback" not in ioc.process.output


@pytest.mark.parametrize(
    ("wiring", "feedback"), [("accumulating", "overwriting"), ("overwriting", "accumulating")]
)
def test_a_feedback_of_the_other_kind_stops_dither(processes, tmp_path, wiring, feedback):
    machine = machine_for(feedback)
    with rig(processes, tmp_path, wiring, machine, dither={"pattern": "Shaped"}) as (ring, ioc):
        ioc.start().put("DITHER:ENABLE", 1)
        wait_for_trip(ioc, "Tripped: feedback", f'behaves as "{feedback}"', "dither.wiring")
        wait_until_clean(ring, ioc)


def test_a_feedback_at_another_pace_stops_dither(processes, tmp_path):
    machine = machine_for("accumulating", period=0.1, feedback_every=3)
    with rig(processes, tmp_path, "accumulating", machine) as (ring, ioc):
        ioc.start().put("DITHER:ENABLE", 1)
        wait_for_trip(ioc, "Tripped: feedback", "timing.feedback_period")
        wait_until_clean(ring, ioc)
