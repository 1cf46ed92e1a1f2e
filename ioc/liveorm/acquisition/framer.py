"""Judges each orbit reading, and makes frames of those that are beyond doubt."""

import math

import numpy as np

from liveorm.acquisition.clocks import RESOLUTION, Clocks, Comparison
from liveorm.acquisition.correctors import Correctors
from liveorm.acquisition.grouping import Grouping, OrbitReading
from liveorm.acquisition.sources import may_be_overwritten
from liveorm.acquisition.tally import Tally
from liveorm.arrays import Floats
from liveorm.config import Config
from liveorm.estimation.pairs import Frames
from liveorm.states import Drop

HOLD = 0.2
"""Seconds that a reading waits for corrector updates that are late, and longer where they were."""
_LONGEST_HOLD = 2.0

_Verdict = tuple[Drop, str]


class Framer:
    """Pairs readings with the history of the correctors."""

    def __init__(
        self,
        config: Config,
        grouping: Grouping,
        correctors: Correctors,
        clocks: Clocks,
        tally: Tally,
    ) -> None:
        self.comparison = Comparison()
        self.stuck_since = math.inf
        """Since when the orbit has stayed exactly the same although correctors moved."""
        self._timing = config.timing
        self._stamped = config.timing.stamped
        self._grouping, self._correctors, self._clocks = grouping, correctors, clocks
        self._history, self._tally = correctors.history, tally
        self._overwritable = self._stamped and any(map(may_be_overwritten, config.bpms))
        self._has_dither = config.dither is not None
        self._before: OrbitReading | None = None
        self._used: tuple[Floats, Floats] | None = None
        self._nothing = Frames(
            np.empty(0), np.empty((0, len(grouping.latest))), np.empty((0, len(correctors.offsets)))
        )

    def finish(self, now: float, heard_until: float, unix_offset: float) -> Frames:
        """The frames of the readings that have waited long enough."""
        readings, timing, tally = self._grouping.readings, self._timing, self._tally
        hold = HOLD if self._stamped else max(HOLD, timing.period / 2)
        rows = []
        if readings and readings[0].last_arrival + hold <= heard_until:
            clocks = self.comparison = self._clocks.compare(now)
            if self._stamped:
                hold = min(hold + clocks.behind + clocks.jitter, _LONGEST_HOLD)
                if max(clocks.behind, clocks.ahead) > max(timing.period, 0.1):
                    self._history.flush()
                    tally.interrupt(Drop.SKEW, clocks.message)
            tally.extend_interruption(now)
            self._history.sort()
            while readings and readings[0].last_arrival + hold <= heard_until:
                reading = readings.popleft()
                if timing.trigger is not None and reading.trigger is None:
                    continue
                last = self._used
                if verdict := self._judge(reading) or self._compare_with_last(reading):
                    tally.drop(*verdict, at=reading.arrival)
                elif self._used is not None and self._used[0] is reading.orbit:
                    time = reading.first + (0.0 if self._stamped else unix_offset)
                    dither = self._history.dither.copy() if self._has_dither else None
                    moved = last is not None and last[1].tobytes() != self._used[1].tobytes()
                    rows.append((time, *self._used, dither, tally.use(reading.arrival, moved)))
        oldest = min(readings[0].arrival, now) if readings else now
        self._history.expire(oldest - timing.settle - timing.period - _LONGEST_HOLD)
        if not rows:
            return self._nothing
        times, orbits, settings, dithers, follows = zip(*rows, strict=True)
        offsets = np.array(dithers) if self._has_dither else None
        if offsets is not None and not offsets.any():
            offsets = None
        return Frames(
            np.array(times), np.array(orbits), np.array(settings), offsets, np.array(follows)
        )

    def _judge(self, reading: OrbitReading) -> _Verdict | None:
        timing, history, clocks = self._timing, self._history, self.comparison
        # When it would have arrived, had nothing held it up.
        due = reading.first + clocks.bpm_lag if self._stamped else math.inf
        interruption = self._tally.interruption(min(due, reading.arrival))
        if 2 * reading.count <= reading.expected:
            cause = f"only {reading.count} of {reading.expected} BPM PVs posted within `spread`"
            return interruption or (Drop.INCOMPLETE, cause)
        before, self._before = self._before, reading
        if before is not None and not timing.on_change:
            self._count_lost(before, reading, interruption)
        history.advance(reading.last)
        if interruption:
            return interruption
        if before is not None and reading.first < before.first:
            return Drop.REPEATED, "the BPMs' timestamps went back"
        if not self._blank_unusable_rows(reading):
            return Drop.INCOMPLETE, "no BPM has a valid value"
        if timing.on_change and reading.torn:
            return Drop.TORN, "the orbit still moved after `settle`"
        earliest = reading.first
        if not self._stamped and not timing.on_change:
            # Only its neighbours tell whether it was held up on the way.
            gaps = [other.first - reading.first for other in (before, self._next()) if other]
            if any(abs(gap) < timing.period / 2 for gap in gaps):
                return Drop.TORN, "readings arrive less than half a `period` apart"
            earliest += min([0.0, *(math.remainder(gap, timing.period) for gap in gaps)])
        if history.moved_at > earliest - timing.settle:
            name = self._correctors.names[history.moved_column]
            return Drop.UNSETTLED, f"{name} moved within `settle` of a reading"
        if self._stamped and self._hangs_on_skew(reading):
            return Drop.SKEW, clocks.message
        if self._overwritable and self._is_overwritten(reading):
            return Drop.LOST, "the BPM waveform was overwritten before it was sent"
        if before is not None and not timing.on_change and self._in_gap(before, reading):
            return Drop.LOST, "the setpoints skipped an update"
        if cause := self._correctors.unconfirmed():
            return Drop.READBACK, cause
        return None

    def _count_lost(
        self, before: OrbitReading, reading: OrbitReading, why: _Verdict | None
    ) -> None:
        timing, gap = self._timing, reading.first - before.first
        # No more than there was time for, should the clock have jumped.
        lost = round(min(gap, reading.arrival - before.arrival + _LONGEST_HOLD) / timing.period) - 1
        if lost > 0 and reading.trigger is not None and before.trigger is not None:
            step = reading.trigger - before.trigger
            lost = 0 if step == 1 and reading.trigger > 1 else lost  # a counter knows better
        if lost > 0:
            reason = Drop.OVERLOAD if why and why[0] is Drop.OVERLOAD else Drop.LOST
            self._tally.skip(reason, lost)
            if gap > timing.period + timing.overdue:
                self._tally.follows = False

    def _blank_unusable_rows(self, reading: OrbitReading) -> bool:
        """Set masked BPMs, and those whose clock is astray, to NaN. Whether any are left."""
        grouping, orbit = self._grouping, reading.orbit
        if grouping.masks.handlers:
            orbit[~(reading.enabled & grouping.masks.enabled)] = math.nan
        if self.comparison.astray:
            for clock in self._clocks.bpms.values():
                for source in clock.sources if clock.astray else ():
                    orbit[source.devices] = math.nan
        return not math.isnan(orbit[0]) or not np.isnan(orbit).all()

    def _next(self) -> OrbitReading | None:
        return next(filter(self._grouping.is_usable, self._grouping.readings), None)

    def _hangs_on_skew(self, reading: OrbitReading) -> bool:
        """Whether a change would be on the other side of the reading if the clocks were set."""
        history, clocks = self._history, self.comparison
        if clocks.behind > RESOLUTION and history.moved_at > reading.first - clocks.behind:
            return True
        ahead = clocks.ahead - RESOLUTION
        return ahead > 0 and history.next_move() < reading.first + ahead

    def _is_overwritten(self, reading: OrbitReading) -> bool:
        """Whether it may hold the data of a later reading, which is then lost or a repeat."""
        sent, period = reading.last_arrival - self.comparison.bpm_lag, self._timing.period
        if sent - reading.first < period / 2 or self._history.next_move() > sent:
            return False
        after = self._next()
        if after is None or after.first - reading.first > 1.5 * period:
            return True
        return bool(2 * np.count_nonzero(after.orbit == reading.orbit) >= len(reading.orbit))

    def _in_gap(self, before: OrbitReading, reading: OrbitReading) -> bool:
        gaps, timing = self._correctors.gaps, self._timing
        while gaps and not reading.first < gaps[0].end < reading.first + 60 + 3 * timing.period:
            gaps.popleft()
        return any(
            start < reading.last and reading.first < end and last_update < before.first
            for start, end, last_update in gaps
        )

    def _compare_with_last(self, reading: OrbitReading) -> _Verdict | None:
        """Make it the last used frame, unless it is an old orbit under a new time."""
        orbit, settings = reading.orbit, self._correctors.settings()
        if self._used is not None and orbit.tobytes() == self._used[0].tobytes():
            if not np.allclose(settings, self._used[1], rtol=1e-9, atol=1e-12):
                self.stuck_since = min(self.stuck_since, reading.arrival)
                return Drop.REPEATED, "the BPMs repeat their values although correctors move"
            if self._timing.on_change and self._tally.follows:
                self._tally.used_at = reading.arrival
                self.stuck_since = math.inf
                return None  # nothing has happened, so there is nothing to learn
        self._used, self.stuck_since = (orbit, settings), math.inf
        return None
