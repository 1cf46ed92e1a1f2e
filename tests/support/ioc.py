"""`liveorm run` as a process beside the test ring."""

import json

import numpy as np

from tests.support import network
from tests.support.client import Client
from tests.support.machine import PREFIX
from tests.support.processes import script
from tests.support.waiting import PATIENCE, wait_until

MAX_DITHER = 0.02


def ring_config(machine, wiring="offset", **changes):
    """A configuration for the test ring, as a dict. `wiring=None` leaves out [dither].

    A dict in `changes` is merged into the table of that name, where None removes a key. Time limits
    are generous, so that a busy machine trips nothing.
    """

    def named(names):
        return [PREFIX + name for name in names]

    config = {
        "prefix": "ORM:",
        "state_dir": "state",
        "bpms": {"pvs": named(machine.bpms), "unit": "mm"},
        "correctors": {
            "pvs": named(machine.correctors()),
            "unit": "mrad",
            "max_dither": MAX_DITHER,
        },
        "reference": {"file": "model.npy"},
        "timing": {"period": machine.period, "settle": 0.1 * machine.period, "stale_after": 10.0},
        "publish": {"interval": 0.25},
    }
    if wiring in ("offset", None):
        config["correctors"]["offset_pvs"] = named(machine.correctors("TRIM"))
    if wiring:
        permits = named(["PERMIT"])
        config["dither"] = {"wiring": wiring, "permits": permits, "put_timeout": 10.0, "seed": 1}
    for key, change in changes.items():
        if isinstance(change, dict):
            change = {k: v for k, v in (config.get(key, {}) | change).items() if v is not None}
        config[key] = change
    for groups in ("bpms", "correctors"):
        if isinstance(config[groups], dict):
            config[groups] = [config[groups]]
    return config


def to_toml(config):
    def inline(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {inline(each)}" for key, each in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(inline, value)) + "]"
        return json.dumps(value)

    return "".join(f"{key} = {inline(value)}\n" for key, value in config.items())


class Ioc(Client):
    """The IOC's process, and a client for its PVs. Each `start` uses the same folder and port."""

    def __init__(self, processes, folder, config, search_ports, reference=None):
        self.port = network.new_port()
        super().__init__(self.port, prefix=config["prefix"])
        self._processes, self._search_ports = processes, search_ports
        self.folder, self.state_dir = folder, folder / config["state_dir"]
        self.config_file = folder / "liveorm.toml"
        self.configure(config)
        if reference is not None:
            np.save(folder / "model.npy", reference)

    @classmethod
    def beside(cls, ring, processes, folder, wiring="offset", also_search=(), **changes):
        """An IOC for the test ring, not yet started. See `ring_config`."""
        config = ring_config(ring.machine, wiring, **changes)
        return cls(processes, folder, config, [*ring.ports, *also_search], ring.machine.model)

    def configure(self, config):
        self.wiring = config.get("dither", {}).get("wiring")
        self.config_file.write_text(to_toml(config))

    def launch(self, port=None, **options):
        """Run the command, and wait for nothing."""
        env = network.environment(port or self.port, self._search_ports)
        command = [script("liveorm"), "run", self.config_file]
        return self._processes.start("liveorm", command, env=env, **options)

    def start(self, state="Running", **options):
        """Run it, and wait until STATE is `state` (None: until it serves)."""
        self.disconnect()
        self.process = self.launch(**options)
        self.process.wait_for_output("Serving")
        self.wait_for("STATE", state or (lambda _: True))
        return self

    def wait_for(self, name, expected, severity=None, timeout=PATIENCE):
        """Wait until a PV equals `expected`, or satisfies it if that is a function. Its value."""

        def reached():
            assert self.process.running, f"the IOC has ended:\n{self.process.output[-3000:]}"
            sample = self.read(name)
            fits = expected(sample.value) if callable(expected) else sample.value == expected
            return fits and severity in (None, sample.severity) and sample

        def describe():
            shown = (name, "STATE", "MESSAGE", "DITHER:STATE", "DITHER:REASON")
            seen = "".join(f"\n  {each}: {self.read(each)[:2]}" for each in dict.fromkeys(shown))
            return f"{name} to be {expected!r} with severity {severity}. Seen:{seen}"

        return wait_until(reached, describe, timeout).value

    def wait_for_more(self, name, count):
        """Wait until a counter has gone up by `count`."""
        goal = self.get(name) + count
        return self.wait_for(name, lambda value: value >= goal, timeout=PATIENCE + count / 2)

    def matrix(self, name="BHAT"):
        return self.get(name).reshape(self.get("NBPM"), self.get("NCOR"))
