"""The test ring with an IOC beside it, and the checks that every safety test makes."""

import contextlib
import re

import numpy as np

from liveorm.pvs.spec import Severity
from tests.support.ioc import Ioc
from tests.support.machine import PREFIX, Machine
from tests.support.ring import Ring
from tests.support.waiting import wait_until

ROUNDING = 1e-12
_NUMBER = r"[-+][\d.]+(?:e[-+]\d+)?"


def machine_for(wiring, **changes):
    """A feedback that shares setpoints with dither needs slack to be served on a busy machine."""
    if wiring == "offset":
        return Machine(**({"period": 0.05} | changes))
    return Machine(**({"period": 0.15, "feedback": wiring, "hesitation": 0.01} | changes))


@contextlib.contextmanager
def rig(processes, folder, wiring="offset", machine=None, **changes):
    """The ring and an IOC that is not yet started. `changes` are to its configuration."""
    with (
        Ring(processes, machine or machine_for(wiring or "offset")) as ring,
        Ioc.beside(ring, processes, folder, wiring, **changes) as ioc,
    ):
        yield ring, ioc


def start_dither(ring, ioc, steps=3):
    """Enable dither, and wait until some of it is on the ring."""
    ioc.put("DITHER:ENABLE", 1)
    ioc.wait_for("DITHER:STATE", "Running")
    ioc.wait_for_more("DITHER:STEPS", steps)
    wait_until(lambda: np.abs(ring.leftover()).max() > 1e-4, "dither on the ring")


def reported(ring, ioc):
    """(m, 2) the range of what DITHER:LEFTOVER:LIST says may be on each corrector."""
    ranges = np.zeros((ring.machine.m, 2))
    pattern = rf"{PREFIX}COR(\d+):\w+\)?: ({_NUMBER})(?: to ({_NUMBER}))? mrad"
    for j, low, high in re.findall(pattern, ioc.get("DITHER:LEFTOVER:LIST")):
        ranges[int(j)] += min(float(low), 0), max(float(high or low), 0)
    return ranges


def unreported(ring, ioc, acknowledged=0.0):
    """(m,) what is on each corrector beyond the range that the IOC reports, to its six digits."""
    leftover, (low, high) = ring.leftover(), (reported(ring, ioc) + acknowledged).T * (1 + 1e-5)
    return leftover - np.clip(leftover, low, high)


def acknowledge_races(ring, ioc):
    """Let dither back on to correctors that it has left after a race. Gives `reported` for them."""
    ioc.put("DITHER:ENABLE", 0)
    ioc.wait_for("DITHER:STATE", "Off")
    ring.wait_cycles(3)
    assert all("raced" in line for line in ioc.get("DITHER:LEFTOVER:LIST").splitlines())
    ranges = reported(ring, ioc)
    ioc.put("DITHER:LEFTOVER:ACK", 1)
    ioc.put("DITHER:ENABLE", 1)
    return ranges


def wait_until_clean(ring, ioc=None, acknowledged=0.0):
    """Wait until each corrector is as the feedback alone would have it, and see that it stays so.

    With `ioc`, an offset passes if that reports it as a race with the feedback. No design rules
    those out on a shared setpoint, and a busy machine makes them happen.
    """

    def clean():
        if ioc is None:
            return np.abs(ring.leftover()).max() < ROUNDING
        lines = ioc.get("DITHER:LEFTOVER:LIST").splitlines()
        only_races = all("raced" in line for line in lines)
        return only_races and np.abs(unreported(ring, ioc, acknowledged)).max() < ROUNDING

    def stays_clean():
        if not clean():
            return False
        ring.wait_cycles(3)
        return clean()

    def describe():
        said = ioc.get("DITHER:LEFTOVER:LIST") if ioc else ""
        return f"clean correctors. Left: {ring.leftover()}. Reported: {said!r}"

    wait_until(stays_clean, describe)


def wait_for_trip(ioc, state, *words):
    """Wait for a trip, with its alarm, and a reason that has these words."""
    ioc.wait_for("DITHER:STATE", state, Severity.MAJOR)
    ioc.wait_for("DITHER:REASON", lambda reason: all(word in reason for word in words))
    ioc.wait_for("DITHER:ENABLE", "Off")


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
