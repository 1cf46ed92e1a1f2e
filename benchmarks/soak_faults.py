"""The faults of the soak. Each strikes while dither is on, and is over when it returns."""

import resource

import numpy as np
import psutil

from tests.support import network
from tests.support.waiting import wait_until


def unused_pv(ring, ioc):
    """Where dither goes on the corrector that the feedback does not use."""
    return ring.machine.correctors("TRIM" if ioc.wiring == "offset" else "SP")[-1]


def _until_tripped(ioc):
    ioc.wait_for("DITHER:STATE", lambda state: state.startswith("Tripped"))


def _trip_by(ring, ioc, name, bad, good):
    ring.pvs.put(name, bad)
    _until_tripped(ioc)
    ring.wait_cycles(10)
    ring.pvs.put(name, good)


def permit_lost(ring, ioc, processes):
    """Gives the seconds until dither was off the unused corrector, by the records' timestamps."""
    unused = unused_pv(ring, ioc)
    ring.pvs.put("PERMIT", 0)
    _until_tripped(ioc)
    ring.wait_cycles(10)
    delay = ring.pvs.read(unused).stamp - ring.pvs.read("PERMIT").stamp
    ring.pvs.put("PERMIT", 1)
    return delay


def injection(ring, ioc, processes):
    ring.pvs.put("INJECTING", 1)
    ioc.wait_for("DITHER:STATE", "Paused by permit")
    ring.pvs.put("INJECTING", 0)
    ring.wait_cycles(10)


def orbit_bump(ring, ioc, processes):
    _trip_by(ring, ioc, "KNOB:BUMP", 1.5, 0)


def bpms_stop(ring, ioc, processes):
    ring.pvs.put("KNOB:HALT", 1)
    _until_tripped(ioc)
    ring.pvs.put("KNOB:HALT", 0)


def bpm_masked(ring, ioc, processes):
    ring.pvs.put("BPM:ENABLED", np.arange(ring.machine.n) != 3)
    ring.wait_cycles(20)
    ring.pvs.put("BPM:ENABLED", np.ones(ring.machine.n))


def puts_fail(ring, ioc, processes):
    unused = unused_pv(ring, ioc)
    _trip_by(ring, ioc, f"{unused}.DISP", 1, 0)


def supplies_frozen(ring, ioc, processes):
    ring.supplies.freeze()
    _until_tripped(ioc)
    ioc.wait_for_more("HEARTBEAT", 3)
    ring.supplies.thaw()


def supplies_rebooted(ring, ioc, processes):
    ring.supplies.kill()
    _until_tripped(ioc)
    ring.start_supplies()


def feedback_paused(ring, ioc, processes):
    ring.pvs.put("FB:MODE", "off")
    ring.wait_cycles(30)
    ring.pvs.put("FB:MODE", ring.machine.feedback)
    ring.wait_cycles(10)


def ioc_frozen(ring, ioc, processes):
    ioc.process.freeze()
    ring.wait_cycles(30)
    ioc.process.thaw()
    ioc.wait_for_more("HEARTBEAT", 2)


def viewer_frozen(ring, ioc, processes):
    names = [ioc.prefix + name for name in ("BHAT", "BHAT:SIGMA", "DITHER:OFFSETS", "HEARTBEAT")]
    env = network.environment(ioc.port)
    viewer = processes.start_module("tests.support.viewer", *names, env=env)
    viewer.wait_for_output("HEARTBEAT")
    viewer.freeze()
    ioc.wait_for_more("HEARTBEAT", 5)
    viewer.kill()


def disk_full(ring, ioc, processes):
    process = psutil.Process(ioc.process.pid)
    room = process.rlimit(resource.RLIMIT_FSIZE)
    process.rlimit(resource.RLIMIT_FSIZE, (0, room[1]))
    wait_until(lambda: ioc.get("STORAGE") == "Failing")
    process.rlimit(resource.RLIMIT_FSIZE, room)
    ioc.wait_for("STORAGE", "OK")


FAULTS = [
    permit_lost,
    injection,
    orbit_bump,
    bpms_stop,
    bpm_masked,
    puts_fail,
    supplies_frozen,
    supplies_rebooted,
    feedback_paused,
    ioc_frozen,
    viewer_frozen,
    disk_full,
]
