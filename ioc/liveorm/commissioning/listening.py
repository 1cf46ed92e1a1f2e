"""Listens to the machine for a while, through the very code that the IOC uses."""

import asyncio
import time
from array import array
from dataclasses import dataclass, field, replace

import numpy as np

from liveorm.acquisition.inputs import GRACE, Inputs, InputStatus
from liveorm.arrays import Bools
from liveorm.config import Config
from liveorm.epics.client import Subscriptions
from liveorm.epics.survey import Description, describe
from liveorm.estimation.pairs import Frames
from liveorm.readings import Reading

_MOST_FRAMES = 3000
_MOST_UPDATES = 20_000


@dataclass
class Trace:
    """The updates of one PV. The first, which may be of any age, counts only as `last`."""

    last: Reading | None = None
    stamps: "array[float]" = field(default_factory=lambda: array("d"))
    arrivals: "array[float]" = field(default_factory=lambda: array("d"))

    def update(self, reading: Reading | None) -> None:
        """Take an update."""
        if reading is not None and self.last is not None and len(self.stamps) < _MOST_UPDATES:
            self.stamps.append(reading.stamp)
            self.arrivals.append(reading.arrival)
        self.last = reading


@dataclass(frozen=True)
class Heard:
    """All that was learned from the machine."""

    seconds: float
    descriptions: dict[str, Description]
    """Of the PVs that connected."""
    traces: dict[str, Trace]
    """Of all the PVs that the configuration names."""
    frames: list[Frames]
    status: InputStatus
    """At the end, with the drops of the start left out."""
    bpm_enabled: Bools
    corrector_enabled: Bools
    prefix_taken: bool = False


def listening_time(config: Config) -> float:
    """Seconds that are enough to measure the timing."""
    timing = config.timing
    return min(max(5.0, 12 * (timing.feedback_period or timing.period), 4 * timing.settle), 120.0)


async def listen(config: Config, seconds: float, timeout: float) -> Heard:
    """Wait up to `timeout` seconds for the PVs to connect, and then listen for `seconds`."""
    subscriptions = Subscriptions()
    inputs = Inputs(config, np.zeros(config.corrector_devices.count), subscriptions)
    others = [permit.pv for permit in config.dither.permits] if config.dither else []
    others += [pv for pv in (config.feedback and config.feedback.pv,) if pv]
    others += [pv for pv in (config.publish.true_matrix_pv,) if pv]
    traces = {pv: Trace() for pv in [*(pv for pv, _ in inputs.handlers), *others]}
    rival, frames = Trace(), list[Frames]()
    for pv, handler in [*inputs.handlers, *((pv, trace.update) for pv, trace in traces.items())]:
        subscriptions.add(pv, handler)
    subscriptions.add(config.prefix + "HEARTBEAT", rival.update)

    async def collect(duration: float) -> None:
        end, kept = time.monotonic() + duration, 0
        frames.clear()
        while time.monotonic() < end:
            await asyncio.sleep(0.02)
            block = inputs.collect(time.monotonic(), time.time())
            if len(block) and kept < _MOST_FRAMES:
                frames.append(block)
                kept += len(block)

    subscriptions.start()
    try:
        asking = asyncio.create_task(describe(traces, timeout))
        while not asking.done():
            await collect(0.05)
        descriptions = asking.result()
        if descriptions:
            whole = all(trace.last and trace.last.valid for trace in traces.values())
            await collect(0.7 if whole else 0.7 + GRACE)
        before = inputs.status(time.monotonic())
        await collect(seconds if descriptions else 0)
        status = inputs.status(time.monotonic())
    finally:
        subscriptions.close()
    drops = {reason: count - before.drops[reason] for reason, count in status.drops.items()}
    return Heard(
        seconds,
        descriptions,
        traces,
        frames,
        replace(status, frames=status.frames - before.frames, drops=drops),
        inputs.bpm_enabled,
        inputs.corrector_enabled,
        prefix_taken=rival.last is not None,
    )
