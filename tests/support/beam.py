"""The test ring's BPM IOC: a C IOC whose records follow the supplies through the true matrix."""

import itertools
import sys
import time

import numpy as np

from tests.support import c_ioc
from tests.support.client import Client
from tests.support.machine import PREFIX, Machine


def run(machine, own, supplies):
    rng, response = np.random.default_rng(1), machine.response
    rest = field = machine.working_point + machine.resting_trims
    distortion = rng.normal(0, 0.02, machine.n)  # work for the feedback
    start = time.monotonic()  # so that rings which share a host do not all tick at once
    for cycle in itertools.count(1):
        time.sleep(machine.period - (time.monotonic() - start) % machine.period)
        halt, bump = own.get_many(["KNOB:HALT", "KNOB:BUMP"])
        if halt:
            continue
        try:
            field = field_at_tick(machine, own, supplies, cycle)
        except OSError:  # a supply whose IOC is dead or frozen holds its current
            print(f"cycle {cycle}: the supplies are out of reach")
        orbit = response @ (field - rest) + distortion + rng.normal(0, machine.noise, machine.n)
        orbit[0] += bump
        own.put_many([*machine.bpms, "ORBIT", "CYCLE"], [*orbit, orbit, cycle])


def field_at_tick(machine, own, supplies, cycle):
    """The kicks at the moment with which the BPMs are stamped, however late this process runs."""
    while True:
        before = time.time()
        own.put("TICK", cycle)
        readbacks = supplies.read_many(machine.correctors("RB"))
        if all(readback.stamp < before for readback in readbacks):
            return np.array([readback.value for readback in readbacks])


if __name__ == "__main__":
    description, database, own_port, supply_port = sys.argv[1:]
    machine = Machine.from_json(description)
    c_ioc.run_here(database)
    run(
        machine,
        Client(int(own_port), prefix=PREFIX, timeout=3600),
        Client(int(supply_port), prefix=PREFIX, timeout=0.5),
    )
