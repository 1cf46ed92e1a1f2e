"""The IOC's only way to write to another IOC's PVs."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from time import monotonic
from typing import Any

import aioca

from liveorm.dither.supply import Storage, Supply
from liveorm.epics.puts import Answered, NotSentError, Puts
from liveorm.readings import Reading

_STORAGE: dict[int, Storage] = {1: "integer", 2: "float", 4: "integer", 5: "integer", 6: "double"}
_CONNECTED = 2
_INVALID = 3
_POLL = 0.25  # seconds between looks at access rights, of which aioca gives no notice


class Writer:
    """Puts to the PVs in `writable`, and reports the properties of those in `watched`."""

    def __init__(
        self,
        watched: Collection[str],
        writable: Collection[str],
        on_supply: Callable[[str, Supply | None], None],
    ) -> None:
        self._watched = watched
        self._writable = frozenset(writable)
        self._on_supply = on_supply
        self._puts = Puts()
        self._limits: dict[str, tuple[float, float]] = {}

    async def watch(self) -> None:
        """Report drive limits and access rights as they change, until cancelled."""
        monitors = {pv: self._subscribe(pv) for pv in self._watched}
        lacking: Counter[str] = Counter()
        try:
            while True:
                for number, pv in enumerate(self._watched, 1):
                    connected = await self._report(pv)
                    lacking[pv] = lacking[pv] + 1 if connected and pv not in self._limits else 0
                    # After a stall, aioca can deliver a disconnection after the new limits.
                    if lacking[pv] % 8 == 7:
                        monitors[pv].close()
                        monitors[pv] = self._subscribe(pv)
                    if number % 50 == 0:
                        await asyncio.sleep(_POLL / 2)
                await asyncio.sleep(_POLL)
        finally:
            for monitor in monitors.values():
                monitor.close()

    def put(self, pv: str, value: float, answered: Answered) -> None:
        """Queue a write, which `flush` sends. Raises `NotSentError` if it cannot be."""
        if pv not in self._writable or not math.isfinite(value):
            raise NotSentError(f"{pv} may not be set to {value}")
        self._puts.queue(pv, value, answered)

    def flush(self) -> None:
        """Send the writes that are queued."""
        self._puts.flush()

    async def read(self, pv: str) -> Reading | None:
        """The present value, however long it takes. None if the PV disconnects first."""
        got = await aioca.caget(
            pv, datatype=float, format=aioca.FORMAT_TIME, count=1, timeout=None, throw=False
        )
        if not got.ok:
            return None
        return Reading(float(got), got.timestamp, monotonic(), got.severity < _INVALID)

    def _subscribe(self, pv: str) -> Any:
        return aioca.camonitor(
            pv,
            partial(self._on_properties, pv),
            events=aioca.DBE_PROPERTY,
            datatype=float,
            format=aioca.FORMAT_CTRL,
            count=1,
            notify_disconnect=True,
        )

    async def _on_properties(self, pv: str, value: Any) -> None:
        if value.ok:
            low, high = float(value.lower_ctrl_limit), float(value.upper_ctrl_limit)
            # As in an `ao` record, limits that are equal or crossed mean that there are none.
            self._limits[pv] = (low, high) if low < high else (-math.inf, math.inf)
        else:
            self._limits.pop(pv, None)
        await self._report(pv)

    async def _report(self, pv: str) -> bool:
        """Report a PV's properties, and say whether it is connected."""
        info = await aioca.cainfo(pv, wait=False, timeout=None)
        connected, supply = bool(info.state == _CONNECTED), None
        if connected and pv in self._limits:
            storage = _STORAGE.get(info.datatype, "other") if info.count == 1 else "other"
            supply = Supply(*self._limits[pv], bool(info.write), storage)
        self._on_supply(pv, supply)
        return connected
