"""Turns the updates of setpoints, trims and readbacks into a history."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from liveorm.acquisition.cadence import Cadence, Gap
from liveorm.acquisition.clocks import Clock, Clocks
from liveorm.acquisition.conditions import Masks
from liveorm.acquisition.history import OFFSET, READBACK, SETPOINT, TRIM, History
from liveorm.acquisition.sources import (
    INVALID,
    NOT_A_NUMBER,
    UNPROCESSED,
    Source,
    may_be_overwritten,
)
from liveorm.arrays import Floats
from liveorm.config import Config
from liveorm.config.sources import Group
from liveorm.readings import Reading
from liveorm.states import Drop

# A PV with one of these is taken to stay as it is, for as long as its value does.
_CONSTANT = ("", INVALID, UNPROCESSED, NOT_A_NUMBER)


class Correctors:
    """All corrector PVs. `interrupt` gets the reason and the cause of each gap in their history."""

    def __init__(
        self,
        config: Config,
        offsets: Floats,
        clocks: Clocks,
        interrupt: Callable[[Drop, str], None],
    ) -> None:
        timing = config.timing
        self.offsets, self.clocks, self.interrupt = offsets, clocks, interrupt
        self.stamped = timing.stamped
        self.history = History(len(offsets))
        self.masks = Masks(config.correctors, self._masks_changed)
        self.names = config.corrector_devices.pvs or ()
        self.gaps: deque[Gap] = deque(maxlen=4096)
        self.moved_arrival = -math.inf
        self.sources: list[CorrectorSource] = []
        self._feedback_period = timing.feedback_period or timing.period
        self._cadences: dict[Clock, Cadence] = {}
        tolerances: list[float] = []
        for group in config.correctors:
            first = len(tolerances)
            if group.waveform is not None:
                self.sources.append(_Waveform(self, group.waveform, SETPOINT, first, group))
            dithered = SETPOINT if group.offset_pvs is None else TRIM
            for kind, pvs in enumerate((group.pvs, group.offset_pvs, group.readback_pvs)):
                for column, pv in enumerate(pvs or (), first):
                    carries = kind == dithered and group in config.dithered_groups
                    self.sources.append(_Scalar(self, pv, kind, column, carries))
            tolerance = (group.readback_tolerance or math.inf) if group.readback_pvs else math.nan
            tolerances += [tolerance] * group.size
        self._tolerance = np.array(tolerances)
        self._read_back = ~np.isnan(self._tolerance)
        self._any_read_back = bool(self._read_back.any())
        self._from_readback = np.isinf(self._tolerance)
        self._readbacks = {s.first: s for s in self.sources if s.kind == READBACK}
        self._fault: str | None = None

    def fault(self) -> str:
        """Why the settings are unknown, naming the first PV at fault. Empty if they are known."""
        if self._fault is None:
            faulty = [s for s in self.sources if s.problem not in _CONSTANT and not self.masked(s)]
            if not faulty and all(s.problem for s in self.sources if s.kind != READBACK):
                faulty = self.sources
            self._fault = str(faulty[0]) if faulty else ""
        return self._fault

    def masked(self, source: Source) -> bool:
        """Whether all the correctors of a source are known to be disabled."""
        return bool(self.masks.disabled[source.devices].all())

    def settings(self) -> Floats:
        """(m,) the correctors, as far as the history is applied."""
        setpoints, trims, readbacks = self.history.values
        settings: Floats = setpoints + trims
        if self._any_read_back:
            np.copyto(settings, readbacks, where=self._from_readback)
        return settings

    def unconfirmed(self) -> str:
        """Which readback has not followed its setting, as far as the history is applied."""
        if not self._any_read_back:
            return ""
        setpoints, trims, readbacks = self.history.values
        awaited = self.history.awaited
        off = np.abs(setpoints + trims - readbacks) > self._tolerance
        for column in np.flatnonzero((off | (awaited & self._read_back)) & ~self.masks.disabled):
            source = self._readbacks[int(column)]
            if source.problem:
                if awaited[column]:
                    return str(source)
            elif off[column] and self.known(int(column)):
                return f"{source.pv} is further than readback_tolerance from its setting"
            elif self._from_readback[column]:
                return f"{source.pv} has not updated since its setting changed"
        return ""

    def known(self, column: int) -> bool:
        """Whether the setpoint of a corrector has a valid value."""
        setpoints = (s for s in self.sources if s.kind == SETPOINT and s.first <= column)
        return not max(setpoints, key=lambda source: source.first).problem

    def cadence(self, clock: Clock) -> Cadence:
        """The rhythm of the setpoints that share a clock."""
        if clock not in self._cadences:
            self._cadences = {c: cadence for c, cadence in self._cadences.items() if c.sources}
            self._cadences[clock] = Cadence(self._feedback_period, self.gaps)
        return self._cadences[clock]

    def upset(self, source: Source, reason: Drop, cause: str) -> None:
        """Note that nothing before this moment can be compared with anything after it."""
        self._fault = None
        if not self.masked(source) or not source.problem:
            self.history.flush()
            self.interrupt(reason, cause)

    def _masks_changed(self) -> None:
        self._fault = None
        self.interrupt(Drop.INCOMPLETE, "a corrector mask changed")


class CorrectorSource(Source):
    """A setpoint, trim or readback PV."""

    def __init__(
        self, owner: Correctors, pv: str, kind: int, first: int, layout: Group | None = None
    ) -> None:
        super().__init__(pv, first, layout, layout.size if layout else 1)
        self.kind = kind
        self._owner = owner
        self._history = owner.history
        self._clock = Clock(pv)
        self._cadence: Cadence | None = None
        self._stamp = -math.inf
        self._unusable = b""
        self._overwritable = layout is not None and may_be_overwritten(layout)

    def update(self, reading: Reading | None) -> None:
        """Take an update of its PV."""
        raise NotImplementedError

    def _time(self, stamp: float, arrival: float) -> float:
        """The time of a valid update that follows another."""
        owner = self._owner
        time = stamp if owner.stamped else arrival
        if owner.stamped and stamp < self._stamp:
            self._clock.forget()
            owner.upset(self, Drop.REPEATED, f"the timestamps of {self.pv} went back")
        elif time <= self._history.applied_until and self.kind != READBACK:
            owner.upset(self, Drop.LOST, f"an update of {self.pv} came too late")
        delay = self._clock.note(arrival - stamp)
        if self._cadence is not None:
            self._cadence.note(time, self._stamp, delay if owner.stamped else 0.0)
        self._stamp = stamp
        return time

    def _restart(self, reading: Reading | None) -> Floats | None:
        """Take an update at which validity changes, or may. Returns the values, if any."""
        owner, before = self._owner, self.problem
        if reading is not None and not self.connected:
            self._clock = owner.clocks.join(owner.clocks.correctors, self, self._clock)
            if self.kind == SETPOINT:
                self._cadence = owner.cadence(self._clock)
                self._cadence.columns = max(self.count, len(self._clock.sources))
                self._cadence.overwritable |= self._overwritable
        values = self.values(reading)
        if values is not None and not np.isfinite(values).any():
            values, self.problem = None, NOT_A_NUMBER
        # Whether the field follows a setting that is INVALID is anyone's guess.
        raw = np.asarray(reading.value).tobytes() if reading and self.kind != READBACK else b""
        if values is not None or self.problem != before or raw != self._unusable:
            owner.upset(self, Drop.INCOMPLETE, str(self) if self.problem else f"{self.pv} is back")
        self._unusable = raw
        if reading is not None:
            self._stamp = reading.stamp
        return values


class _Scalar(CorrectorSource):
    def __init__(self, owner: Correctors, pv: str, kind: int, column: int, dithered: bool) -> None:
        super().__init__(owner, pv, kind, column)
        self._dithered = dithered
        self._value = math.nan
        self._offset: float | None = None

    def update(self, reading: Reading | None) -> None:
        owner, column = self._owner, self.first
        offset = owner.offsets.item(column) if self._dithered else None
        if reading is not None and not self.problem:
            value, stamp, arrival, valid = reading
            if valid and isinstance(value, float | int) and math.isfinite(value):
                changed = value != self._value
                if not changed and stamp == self._stamp and offset == self._offset:
                    return
                time, kind = self._time(stamp, arrival), self.kind
                if changed and kind != READBACK:
                    owner.moved_arrival = arrival
                elif kind != READBACK:
                    if offset == self._offset:
                        return
                    kind = OFFSET
                self._history.pending.append((time, kind, arrival, column, value, offset))
                self._value, self._offset = value, offset
                return
        if (values := self._restart(reading)) is not None:
            self._history.values[self.kind, column] = self._value = float(values[0])
            self._offset = offset
            if offset is not None:
                self._history.dither[column] = offset
            if self.kind == READBACK:
                self._history.awaited[column] = False


class _Waveform(CorrectorSource):
    _values: Floats
    _finite = b""

    def update(self, reading: Reading | None) -> None:
        if reading is not None and not (before := self.problem):
            values = self.values(reading)
            if values is not None and (finite := np.isfinite(values)).tobytes() == self._finite:
                if 0 in self._finite:
                    values = np.where(finite, values, self._values)
                if np.count_nonzero(values != self._values):
                    time = self._time(reading.stamp, reading.arrival)
                    update = time, SETPOINT, reading.arrival, self.devices, values, None
                    self._history.pending.append(update)
                    self._values, self._owner.moved_arrival = values, reading.arrival
                return
            self.problem = before
        if (values := self._restart(reading)) is not None:
            setpoints, finite = self._history.values[SETPOINT, self.devices], np.isfinite(values)
            np.copyto(setpoints, values, where=finite)
            self._values, self._finite = setpoints.copy(), finite.tobytes()
