"""The correction matrix that a liveorm IOC suggests, as any client can read it."""

import asyncio
import contextlib
from functools import partial

import numpy as np

from liveorm.arrays import Floats
from liveorm.epics.client import Subscriptions
from liveorm.errors import InputError
from liveorm.estimation.estimate import Trust
from liveorm.readings import Reading

_PATIENCE = 3.0  # seconds for the IOC to be found


class Advice:
    """Follows an IOC's `CORRECTION` and `TRUST`. Nothing is searched for until `connect`."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._subscriptions: Subscriptions | None = None
        self._latest: dict[str, Reading | None] = {"TRUST": None, "CORRECTION": None}
        self._heard = asyncio.Event()

    async def connect(self) -> None:
        """Subscribe, and give the IOC a moment to answer."""
        if self._subscriptions is None:
            self._subscriptions = Subscriptions()
            for name in self._latest:
                self._subscriptions.add(self._prefix + name, partial(self._take, name))
            self._subscriptions.start()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._heard.wait(), _PATIENCE)

    def close(self) -> None:
        """End the subscriptions."""
        if self._subscriptions:
            self._subscriptions.close()

    def correction(self) -> Floats:
        """The elements of the suggestion. `InputError` says why there is none to be trusted."""
        trust = list(Trust)[int(self._valid("TRUST").value)]
        if trust is not Trust.GOOD:
            raise InputError(f"{self._prefix}TRUST is {trust}, not {Trust.GOOD}")
        return np.asarray(self._valid("CORRECTION").value, float).ravel()

    def _valid(self, name: str) -> Reading:
        reading = self._latest[name]
        if reading is None or not reading.valid:
            why = "not connected" if reading is None else "INVALID"
            raise InputError(f"{self._prefix}{name} is {why}")
        return reading

    def _take(self, name: str, reading: Reading | None) -> None:
        self._latest[name] = reading
        if all(self._latest.values()):
            self._heard.set()
