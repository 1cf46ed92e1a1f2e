"""What the demo shows, all of it read over Channel Access."""

import asyncio
import math
from functools import partial

import numpy as np

from liveorm.epics.client import Subscriptions
from liveorm.epics.puts import NotSentError, Puts
from liveorm.errors import InputError
from liveorm.pvs import ALL_PVS as IOC_PVS
from liveorm.readings import Reading
from liveorm.states import State
from liveorm_sim.pvs import ALL_PVS as RING_PVS

_PUT_TIMEOUT = 30.0
_OF_IOC = (
    *("NBPM", "NCOR", "SAMPLES", "DISCREPANCY:TRUE", "SIGMA_RMS", "TRUST", "STATE", "MESSAGE"),
    *("DITHER:ENABLE", "DITHER:STATE", "DITHER:PERMIT", "DITHER:REASON", "SUSPECTS"),
)
_OF_RING = ("ORBIT:RMS", "FAULTS", "FB:MESSAGE")


class Watch:
    """The latest values of some PVs of the IOC and of the ring, by name without prefix."""

    def __init__(self, ring_prefix: str, ioc_prefix: str) -> None:
        self.subscriptions = Subscriptions()
        self._enable = f"{ioc_prefix}DITHER:ENABLE"
        self._declared = {name: IOC_PVS[name] for name in _OF_IOC}
        self._declared |= {name: RING_PVS[name] for name in _OF_RING}
        self._latest: dict[str, Reading | None] = dict.fromkeys(self._declared)
        for name in self._declared:
            prefix = ring_prefix if name in _OF_RING else ioc_prefix
            self.subscriptions.add(prefix + name, partial(self._latest.__setitem__, name))

    @property
    def ready(self) -> bool:
        """Whether the IOC is learning, and would take dither."""
        scored = math.isfinite(self.number("DISCREPANCY:TRUE"))
        running = self.words("STATE") == State.RUNNING
        permitted = self.number("DITHER:PERMIT") == 1
        return scored and running and permitted and self._latest["DITHER:ENABLE"] is not None

    async def enable_dither(self) -> None:
        """The demo's one put."""
        puts, answers = Puts(), asyncio.Queue[str]()
        try:
            puts.queue(self._enable, 1, answers.put_nowait)
            puts.flush()
            refusal = await asyncio.wait_for(answers.get(), _PUT_TIMEOUT)
        except (NotSentError, TimeoutError):
            refusal = "the IOC does not answer"
        if refusal:
            raise InputError(f"{self._enable}: {refusal}")

    def number(self, name: str) -> float:
        """NaN while the PV is disconnected or INVALID."""
        reading = self._latest[name]
        return float(reading.value) if reading and reading.valid else math.nan

    def words(self, name: str) -> str:
        """The label of an enum, or the text of a CHAR array on one line."""
        reading, states = self._latest[name], self._declared[name].states
        if reading is None:
            return "not connected"
        if states:
            return str(states[int(reading.value)])
        # The client has the bytes as numbers, signed or not.
        data = np.asarray(reading.value).astype(int).astype(np.uint8).tobytes()
        return "; ".join(data.partition(b"\0")[0].decode(errors="replace").splitlines())
