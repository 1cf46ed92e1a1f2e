"""A ring without a network, which feeds `Inputs` and knows whether each frame is right."""

import heapq
import itertools
import math
from collections import defaultdict

import numpy as np

from liveorm.acquisition.inputs import Inputs
from liveorm.config import Config
from liveorm.readings import Reading

UNIX = 1.8e9  # what the servers' clocks read when the time of arrival is 0
EPICS_EPOCH = 631_152_000.0
PERIOD, SETTLE, SIZE, NOISE = 0.1, 0.02, 4, 1e-6


def names(stem):
    return [f"{stem}{k}" for k in range(SIZE)]


def configure(bpms=None, correctors=None, timing=None, **tables):
    """BPMs B0 to B3 and correctors C0 to C3, unless the keys given name other sources."""

    def group(keys, stem, unit):
        keys = keys or {}
        return {"unit": unit, **({} if "waveform" in keys else {"pvs": names(stem)}), **keys}

    return Config.model_validate(
        {
            "prefix": "T:",
            "state_dir": "state",
            "bpms": bpms if isinstance(bpms, list) else [group(bpms, "B", "mm")],
            "correctors": [group(correctors, "C", "mrad")],
            "timing": {"period": PERIOD, "settle": SETTLE, **(timing or {})},
            **tables,
        }
    )


class Feed:
    """Each `step` reads the BPMs and then moves the correctors, as a feedback does.

    It is also the link: a PV's server is its first letter, unless `servers` says otherwise.
    """

    def __init__(self, config=None, seed=0, connect=True, **keys):
        self.config = config or configure(**keys)
        self.rng = np.random.default_rng(seed)
        self.response = self.rng.normal(size=(SIZE, SIZE)) + 3 * np.eye(SIZE)
        self.setpoints = self.rng.normal(size=SIZE) + 5
        self.trims = np.zeros(SIZE)
        self.offsets = np.zeros(SIZE)
        self.noise = NOISE
        self.now = 0.0
        self.servers = {}
        self.skew = defaultdict(float)
        self.delay = defaultdict(lambda: 0.001)
        self.silent = set()
        self.silent_since = math.inf
        self.overloaded_at = -math.inf
        self.saturated = False
        self.frames = []
        self.announced = []
        self.inputs = Inputs(self.config, self.offsets, self)
        self.inputs.on_reading = self.announced.append
        self.handlers = defaultdict(list)
        for pv, handler in self.inputs.handlers:
            self.handlers[pv].append(handler)
        self._events = []
        self._order = itertools.count()
        self._last_arrival = defaultdict(float)
        self._collected = 0.0
        if connect:
            self.connect()

    def server(self, pv):
        return self.servers.get(pv, pv[0])

    def heard_until(self):
        return self.silent_since

    def connect(self):
        self.post_correctors()
        self.post_orbit()
        for trim in self.config.correctors[0].offset_pvs or ():
            self.post(trim, 0.0)
        self.wait(PERIOD)

    def post(self, pv, value, valid=True, stamp=None, late=0.0, then=None):
        """Send an update now. `value` None is a disconnection. `then` runs just before delivery."""
        if pv in self.silent:
            return
        server = self.server(pv)
        arrival = max(self.now + self.delay[server] + late, self._last_arrival[server])
        self._last_arrival[server] = arrival
        stamp = UNIX + self.now + self.skew[server] if stamp is None else stamp
        reading = None if value is None else Reading(value, stamp, arrival, valid)
        heapq.heappush(self._events, (arrival, next(self._order), pv, reading, then))

    def orbit(self):
        return self.response @ (self.setpoints + self.trims) + self.rng.normal(0, self.noise, SIZE)

    def post_orbit(self, **how):
        self._post_group(self.config.bpms[0], self.orbit(), **how)

    def post_correctors(self, **how):
        self._post_group(self.config.correctors[0], self.setpoints.copy(), **how)

    def _post_group(self, group, values, **how):
        if group.waveform:
            self.post(group.waveform, values, **how)
        for pv, value in zip(group.pvs or (), values, strict=False):
            self.post(pv, float(value), **how)

    def move(self, **how):
        moving = np.array([pv not in self.silent for pv in names("C")])
        self.setpoints += self.rng.normal(size=SIZE) * moving
        self.post_correctors(**how)

    def wait(self, seconds):
        """Let time pass, with deliveries and with a `collect` every 25 ms."""
        end = self.now + seconds
        while True:
            collect = self._collected + 0.025
            if self._events and self._events[0][0] <= min(collect, end):
                _, _, pv, reading, then = heapq.heappop(self._events)
                if then:
                    then()
                for handler in self.handlers[pv]:
                    handler(reading)
            elif collect <= end:
                self._collected = collect
                if len(frames := self.inputs.collect(collect, UNIX + collect)):
                    self.frames.append(frames)
            else:
                self.now = end
                return

    def step(self, count=1, move=True, read=None, write=None):
        for _ in range(count):
            (read or self.post_orbit)()
            self.wait(0.004)
            if move:
                (write or self.move)()
            self.wait(PERIOD - 0.004)

    def run(self, count=10, **how):
        """The frames that come out during `count` steps."""
        before = self.count
        self.step(count, **how)
        return self.count - before

    def joined(self, field):
        return np.concatenate([getattr(frames, field) for frames in self.frames])

    @property
    def count(self):
        return sum(map(len, self.frames))

    @property
    def status(self):
        return self.inputs.status(self.now)

    @property
    def drops(self):
        return {reason.value: n for reason, n in self.status.drops.items() if n}

    @property
    def gaps(self):
        """How often, after the first frame, a frame does not follow the one before."""
        return int((~self.joined("follows")[1:]).sum())

    def assert_right(self):
        """No pair of frames may disagree with the ring."""
        if self.count < 2:
            return
        error = self.joined("orbit") - self.joined("correctors") @ self.response.T
        change = np.diff(error, axis=0)[self.joined("follows")[1:]]
        assert not (np.abs(change) > 100 * NOISE).any()
