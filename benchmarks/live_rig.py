"""The source, the IOC and bare subscribers as processes on loopback, and their measurement."""

import contextlib
import json
import os
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.live_source import Load
from liveorm.states import Drop
from tests.support import c_ioc, network
from tests.support.client import Client
from tests.support.ioc import Ioc
from tests.support.processes import Processes
from tests.support.waiting import wait_until

COPYING = '.{"ts":{}}'
"""A channel filter with which EPICS base queues a copy of a waveform, and so overwrites none."""

_COUNTERS = ["FRAMES", *(f"DROPS:{drop.name}" for drop in Drop)]


@dataclass
class Run:
    """What happened to one burst of readings."""

    sent: int
    seconds: float
    used: int
    """Frames that reached the estimator."""
    drops: dict[str, int]
    cpu: float
    """Of one core."""
    overloaded: bool
    received: int | None = None
    """By the bare subscriber."""
    bare_cpu: float | None = None

    @property
    def dropped(self):
        return ", ".join(f"{count} {reason}" for reason, count in self.drops.items()) or "none"


class Rig:
    def __init__(self, processes, load, suffix):
        self.processes, self.load, self.suffix = processes, load, suffix
        self.port = network.new_port()
        self.source = Client(self.port, prefix="SRC:")
        arguments = json.dumps(asdict(load)), processes.folder / "source.db"
        env = network.environment(self.port)
        source = processes.start_module("benchmarks.live_source", *arguments, env=env)
        source.wait_for_output(c_ioc.READY)
        self.ioc = Ioc(processes, processes.folder, self._config(), [self.port], load.machine.model)
        self.ioc.start(None)
        self.ioc.wait_for("INPUT:CONNECTED", len(self.inputs + load.trim_pvs))
        self._goal = 0

    @property
    def inputs(self):
        return [pv + self.suffix for pv in self.load.bpms + self.load.correctors]

    def _config(self):
        load = self.load
        bpms, correctors = {"pvs": load.bpms}, {"pvs": load.correctors}
        if load.waveforms:
            bpms = {"waveform": self.inputs[0], "count": load.n}
            correctors = {"waveform": self.inputs[1], "count": load.m}
        config = {
            "prefix": "ORM:",
            "state_dir": "state",
            "bpms": [bpms | {"unit": "mm"}],
            "correctors": [correctors | {"unit": "mrad"}],
            "reference": {"file": "model.npy"},
            "timing": {"period": 1 / load.rate, "settle": 0.0},
        }
        if load.trims:
            config["correctors"][0] |= {"offset_pvs": load.trim_pvs, "max_dither": 0.001}
            # Generous limits, so that a step that is late is counted and does not end the run.
            config["timing"] |= {"settle": 0.2 / load.rate, "stale_after": 5.0}
            config["dither"] = {"wiring": "offset", "pattern": "Shaped", "put_timeout": 5.0}
        return config

    def subscriber(self, pvs):
        env = network.environment(self.port, [self.port, self.ioc.port])
        process = self.processes.start_module("benchmarks.live_subscriber", *pvs, env=env)
        wait_until(lambda: events(process)[1] >= len(pvs), "the subscriber to connect")
        return process

    def send(self, seconds):
        """Have the source send readings for so long. Returns at once, with their number."""
        count = round(seconds * self.load.rate)
        self._goal += count
        self.source.put("GOAL", self._goal)
        return count

    def run(self, seconds, bare=None):
        """Send readings between two pauses, so that the counters tell of exactly those."""
        if not self._goal:
            self.send(4)
        self._wait_until_sent()
        before = self._settled_counters()
        overload = self.ioc.monitor("OVERLOAD")
        received = events(bare)[0] if bare else None
        watched = [psutil.Process(each.pid) for each in (self.ioc.process, bare) if each]
        cpu, start = np.array([sum(each.cpu_times()[:2]) for each in watched]), time.monotonic()
        sent = self.send(seconds)
        self._wait_until_sent()
        elapsed = time.monotonic() - start
        cpu = (np.array([sum(each.cpu_times()[:2]) for each in watched]) - cpu) / elapsed
        used, *drops = (self._settled_counters() - before).astype(int)
        drops = dict(zip(Drop, drops, strict=True))
        # The IOC takes the pause, and each turn that the source missed, for lost readings too.
        drops[Drop.LOST] = 0
        drops[Drop.OVERLOAD] = min(drops[Drop.OVERLOAD], sent - used)
        drops[Drop.LOST] = max(sent - used - sum(drops.values()), 0)
        return Run(
            sent=sent,
            seconds=elapsed,
            used=used,
            drops={reason.value: count for reason, count in drops.items() if count},
            cpu=cpu[0],
            overloaded="Yes" in list(overload.values)[1:] or overload.values[-1] == "Yes",
            received=events(bare)[0] - received if bare else None,
            bare_cpu=cpu[-1] if bare else None,
        )

    def _wait_until_sent(self):
        while self.source.get("SENT") < self._goal:
            time.sleep(0.05)

    def _settled_counters(self):
        counters = None
        while not np.array_equal(counters, counters := self.ioc.get_many(_COUNTERS)):
            time.sleep(3)
        return counters


def events(subscriber):
    """Its counts for the first PV, and for all."""
    lines = [line.split() for line in subscriber.output.splitlines() if line.startswith("events")]
    return tuple(map(int, lines[-1][1:])) if lines else (0, 0)


@contextlib.contextmanager
def rig(load: Load, suffix=""):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        started = Rig(processes, load, suffix)
        with started.source, started.ioc:
            yield started


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
