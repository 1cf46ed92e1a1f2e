"""The setpoint and trim PVs, as scalars and as waveforms that always agree."""

from typing import Any

import numpy as np

from liveorm.arrays import Floats
from liveorm.epics.server import PVServer
from liveorm_sim import pvs
from liveorm_sim.live.wiring import Wiring
from liveorm_sim.ring import Ring


class Supplies:
    """Takes puts to a ring's correctors, and posts whatever changes them."""

    def __init__(self, ring: Ring, wiring: Wiring) -> None:
        self._ring, self._limit = ring, wiring.drive_limit
        families = {"SETPOINTS": pvs.SETPOINT} | ({"TRIMS": pvs.TRIM} if wiring.trims else {})
        scalars = 0 if wiring.corrector_pvs == "waveform" else len(ring.setpoints)
        self._waveforms = wiring.corrector_pvs != "scalars"
        self._scalars = {key: pvs.device_names(pv, scalars) for key, pv in families.items()}
        self._posted = {key: np.full(len(ring.setpoints), np.nan) for key in families}
        self.targets: dict[str, tuple[str, int | slice]] = {}
        """For each PV, the family and the correctors that it sets."""
        for family, names in self._scalars.items():
            self.targets |= {name: (family, index) for index, name in enumerate(names)}
            if self._waveforms:
                self.targets[family] = family, slice(None)

    async def put(self, server: PVServer, name: str, value: Any) -> Any:
        """Take a put, clamped in silence as an `ao` record does. Returns what the PV now holds."""
        family, where = self.targets[name]
        values = self._values(family)
        values[where] = np.clip(value, -self._limit, self._limit)
        # The server posts the PV that was put; only its mirror is left to post here.
        if isinstance(where, slice):
            await self._post_scalars(server, family, None)
        else:
            self._posted[family][where] = values[where]
            if self._waveforms:
                await server.publish(family, values)
        return values[where]

    async def post(self, server: PVServer, stamp: float | None = None) -> None:
        """Post what has changed since the last time."""
        for family in self._scalars:
            if self._waveforms:
                await server.publish(family, self._values(family), timestamp=stamp)
            await self._post_scalars(server, family, stamp)

    async def _post_scalars(self, server: PVServer, family: str, stamp: float | None) -> None:
        if names := self._scalars[family]:
            values, posted = self._values(family), self._posted[family]
            for index in np.flatnonzero(values != posted):
                await server.publish(names[index], values[index], timestamp=stamp)
            posted[:] = values

    def _values(self, family: str) -> Floats:
        return self._ring.setpoints if family == "SETPOINTS" else self._ring.trims
