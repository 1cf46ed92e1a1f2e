"""A ring, its feedback and its supplies, in memory and on a virtual clock, around a Controller."""

import numpy as np

from liveorm.config import Config
from liveorm.dither.controller import Controller
from liveorm.dither.sizing import DitherSettings
from liveorm.dither.supply import Supply
from liveorm.readings import Reading
from liveorm.states import PatternName

LIMIT = 0.02
PERIOD = 0.1
TICKS = 20


def dither_config(wiring, count=4, *, bpms=None, correctors=None, timing=None, **dither):
    group = {"pvs": [f"SP{j}" for j in range(count)], "unit": "mrad", "max_dither": LIMIT}
    if wiring == "offset":
        group["offset_pvs"] = [f"TRIM{j}" for j in range(count)]
    return Config.model_validate(
        {
            "prefix": "ORM:",
            "state_dir": "state",
            "bpms": [{"pvs": [f"BPM{i}" for i in range(6)], "unit": "mm"} | (bpms or {})],
            "correctors": [group | (correctors or {})],
            "timing": {"period": PERIOD, "settle": 0.01} | (timing or {}),
            "dither": {"wiring": wiring, "seed": 1} | dither,
        }
    )


class BenchRing:
    """The feedback leaves the last corrector alone. `alone` is where it alone would have them."""

    def __init__(self, wiring, feedback=None, gain=0.5, every=1, pattern="Round robin", **options):
        self.feedback = feedback or wiring.replace("offset", "accumulating")
        self.gain, self.every = gain, every
        self.phases = options.pop("phases", (1, 1, 1))  # the tick in which it writes each
        self.quantum, self.skips = options.pop("quantum", 0), options.pop("skips", 0)
        self.clock, self._changes = 1e9, None
        self.rng = np.random.default_rng(3)
        self.response = self.rng.normal(size=(6, 4))
        self._correction = np.linalg.pinv(self.response[:, :3])
        self._working_point = np.array([1.0, -2.0, 0.5, 0.25])
        self.alone = self._working_point.copy()
        self.values = {f"SP{j}": value for j, value in enumerate(self.alone.tolist())}
        self.values |= {f"TRIM{j}": 0.003 for j in range(4)} | {"PERMIT": 1.0, "INJECTING": 0.0}
        self.orbit, self.bump = np.zeros(6), 0.0
        self.corrector_enabled = np.ones(4, bool)
        self.fault, self.refusing, self.swallowing = "", set(), set()
        self.puts, self.history = [], []
        self.now, self._ticks = 100.0, 0
        self.offsets = np.zeros(4)
        self.settings = DitherSettings(0.5, PatternName(pattern), 0.0)
        config = dither_config(wiring, **options)
        self.dither = Controller(config, self.settings, self.offsets, self, self.now)
        self.dither.sizing.set_response(self.response)
        for pv in self.dither.ledger.pvs:
            self.dither.ledger.set_supply(pv, Supply(-5, 5))
        for pv, value in self.values.items():
            self.write(pv, value)
        self.run(12)

    def stale(self, now):
        return self.fault

    @property
    def state(self):
        return self.dither.state()[0]

    @property
    def left(self):
        """What is on each corrector beyond the feedback's own work."""
        fields = [self.values[f"SP{j}"] + self.values[f"TRIM{j}"] - 0.003 for j in range(4)]
        return np.round(fields - self.alone, 12)

    @property
    def leftovers(self):
        return self.dither.ledger.leftovers()

    def write(self, pv, value, valid=True):
        self.values[pv] = value
        self.post(pv, Reading(value, self.clock + self.now, self.now, valid))

    def post(self, pv, reading):
        for name, handler in self.dither.handlers:
            if name == pv:
                handler(reading)

    def run(self, periods):
        for _ in range(round(periods * TICKS)):
            tick, self._ticks = self._ticks % TICKS, self._ticks + 1
            self.now += PERIOD / TICKS
            if tick == 0:
                self._read_orbit()
            for j, phase in enumerate(self.phases):
                if tick == phase and self._changes and self._changes[j]:
                    self._correct(j, self._changes[j])
            self._serve()

    def _read_orbit(self):
        kicks = self.left + self.alone - self._working_point
        self.orbit = self.response @ kicks + self.rng.normal(0, 1e-3, 6) + self.bump
        self.history.append(self.left)
        self.dither.on_reading(self.now)
        changes = -self.gain * self._correction @ self.orbit
        if self.quantum:
            changes = np.round(changes / self.quantum) * self.quantum
        acts = self.feedback != "off" and len(self.history) % self.every == 0
        self._changes = changes.tolist() if acts and self.rng.random() >= self.skips else None

    def _correct(self, j, change):
        self.alone[j] += change
        kept = self.values[f"SP{j}"] + change
        self.write(f"SP{j}", kept if self.feedback == "accumulating" else float(self.alone[j]))

    def _serve(self):
        dither = self.dither
        for account, put in dither.tick(self.now):
            if dither.send(account, put, self.now):
                self.puts.append((account.pv, put.value))
                if account.pv not in self.refusing | self.swallowing:
                    self.write(account.pv, put.value)
                account.answered(put, "refused" * (account.pv in self.refusing), self.now)
        for account in dither.ledger.accounts:
            if account.needs_reading:
                reading = Reading(self.values[account.pv], self.clock + self.now, self.now, True)
                dither.ledger.read_back(account, account.put, reading, self.now)
        if order := dither.sizing.order():
            dither.sizing.deliver(order, dither.sizing.build(order))
