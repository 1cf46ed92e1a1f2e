"""All input PVs of one IOC: their handlers, the frames that they give, and how they are doing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from liveorm.acquisition.bpms import Bpms
from liveorm.acquisition.clocks import Clocks
from liveorm.acquisition.conditions import Gate, Masks
from liveorm.acquisition.correctors import Correctors
from liveorm.acquisition.framer import Framer
from liveorm.acquisition.grouping import Grouping, QuietGrouping
from liveorm.acquisition.link import Link, PerfectLink
from liveorm.acquisition.sources import Source, name_some
from liveorm.acquisition.tally import Tally
from liveorm.arrays import Bools, Floats
from liveorm.config import Config
from liveorm.estimation.estimate import Dynamics
from liveorm.estimation.pairs import Frames
from liveorm.readings import Handler, Reading
from liveorm.states import Drop, State

GRACE = 2.0
"""Seconds for which frames wait, at the start, for PVs that they can do without."""


@dataclass(frozen=True)
class InputStatus:
    """How the inputs are doing."""

    state: State
    message: str
    """Names the first PV at fault. Empty if all is well; not always so while running."""
    stale: bool
    connected: int
    total: int
    frames: int
    drops: Mapping[Drop, int]
    skew: float
    """The largest offset between the inputs' clocks, in seconds."""
    skewed: bool
    """Whether that costs frames or BPMs."""


class Inputs:
    """Readings in, through `handlers`; settled frames out, through `collect`.

    `offsets` (m,) is the dither on each corrector. Its owner keeps it current, and it is stored
    along with each update of a setpoint or trim. Every `now` is on the clock of `Reading.arrival`.
    """

    def __init__(self, config: Config, offsets: Floats, link: Link | None = None) -> None:
        self.on_reading: Callable[[float], None] | None = None
        """Called as soon as an orbit reading is complete, with the arrival of its first value."""
        timing = self._timing = config.timing
        self._link = link or PerfectLink()
        self._tally = tally = Tally(
            recovery=timing.settle + min(timing.period, 0.1),
            has_dynamics=config.settings.dynamics not in (None, Dynamics()),
        )
        self._clocks = Clocks(self._link, timing.period, timing.stamped)
        self._correctors = Correctors(config, offsets, self._clocks, tally.interrupt)
        masks = Masks(config.bpms)
        self._grouping = (
            QuietGrouping(timing, masks, self._announce, lambda: self._correctors.moved_arrival)
            if timing.on_change
            else Grouping(timing, masks, self._announce)
        )
        self._bpms = Bpms(config, masks, self._clocks, self._grouping)
        self._framer = Framer(config, self._grouping, self._correctors, self._clocks, tally)
        permits = [p for p in config.dither.permits if p.transient] if config.dither else []
        self._gate = Gate(timing.gate, self._gate_closed) if timing.gate else None
        self._gates = [self._gate] if self._gate else []
        self._gates += [Gate(permit, self._gate_closed) for permit in permits]
        self._trigger = Source(timing.trigger) if timing.trigger else None
        self._triggered_at = self._overloaded_at = self._surveyed_at = -math.inf
        self._last_trigger: tuple[float, float] | None = None
        self._started_at = self._ready_at = math.inf

        handlers: list[tuple[Source, Handler]] = [
            *((source, source.update) for source in self._bpms.sources),
            *((source, source.update) for source in self._correctors.sources),
            *masks.handlers,
            *self._correctors.masks.handlers,
            *((gate, gate.update) for gate in self._gates),
            *([(self._trigger, self._on_trigger)] if self._trigger else []),
        ]
        self._sources = [source for source, _ in handlers]
        self.handlers: list[tuple[str, Handler]] = [(s.pv, handler) for s, handler in handlers]

    @property
    def orbit(self) -> Floats:
        """(n,) the latest value of each BPM. NaN where it is invalid or masked."""
        return np.where(self.bpm_enabled, self._bpms.latest, math.nan)

    @property
    def bpm_enabled(self) -> Bools:
        """(n,) False where a BPM is masked, or its mask is unknown."""
        return self._bpms.masks.enabled

    @property
    def corrector_enabled(self) -> Bools:
        """(m,) False where a corrector is masked, or its mask is unknown."""
        return self._correctors.masks.enabled

    def collect(self, now: float, unix_now: float) -> Frames:
        """The frames that were finished since the last call. Call it every few tens of ms."""
        grouping, tally = self._grouping, self._tally
        heard_until = min(now, self._link.heard_until())
        if now - self._surveyed_at > self._timing.overdue / 2:
            self._surveyed_at = now
            self._framer.comparison = self._clocks.compare(now)
            if not self._timing.on_change:
                self._bpms.survey(self._recently(now))
        tally.saturated = self._link.saturated
        if self._link.overloaded_at > self._overloaded_at:
            self._overloaded_at = self._link.overloaded_at
            tally.interrupt(Drop.OVERLOAD, "updates come faster than they can be handled")
        if fault := self._correctors.fault() or self._waiting_for(now):
            tally.interrupt(Drop.INCOMPLETE, fault)
        if not all(gate.open for gate in self._gates):
            self._gate_closed()
        tally.extend_interruption(now)
        grouping.tick(now)
        if grouping.broken:
            grouping.broken = tally.follows = False
        tally.count(Drop.REPEATED, grouping.repeats)
        grouping.repeats = 0
        return self._framer.finish(now, heard_until, unix_now - now)

    def count_drop(self, reason: Drop, number: int) -> None:
        """Count frames that were collected, but then not used."""
        self._tally.count(reason, number)
        self._tally.frames -= number

    def break_stream(self) -> None:
        """Let the next frame not be paired with the last."""
        self._tally.follows = False

    def stale(self, now: float) -> str:
        """Why the input cannot be relied on, naming the first PV at fault. Empty if it can."""
        if fault := self._correctors.fault():
            return fault
        recently = self._recently(now)
        if self._trigger is not None and self._triggered_at < recently:
            return f"{self._trigger.pv} {self._trigger.problem or 'is not updating'}"
        silent = self._grouping.completed_at < recently
        if silent or not (np.isfinite(self._bpms.latest) & self.bpm_enabled).any():
            masks = [str(source) for source, _ in self._bpms.masks.handlers if source.problem]
            first = self._bpms.sources[0].pv
            otherwise = f"{first} and the other BPMs " + (
                "give no whole reading" if silent else "are all masked"
            )
            return name_some(self._bpms.faults(recently) + masks) or otherwise
        if self._framer.stuck_since < recently - 1 - self._timing.settle:
            return f"{self._bpms.sources[0].pv} repeats its value although correctors move"
        return ""

    def status(self, now: float) -> InputStatus:
        """How the inputs are doing."""
        state, message = self._state(now)
        clocks = self._framer.comparison
        skewed = clocks.astray or now - self._tally.skewed_at < self._patience()
        if skewed and state is State.RUNNING:
            message = clocks.message
        connected = {source.pv: source.connected for source in self._sources}
        return InputStatus(
            state=state,
            message=message,
            stale=state in (State.CONNECTING, State.STALE),
            connected=sum(connected.values()),
            total=len(connected),
            frames=self._tally.frames,
            drops=dict(self._tally.drops),
            skew=clocks.skew,
            skewed=skewed,
        )

    def _state(self, now: float) -> tuple[State, str]:
        tally, gate = self._tally, self._gate
        # Without beam the BPMs are often INVALID, and the gate is then the better explanation.
        if gate is not None and not gate.open and not gate.problem:
            return State.GATED, f"Gate closed: {gate}"
        fault = self.stale(now) or self._waiting_for(now) or (gate and gate.problem and str(gate))
        if fault:
            connecting = not tally.frames and (
                now < self._ready_at + self._patience() or not any(tally.drops.values())
            )
            return (State.CONNECTING if connecting else State.STALE), fault
        if closed := [str(gate) for gate in self._gates if not gate.open]:
            return State.GATED, f"Permit withheld: {name_some(closed)}"
        if tally.dropped_at > max(tally.used_at, self._ready_at) + self._patience():
            return State.DROPPING, f"All frames are dropped as {tally.last_drop}"
        correctors = self._correctors
        faults = self._bpms.faults(self._recently(now))
        faults += [str(s) for s in correctors.sources if s.problem and not correctors.masked(s)]
        masks = self._bpms.masks.handlers + correctors.masks.handlers
        return State.RUNNING, name_some(faults + [str(s) for s, _ in masks if s.problem])

    def _recently(self, now: float) -> float:
        """The time since which a BPM that is alive must have posted."""
        timing = self._timing
        return -math.inf if timing.on_change else now - timing.period - timing.overdue

    def _patience(self) -> float:
        """Seconds for which all frames may be dropped in the ordinary course of things."""
        timing = self._timing
        return 2 + 3 * max(timing.period, timing.settle, timing.feedback_period or 0)

    def _waiting_for(self, now: float) -> str:
        """At the start, the first PV that has yet to give a value."""
        if self._ready_at < math.inf:
            return ""
        if not any(source.connected for source in self._sources):
            return str(self._sources[0])
        self._started_at = min(self._started_at, now)
        missing = next((source for source in self._sources if source.problem), None)
        if missing is not None and now < self._started_at + GRACE:
            return str(missing)
        self._ready_at = now
        return ""

    def _announce(self, arrival: float) -> None:
        if self.on_reading is not None:
            self.on_reading(arrival)

    def _gate_closed(self) -> None:
        closed = [str(gate) for gate in self._gates if not gate.open]
        self._tally.interrupt(Drop.GATED, name_some(closed))

    def _on_trigger(self, reading: Reading | None) -> None:
        assert self._trigger is not None
        was_connected = self._trigger.connected
        count = self._trigger.value(reading)
        if reading is None or count is None:
            return
        before, self._last_trigger = self._last_trigger, (count, reading.stamp)
        if was_connected and before == self._last_trigger:
            self._grouping.repeat(reading.stamp)
        elif was_connected:
            self._triggered_at = reading.arrival
            self._grouping.trigger(count, reading.arrival)
