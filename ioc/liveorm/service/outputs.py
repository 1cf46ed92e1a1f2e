"""Publishes values, and turns those that rest on the inputs INVALID while these are stale."""

from liveorm.config import Config
from liveorm.epics.server import PutHandler, PVServer
from liveorm.pvs import ALL_PVS
from liveorm.pvs.diagnosis import DIAGNOSIS
from liveorm.pvs.matrix import ESTIMATE
from liveorm.pvs.spec import Severity
from liveorm.service import logs
from liveorm.service.results import Values

_ALWAYS_TRUE = {
    *("BREF", "SV:BREF", "COLUMN:BREF", "COLUMN:NAME", "NBPM", "NCOR", "BPM:NAMES", "COR:NAMES"),
    *("BHAT:RANGE", "BHAT:DIFF:RANGE", "BHAT:SIGMA:RANGE", "SAMPLES", "REJECTED", "CHANGED"),
}
_LIVE = {pv.name for pv in (*ESTIMATE, *DIAGNOSIS) if not pv.writable} - _ALWAYS_TRUE


class Outputs:
    """The IOC's PVs."""

    def __init__(self, config: Config, on_put: PutHandler) -> None:
        n, m = config.bpm_devices.count, config.corrector_devices.count
        orbit, kick = config.bpms[0].unit, config.correctors[0].unit
        self.server = PVServer(
            config.prefix,
            ALL_PVS.values(),
            sizes={"<matrix>": n * m, "<bpms>": n, "<correctors>": m, "<modes>": min(n, m)},
            units={
                "<orbit>": orbit,
                "<dither>": (config.dithered_groups or config.correctors)[0].unit,
                "<response>": f"{orbit}/{kick}",
                "<correction>": f"{kick}/{orbit}",
            },
            on_put=on_put,
            hosts=config.access.hosts,
            users=config.access.users,
            log_put=lambda line: logs.puts.info("%s", line),
        )
        self._stale = True
        self._own_severity: dict[str, Severity] = {}

    async def publish(self, values: Values) -> None:
        """Set these PVs, in order."""
        for name, (value, severity) in values.items():
            if name not in _LIVE:
                await self.server.publish(name, value, severity)
                continue
            self._own_severity[name] = severity
            shown = self._shown(name)
            await self.server.publish(name, value, shown)
            if shown != self._shown(name):  # a large matrix takes a while
                await self.server.set_severity(name, self._shown(name))

    async def set_stale(self, stale: bool) -> None:
        """Say whether the inputs are stale."""
        if stale != self._stale:
            self._stale = stale
            for name in list(self._own_severity):
                await self.server.set_severity(name, self._shown(name))

    def _shown(self, name: str) -> Severity:
        return Severity.INVALID if self._stale else self._own_severity[name]
