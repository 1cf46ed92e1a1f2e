"""The test ring's orbit feedback: a process that knows the ring only through Channel Access.

FB:ACCOUNT is where it found the setpoints plus every change that it decided on: what they would be
if no one else wrote to them. FB:TURNS is odd while setpoints and account may disagree.
"""

import contextlib
import itertools
import sys
import time

from tests.support.client import Client, Refused
from tests.support.machine import PREFIX, Machine

READY = "feedback running"


def run(machine, beam, supplies):
    correction = machine.gain * machine.correction[:-1]
    setpoints = machine.correctors()[:-1]
    account, turns = beam.get("FB:ACCOUNT"), itertools.count(1)
    account[:-1] = supplies.get_many(setpoints)
    beam.put("FB:ACCOUNT", account)
    orbit = beam.monitor("ORBIT", keep=1)
    print(READY)
    for reading in itertools.count():
        if not orbit.alive:
            return
        fresh = orbit.news.wait(1)
        orbit.news.clear()
        mode = beam.get("FB:MODE")
        if not fresh or mode == "off" or reading % machine.feedback_every:
            continue
        change = -correction @ orbit.values[-1]
        beam.put("FB:TURNS", next(turns))
        with contextlib.suppress(OSError, Refused):
            started = time.monotonic()
            present = supplies.get_many(setpoints)
            if time.monotonic() - started < 1:  # else the supplies were away, and the orbit is old
                base = present if mode == "accumulating" else account[:-1]
                time.sleep(machine.hesitation)
                supplies.put_many(setpoints, base + change)
                account[:-1] += change
        beam.put_many(["FB:ACCOUNT", "FB:TURNS"], [account, next(turns)])


if __name__ == "__main__":
    description, *ports = sys.argv[1:]
    clients = [Client(int(port), prefix=PREFIX, user="feedback", timeout=3600) for port in ports]
    run(Machine.from_json(description), *clients)
