"""A C IOC that plays back a simulated ring, cheaply enough to leave the IOC a core of its own.

`SRC:GOAL` is how many readings to have sent, and `SRC:SENT` how many were, once that is reached.
With trims, the orbit follows them, and `SRC:WHOLE` counts the readings before which all had moved.
"""

import contextlib
import ctypes
import itertools
import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import from_matrix
from liveorm_sim.ring import Ring
from tests.support import c_ioc
from tests.support.machine import Machine

_DBR_DOUBLE = 10  # as the database numbers its types
_STORED = 4e7  # values of a fast ring that are worked out beforehand, after which they repeat


@dataclass(frozen=True)
class Load:
    n: int
    m: int
    rate: float
    waveforms: bool = False
    trims: bool = False

    def __str__(self):
        kind = "waveforms" if self.waveforms else "scalars"
        return f"{self.n} × {self.m} as {kind} at {self.rate:g} Hz"

    @property
    def fast(self):
        """Whether its readings are waveforms that must be on time to a millisecond."""
        return self.waveforms and self.rate > 100

    @property
    def machine(self):
        return Machine(self.n, self.m)

    @property
    def bpms(self):
        return ["SRC:ORBIT"] if self.waveforms else [f"SRC:BPM{i}" for i in range(self.n)]

    @property
    def correctors(self):
        return ["SRC:KICKS"] if self.waveforms else [f"SRC:COR{j}" for j in range(self.m)]

    @property
    def trim_pvs(self):
        return [f"SRC:TRIM{j}" for j in range(self.m if self.trims else 0)]

    def records(self):
        scalars = ["SRC:GOAL", "SRC:SENT", "SRC:WHOLE", *self.trim_pvs]
        text = ""
        if self.waveforms:
            for name, size in (("SRC:ORBIT", self.n), ("SRC:KICKS", self.m)):
                text += c_ioc.record("waveform", name, FTVL="DOUBLE", NELM=size)
        else:
            scalars += self.bpms + self.correctors
        return text + "".join(c_ioc.record("ao", name, VAL=0, PINI="YES") for name in scalars)


class Records:
    """Records of this very process, reached without Channel Access."""

    def __init__(self, names, size):
        from epicscorelibs.ioc import dbCore

        self._core = dbCore
        self.values = np.zeros(size)
        self._count = ctypes.c_long(size // max(len(names), 1))
        self._fields = []
        for k, name in enumerate(names):
            address = ctypes.create_string_buffer(256)
            assert dbCore.dbNameToAddr(name.encode(), address) == 0
            self._fields.append((address, ctypes.c_void_p(self.values[k:].ctypes.data)))

    def put(self, values):
        self.values[:] = values
        put, count = self._core.dbPutField, self._count
        for address, value in self._fields:
            put(address, _DBR_DOUBLE, value, count)

    def get(self):
        for address, value in self._fields:
            self._core.dbGetField(address, _DBR_DOUBLE, value, None, None, None)
        return self.values.copy()


def readings(load):
    """Endless (orbit, setpoints) of a ring under feedback. The first takes longest."""
    ring = Ring(from_matrix(load.machine.response), Noise(orbit=2e-4), Feedback(0.3, 0.01))
    if load.rate > 100:
        blocks = itertools.cycle(
            [ring.run(1000) for _ in range(int(_STORED / (load.n + load.m) / 1000))]
        )
    else:
        blocks = (ring.run(1) for _ in itertools.count())
    for frames in blocks:
        yield from zip(frames.orbit, frames.correctors, strict=True)


def play(load, ring):
    bpms, correctors = Records(load.bpms, load.n), Records(load.correctors, load.m)
    trims = Records(load.trim_pvs, load.m)
    goal, sent, whole = (Records([f"SRC:{name}"], 1) for name in ("GOAL", "SENT", "WHOLE"))
    response, count, before, period = load.machine.response, 0, 0, 1 / load.rate
    orbit, setpoints = next(ring)
    correctors.put(setpoints)
    bpms.put(0)
    while True:
        time.sleep(0.05)
        due = time.monotonic()
        while count < goal.get()[0]:
            following, setpoints = next(ring)
            # Like hardware, it never hurries to make up for a reading that it missed.
            due = max(due + period, time.monotonic())
            time.sleep(max(due - time.monotonic(), 0))
            if load.trims:
                offsets = trims.get()
                whole.put(whole.get() + (offsets != before).all())
                orbit, before = orbit + response @ offsets, offsets
            bpms.put(orbit)
            correctors.put(setpoints)
            orbit, count = following, count + 1
        sent.put(count)


def batch_on_one_core():
    """Else the server's threads wake for each record, and send each in a packet of its own."""
    os.environ["EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING"] = "NO"
    if hasattr(os, "SCHED_BATCH"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def keep_time():
    """Like hardware, this thread waits for no other, where the user may ask for that."""
    with contextlib.suppress(AttributeError, PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(10))


if __name__ == "__main__":
    load, database = Load(**json.loads(sys.argv[1])), Path(sys.argv[2])
    database.write_text(load.records())
    ring = readings(load)
    next(ring)
    if not load.fast:
        batch_on_one_core()
    c_ioc.run_here(database)
    if load.fast:
        keep_time()
    play(load, ring)
