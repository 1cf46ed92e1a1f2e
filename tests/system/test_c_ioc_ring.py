"""The safety tests are only as good as the ring that they run on."""

import numpy as np
import pytest

from tests.support.client import Client, Refused
from tests.support.machine import DRIVE_LIMIT, PREFIX, Machine
from tests.support.ring import Ring
from tests.support.waiting import wait_until


def test_the_ring_behaves_like_real_hardware_and_shows_what_is_left_on_it(processes):
    machine = Machine(period=0.05, noise=0.0, unprocessed=(1,))
    with Ring(processes, machine) as ring:
        pvs = ring.pvs
        ring.wait_cycles(5)
        assert np.all(ring.setpoints()[:-1] != machine.working_point[:-1])
        assert ring.leftover() == pytest.approx(0, abs=1e-12)
        assert pvs.read("COR1:TRIM")[:2] == (0, 3)

        # An accumulating feedback keeps what someone adds, and an overwriting one erases it.
        pvs.put("FB:MODE", "off")
        ring.wait_cycles(3)
        ring.leftover()
        before = pvs.get("ORBIT")
        pvs.put("COR0:SP", pvs.get("COR0:SP") + 0.01)
        change = 0.01 * machine.response[:, 0]
        wait_until(lambda: np.allclose(pvs.get("ORBIT") - before, change, atol=1e-12))
        pvs.put("FB:MODE", "accumulating")
        ring.wait_cycles(3)
        assert ring.leftover() == pytest.approx([0.01, 0, 0, 0, 0], abs=1e-12)
        pvs.put("FB:MODE", "overwriting")
        wait_until(lambda: np.abs(ring.leftover()).max() < 1e-12)

        pvs.put("COR4:SP", 5)
        assert pvs.get("COR4:SP") == DRIVE_LIMIT
        pvs.put("COR4:SP.ASG", "LOCKED")
        with Client(*ring.ports, prefix=PREFIX, user="other") as other, pytest.raises(Refused):
            other.put("COR4:SP", 0)

        ring.supplies.kill()
        ring.wait_cycles(1)
        ring.start_supplies()
        wait_until(lambda: ring.puts("SP")[0] > 3)
        assert ring.leftover() == pytest.approx(0, abs=1e-12)
