"""Takes the updates of the BPM PVs."""

import math

import numpy as np

from liveorm.acquisition.clocks import Clock, Clocks
from liveorm.acquisition.conditions import Masks
from liveorm.acquisition.grouping import Grouping
from liveorm.acquisition.sources import Source
from liveorm.arrays import Floats
from liveorm.config import Config
from liveorm.config.sources import Group
from liveorm.readings import Reading


class Bpms:
    """All BPM PVs. They keep `latest` current, and hand each new value to a grouping."""

    def __init__(self, config: Config, masks: Masks, clocks: Clocks, grouping: Grouping) -> None:
        self.masks, self.clocks, self.grouping = masks, clocks, grouping
        self.stamped = config.timing.stamped
        self.latest: Floats = grouping.latest
        self.sources: list[BpmSource] = []
        first = 0
        for group in config.bpms:
            if group.waveform is not None:
                self.sources.append(_Waveform(self, group.waveform, first, group))
            for row, pv in enumerate(group.pvs or (), first):
                self.sources.append(_Scalar(self, pv, row))
            first += group.size

    def survey(self, since: float) -> None:
        """Tell the grouping which PVs to wait for: those that have posted since then."""
        alive = [s for s in self.sources if s.posted >= since and not s.clock.astray]
        self.grouping.expected = len(alive)

    def faults(self, since: float) -> list[str]:
        """What is wrong with each enabled BPM that has no value, or none since then."""
        faults, disabled = [], self.masks.disabled
        missing = np.isnan(self.latest) & ~disabled
        for source in self.sources:
            if (source.problem or source.posted < since) and not disabled[source.devices].all():
                faults.append(str(source) if source.problem else f"{source.pv} is not updating")
            elif source.count > 1:
                rows = np.flatnonzero(missing[source.devices])
                faults += [f"BPM {row + 1} of {source.pv} is not a number" for row in rows]
        return faults


class BpmSource(Source):
    """A BPM PV."""

    def __init__(self, owner: Bpms, pv: str, first: int, layout: Group | None = None) -> None:
        super().__init__(pv, first, layout, layout.size if layout else 1)
        self.clock = Clock(pv)
        self.posted = -math.inf
        """When its last update arrived."""
        self._owner = owner
        self._grouping = owner.grouping
        self._index = len(owner.sources)
        self._stamp = -math.inf

    def update(self, reading: Reading | None) -> None:
        """Take an update of its PV."""
        raise NotImplementedError

    def _time(self, stamp: float, arrival: float, changed: bool) -> float | None:
        """The time of a valid update that is not the first. None if it is of no use."""
        stamped, before, self._stamp = self._owner.stamped, self._stamp, stamp
        if stamp == before and not changed:
            self._grouping.repeat(stamp)
            return None
        if stamp < before and stamped:
            self.clock.forget()
            self._grouping.repeat(stamp)
            return None
        self.posted = arrival
        self.clock.note(arrival - stamp)
        if self.clock.astray:
            return None
        return stamp if stamped else arrival

    def _connect(self, reading: Reading) -> None:
        """Take the first update, which may be of any age and so is part of no reading."""
        clocks = self._owner.clocks
        self.clock = clocks.join(clocks.bpms, self, self.clock)
        self._stamp, self.posted = reading.stamp, reading.arrival
        self._grouping.connect(reading.arrival)

    def _lose(self, reading: Reading | None, was_connected: bool) -> None:
        """Take an update without a value."""
        self._owner.latest[self.devices] = math.nan
        self.posted = -math.inf if reading is None else reading.arrival
        if reading is None:
            self._grouping.broken = True
        elif was_connected and not self.clock.astray:
            time = reading.stamp if self._owner.stamped else reading.arrival
            self._grouping.place(self._index, self.devices, math.nan, time, reading.arrival)


class _Scalar(BpmSource):
    _value = math.nan

    def update(self, reading: Reading | None) -> None:
        if reading is None or not self._is_plain(reading):
            was_connected = self.connected
            value = self.value(reading)
            if reading is not None and not was_connected:
                self._connect(reading)
            if reading is None or value is None:
                self._value = math.nan
                self._lose(reading, was_connected)
                return
            if not was_connected:
                self._owner.latest[self.first] = self._value = value
                return
        else:
            value = reading.value
        time = self._time(reading.stamp, reading.arrival, value != self._value)
        self._owner.latest[self.first] = self._value = value
        if time is not None:
            self._grouping.place(self._index, self.first, value, time, reading.arrival)

    def _is_plain(self, reading: Reading) -> bool:
        value = reading.value
        return reading.valid and not self.problem and type(value) is float and math.isfinite(value)


class _Waveform(BpmSource):
    def update(self, reading: Reading | None) -> None:
        was_connected, latest = self.connected, self._owner.latest[self.devices]
        values = self.values(reading)
        if reading is not None and not was_connected:
            self._connect(reading)
        if reading is None or values is None:
            self._lose(reading, was_connected)
            return
        finite = np.isfinite(values)
        if (count := np.count_nonzero(finite)) < self.count:
            values = np.where(finite, values, math.nan)
        old = values == latest
        unchanged = np.count_nonzero(old)
        latest[:] = values
        if not was_connected:
            return
        time = self._time(reading.stamp, reading.arrival, bool(unchanged < count))
        if time is None:
            return
        if count > unchanged >= count / 2:
            # A torn waveform: it posts as its elements come in, and the others are still old.
            rows = self.first + np.flatnonzero(~old & finite)
            self._grouping.place_part(self._index, rows, values[rows - self.first], time, reading)
        else:
            self._grouping.place(self._index, self.devices, values, time, reading.arrival)
