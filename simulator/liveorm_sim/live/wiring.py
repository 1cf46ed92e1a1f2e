"""How a simulated ring shows itself on the network."""

from dataclasses import dataclass, replace
from typing import Literal

from liveorm.pvs.spec import PV
from liveorm_sim import pvs

Form = Literal["both", "scalars", "waveform"]

CONFIG_FILE = "liveorm.toml"
"""The name of the IOC's configuration that the simulator writes to match."""

FEEDBACK_LAG = 0.1
"""Periods from an orbit reading to the feedback's write."""


@dataclass(frozen=True)
class Wiring:
    """Names, pace and limits of the simulator IOC."""

    prefix: str = pvs.DEFAULT_PREFIX
    ioc_prefix: str = pvs.DEFAULT_IOC_PREFIX
    """Of the liveorm IOC, whose suggestion the feedback can adopt."""
    period: float = 0.05
    """Seconds between orbit readings."""
    feedback_every: int = 1
    """Readings for each write of the feedback."""
    bpm_pvs: Form = "both"
    corrector_pvs: Form = "both"
    trims: bool = True
    drive_limit: float = 5.0
    """Setpoints and trims are each clamped to this either side of zero, in the corrector unit."""

    def served(self, bpms: int, correctors: int) -> list[PV]:
        """The PVs of a ring with this many devices."""
        families = [(pvs.BPM_READING, "ORBIT", bpms, self.bpm_pvs)]
        families += [(pvs.SETPOINT, "SETPOINTS", correctors, self.corrector_pvs)]
        families += [(pvs.TRIM, "TRIMS", correctors, self.corrector_pvs)] if self.trims else []
        served = [*pvs.RING, *pvs.FEEDBACK, *pvs.KNOBS]
        for scalar, waveform, count, form in families:
            if form != "scalars":
                served.append(pvs.ALL_PVS[waveform])
            if form != "waveform":
                served += [replace(scalar, name=name) for name in pvs.device_names(scalar, count)]
        return served
