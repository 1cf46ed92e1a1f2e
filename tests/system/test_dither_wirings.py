"""Each wiring, beside a feedback in another process and on real records."""

import numpy as np
import pytest

from tests.support.ioc import MAX_DITHER
from tests.support.rig import (
    ROUNDING,
    machine_for,
    relative_error,
    rig,
    start_dither,
    wait_for_trip,
    wait_until_clean,
)


@pytest.mark.parametrize("wiring", ["offset", "accumulating", "overwriting"])
def test_it_learns_the_matrix_and_leaves_nothing(processes, tmp_path, wiring):
    with rig(processes, tmp_path, wiring, dither={"amplitude": MAX_DITHER}) as (ring, ioc):
        machine = ring.machine
        part, untouched = ("TRIM", "SP") if wiring == "offset" else ("SP", "TRIM")
        unused = ring.pvs.monitor(machine.correctors(part)[-1])
        ioc.start()
        assert ioc.get("DITHER:ENABLE") == "Off"
        assert relative_error(ioc.matrix("BREF"), machine.response) > 0.08

        start_dither(ring, ioc)
        ioc.wait_for("TRUST", "Good", severity=0, timeout=90)
        ioc.wait_for("SIGMA_REL", lambda percent: percent < 1)
        ioc.put("DITHER:ENABLE", 0)
        ioc.wait_for("DITHER:STATE", "Off")
        wait_until_clean(ring, None if wiring == "offset" else ioc)

        error = ioc.matrix() - machine.response
        assert relative_error(ioc.matrix(), machine.response) < 0.015
        assert np.all(np.abs(error) < 6 * ioc.matrix("BHAT:SIGMA"))

        # No feedback hides a mistake on this corrector, nor would it ever mend one.
        offsets = np.array(unused.values) - unused.values[0]
        assert offsets.min() < 0 < offsets.max()
        assert np.abs(offsets).max() == pytest.approx(MAX_DITHER, abs=ROUNDING)
        assert offsets[-1] == 0
        assert ring.puts(untouched)[-1] == 1, "only its own start should have processed it"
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
