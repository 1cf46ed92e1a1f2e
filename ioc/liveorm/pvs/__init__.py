"""Every PV that the IOC serves, declared once.

Sizes: `<matrix>` is NBPM × NCOR, `<bpms>` NBPM, `<correctors>` NCOR, `<modes>` the smaller of the
two. Units: `<orbit>` is that of the first BPM group, `<dither>` that of the first dithered
corrector group, `<response>` the first BPM unit per first corrector unit, `<correction>` its
inverse.
"""

from liveorm.pvs.control import CONTROL, DITHER
from liveorm.pvs.diagnosis import DIAGNOSIS
from liveorm.pvs.health import HEALTH, IOC_STATS
from liveorm.pvs.matrix import ESTIMATE
from liveorm.pvs.spec import PV

GROUPS: dict[str, tuple[PV, ...]] = {
    "Estimate": ESTIMATE,
    "Diagnosis": DIAGNOSIS,
    "Control": CONTROL,
    "Dither": DITHER,
    "Inputs": HEALTH,
    "iocStats": IOC_STATS,
}

ALL_PVS: dict[str, PV] = {pv.name: pv for group in GROUPS.values() for pv in group}
