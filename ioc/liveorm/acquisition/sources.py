"""Input PVs, and the devices that each of them stands for."""

import re

import numpy as np

from liveorm.arrays import Floats
from liveorm.config.sources import Group, Mask
from liveorm.readings import Reading

UNCONNECTED = "is not connected"
DISCONNECTED = "is disconnected or does not answer"
INVALID = "is INVALID"
UNPROCESSED = "was never processed"
NOT_A_NUMBER = "is not a number"

_EPICS_FIRST_DAY = 631_152_000 + 86_400


class Source:
    """One PV, for one device or, as a waveform, for a run of them."""

    def __init__(self, pv: str, first: int = 0, layout: Group | Mask | None = None, count: int = 1):
        self.pv = pv
        self.first = first
        self.count = count
        self.devices = slice(first, first + count)
        """Its rows or columns."""
        self.problem = UNCONNECTED
        """Why it has no value, in words that follow its name. Empty while it has one."""
        self.connected = False
        start, stride = (layout.start, layout.stride) if layout else (0, 1)
        self._length = start + (count - 1) * stride + 1
        self._elements = slice(start, self._length, stride)
        self._scalar = layout is None

    def __str__(self) -> str:
        return f"{self.pv} {self.problem}"

    def values(self, reading: Reading | None) -> Floats | None:
        """(count,) its devices' values, or None. Keeps `problem` and `connected` current."""
        self.connected = reading is not None
        if reading is None:
            self.problem = DISCONNECTED
            return None
        if not reading.valid:
            self.problem = UNPROCESSED if reading.stamp < _EPICS_FIRST_DAY else INVALID
            return None
        array = np.atleast_1d(np.asarray(reading.value, dtype=float))
        if len(array) < self._length or (self._scalar and len(array) > 1):
            self.problem = f"has {len(array)} elements, expected {self._length}"
            return None
        self.problem = ""
        return array[self._elements]

    def value(self, reading: Reading | None) -> float | None:
        """The finite value of a scalar PV, or None."""
        values = self.values(reading)
        if values is None:
            return None
        if not np.isfinite(values[0]):
            self.problem = NOT_A_NUMBER
            return None
        return float(values[0])


def may_be_overwritten(group: Group) -> bool:
    """Whether a server that falls behind may send this group's data under an older timestamp.

    EPICS base queues a waveform's timestamp but not its data, unless the `ts` filter copies it.
    """
    return group.waveform is not None and not re.search(r"\.\w*\{.*\bts\b", group.waveform)


def name_some(faults: list[str]) -> str:
    """The first fault, and how many more there are."""
    more = f" (and {len(faults) - 1} more)" if len(faults) > 1 else ""
    return faults[0] + more if faults else ""
