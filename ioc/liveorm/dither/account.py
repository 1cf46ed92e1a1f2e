"""What dither has put on one corrector, worked out from every value that its PV takes.

The account keeps the `base`: the value that the PV would hold had dither never run. The offset is
what the PV holds beyond that. It is booked from the updates observed and not from the puts made,
so a put that overwrites one of the feedback's is booked for what it really changed.
"""

import math
from typing import Protocol

from liveorm.dither.cadence import GUARD, Cadence
from liveorm.dither.put import Put, Timeouts
from liveorm.dither.supply import Supply
from liveorm.files.journal import Doubt, Entry
from liveorm.readings import Reading
from liveorm.states import DitherState, Wiring

_PATIENCE = 3.0  # cycles to wait for the feedback: for its second write, or for a clear moment
_RETRY = 1.0  # seconds between tries, where puts fail


class Observer(Protocol):
    """Whom an account tells."""

    def fault(self, state: DitherState, pv: str, cause: str) -> None:
        """Dither must stop."""

    def doubt(self, doubt: Doubt) -> None:
        """An offset may remain, and the account no longer answers for it."""

    def overwritten(self, account: "Account", put: Put, value: float) -> None:
        """The feedback made its first write since this put landed."""


class Account:
    """The dither on one PV: a trim, or a setpoint that is shared with the feedback."""

    def __init__(
        self, pv: str, limit: float, wiring: Wiring, timeouts: Timeouts, observer: Observer
    ) -> None:
        self.pv = pv
        self.limit = limit
        self.wiring = wiring
        self.supply: Supply | None = None
        self.cadence = Cadence(timeouts.feedback_period)
        self.value = math.nan
        self.connected = False
        self.valid = False
        self.put: Put | None = None
        self._timeouts = timeouts
        self._observer = observer
        # Both bases are kept, since the feedback may turn out to be of the other kind.
        self._accumulated = math.nan
        self._overwritten = math.nan
        self._landed: Put | None = None
        self._lost_at = -math.inf
        self._recalled_stride = 0.0
        self._stray: tuple[float, float, float] | None = None
        self._check_since: float | None = None
        self._blocked_since: float | None = None
        self._retry_at = -math.inf

    @property
    def base(self) -> float:
        """What the PV would hold without dither."""
        return self._overwritten if self.wiring == "overwriting" else self._accumulated

    @property
    def offset(self) -> float:
        """The dither that is on the PV."""
        offset = self.value - self.base
        return offset if math.isfinite(offset) else 0.0

    @property
    def exposed(self) -> bool:
        """Whether dither is on the PV, or may come to be."""
        return self.offset != 0 or self.put is not None or self._stray is not None

    def settled(self, now: float) -> bool:
        """Whether nothing is on the PV, and no race with the feedback can bring it back."""
        return not self.exposed and not self._watching(now)

    def extent(self) -> tuple[float, float]:
        """The least and the most that dither may have left, were nothing more to be heard."""
        offsets = [0.0, self.offset, *(self._stray or ())[1:]]
        if self.put is not None:
            offsets.append(self.put.value - self.base)
        if self._landed is not None and self.wiring == "accumulating":
            offsets.append(self._landed.before - self.base)
        return min(offsets), max(offsets)

    # Writing

    def clear(self, now: float) -> bool:
        """Whether a put sent now keeps out of the feedback's way."""
        if self.wiring == "offset":
            return True
        if self.wiring == "accumulating" and self._since_landing(now) < GUARD * self.cadence.cycle:
            return False
        return self.cadence.clear(now)

    def plan(self, wanted: float, amplitude: float, now: float) -> Put | None:
        """The put that brings the dither to `wanted`, within the limits. None if there is none."""
        wanted, amplitude = float(wanted), min(float(amplitude), self.limit)
        if not (math.isfinite(wanted) and amplitude > 0) or abs(self.offset) > self.limit:
            return self.plan_removal(now)
        if self.supply is None or not self._ready(now) or not self.clear(now):
            return None
        # On a shared setpoint the steps add up to `wanted`, and none is beyond the limit. That
        # holds the limit under either kind of feedback, and if a step is lost.
        step = _clip(wanted, amplitude) - (self.value - self._accumulated)
        if self.wiring != "offset":
            step = _clip(step, self.limit)
        offset = _clip(self.offset + step, amplitude)
        if abs(offset) < 1e-9 * amplitude:
            return self.plan_removal(now)
        value = self.supply.toward(self.base, offset)
        if not self.supply.low <= value <= self.supply.high:
            return self.plan_removal(now)
        return self._propose(Put(value, self.value, wanted))

    def plan_removal(self, now: float) -> Put | None:
        """The put that takes the dither off, as far as the drive limits let it."""
        if self.offset == 0 or self.supply is None or not self._ready(now):
            self._blocked_since = None
            return None
        if self._blocked_since is None:
            self._blocked_since = now
        if not self._may_send(now):
            return None
        value = self.supply.stored(min(max(self.base, self.supply.low), self.supply.high))
        if value == self.value == self.supply.stored(self.base):
            self._round_off()
        nearer = abs(value - self.base) < abs(self.offset)
        return self._propose(Put(value, self.value, removal=True)) if nearer else None

    def send(self, put: Put, now: float) -> bool:
        """Call at the last moment. False if the put has been overtaken, and must not be sent."""
        if put is not self.put:
            return False
        if self.connected and not put.crossed and self._may_send(now):
            put.sent, self._blocked_since = now, None
            return True
        self.put = None
        return False

    def withdraw(self, put: Put) -> None:
        """Forget a put that never left this process."""
        if put is self.put:
            self.put = None

    def answered(self, put: Put, error: str, now: float) -> None:
        """Take the IOC's answer to a put."""
        put.accepted = not error
        if error:
            self._retry_at = now + _RETRY
            self._observer.fault(DitherState.TRIP_PUT, self.pv, f"put failed: {error}")

    def _ready(self, now: float) -> bool:
        busy = self.put is not None or self._stray is not None or self._check_since is not None
        writable = self.supply is not None and self.supply.writable
        return self.connected and writable and not busy and now >= self._retry_at

    def _may_send(self, now: float) -> bool:
        waited = 0.0 if self._blocked_since is None else now - self._blocked_since
        return self.clear(now) or waited > _PATIENCE * self.cadence.cycle

    def _propose(self, put: Put) -> Put | None:
        if put.value != self.value and math.isfinite(put.value):
            self.put = put
        return self.put

    # Observing

    def see(self, reading: Reading | None, now: float) -> None:
        """Take the next update of the PV, or None for a disconnection."""
        if reading is None:
            self._disconnect(now)
            return
        value = float(reading.value)
        time = self.cadence.time_of(reading)
        self.valid = reading.valid and math.isfinite(value)
        put = self.put if self.put is not None and self.put.sent is not None else None
        if put is not None and put.partial is not None:
            if value == put.partial[0].value:
                return
            self._written_by_other(*put.partial)
        if not self.connected:
            self._resume(reading, time, now)
        elif not math.isfinite(value) or not math.isfinite(self.value):
            if self.exposed:
                self._give_up(f"it was set to {value}", DitherState.TRIP_FEEDBACK)
            self._rebase(value)
        elif put is not None and value == put.value:
            self._land(put, reading, time)
        elif value == self.value:
            return
        elif put is not None and self._looks_clamped(put, value, now):
            put.partial = reading, time
        else:
            self._written_by_other(reading, time)

    def expire(self, now: float) -> None:
        """Act on what should have happened by now."""
        put = self.put
        waiting = put is not None and self.connected and not put.overdue
        if put and waiting and put.sent is not None and now - put.sent > self._timeouts.put:
            put.overdue = True
            cause = f"put not confirmed within {self._timeouts.put:g} s"
            self._observer.fault(DitherState.TRIP_PUT, self.pv, cause)
        if self._stray is not None and now > self._stray[0]:
            self._give_up("someone else moved it", DitherState.TRIP_FEEDBACK)

    def _land(self, put: Put, echo: Reading, time: float) -> None:
        put.before, put.echo, put.in_time = self.value, echo, self.cadence.in_time(time)
        self.value, self.put, self._landed = put.value, None, put
        if self.supply is not None and put.value == self.supply.stored(self.base):
            self._round_off()

    def _looks_clamped(self, put: Put, value: float, now: float) -> bool:
        between = min(put.before, put.value) < value < max(put.before, put.value)
        alone = self.wiring == "offset" or not self.cadence.driven(now)
        return between and alone and not put.crossed

    def _written_by_other(self, reading: Reading, time: float) -> None:
        value = float(reading.value)
        landed, self._landed = self._landed, None
        if self.put is not None:
            self.put.crossed, self.put.partial = True, None
        if self.wiring == "offset":
            if self.offset != 0 and value != self.base:
                self._doubt(self.offset, "someone else moved it")
                self._observer.fault(DitherState.TRIP_FEEDBACK, self.pv, "someone else moved it")
            self._rebase(value)
            return

        raced = landed is not None and _between(landed.echo, reading) < GUARD * self.cadence.cycle
        lone = self.cadence.wrote(time, value - self.value)
        self._stray = None
        if landed is not None and not raced and landed.before == self._overwritten:
            self._observer.overwritten(self, landed, value)
        if landed is not None and self.wiring == "accumulating" and raced:
            if value == landed.before:  # read before our put, and written back as it was
                self.value = self._overwritten = value
                return
            self._doubt(landed.before - landed.value, "a put raced with the feedback's write")
        if lone and value == self.base:
            self._rebase(value)
            return
        if lone and self.offset != 0:
            # Only a second write shows that this was the feedback starting.
            self._stray = (reading.arrival + _PATIENCE * self.cadence.cycle, 0.0, self.offset)
        self._follow(value)

    def _follow(self, value: float) -> None:
        """Book a write by the feedback."""
        self._accumulated = value - (self.value - self._accumulated)
        self.value = self._overwritten = value
        railed = self.supply is not None and value in (self.supply.low, self.supply.high)
        if railed and self.offset != 0:
            self._give_up("the feedback drove it to its limit")

    # Reading back

    def verify(self, now: float) -> None:
        """Write nothing more until the PV has been read: a put to a frozen IOC lands late."""
        if self.wiring != "offset" and self.offset != 0 and self._check_since is None:
            self._check_since = now

    @property
    def needs_reading(self) -> bool:
        """Whether the PV should be read back."""
        put = self.put
        unseen = put is not None and put.accepted is not None and (put.overdue or not put.accepted)
        return self.connected and (unseen or self._check_since is not None)

    def read_back(self, put: Put | None, reading: Reading, now: float) -> None:
        """Take a value that was read after `put` was answered, once monitors have caught up."""
        if self._check_since is not None and now - self._check_since > self.cadence.cycle:
            self.cadence.listen(now)
        self._check_since = None
        if put is None or put is not self.put or put.accepted is None or not self.connected:
            return
        if not put.crossed:
            self.see(reading, now)
        if put.partial is not None and put.accepted:
            self.value = float(put.partial[0].value)
        elif put.partial is not None:
            self._written_by_other(*put.partial)
        if put is self.put:
            if put.crossed and put.accepted:
                self._doubt(put.value - put.before, "a put was accepted, and never seen")
            self.put, self._retry_at = None, now + _RETRY

    # Losing touch

    def entry(self, now: float) -> Entry | None:
        """What the journal must hold for this PV. None if nothing."""
        value, sent = self.value, self.put and self.put.value
        landed = self._landed
        if sent is None and landed is not None and not landed.in_time and self._watching(now):
            value, sent = landed.before, landed.value
        if self._stray is not None or (self.offset == 0 and sent is None):
            return None
        if not math.isfinite(self.base):
            return None
        stride = self.cadence.stride if now - self.cadence.last < 5 * self.cadence.cycle else 0.0
        return Entry(
            pv=self.pv,
            wiring=self.wiring,
            value=value,
            base=self.base,
            sent=sent,
            stride=stride if self.connected else self._recalled_stride,
            age=0.0 if self.connected else now - self._lost_at,
        )

    def open_doubt(self) -> Doubt | None:
        """What would be in doubt if the process ended now, and has no `entry`."""
        if self._stray is None:
            return None
        return self._as_doubt("someone else moved it")

    def recall(self, entry: Entry, age: float, now: float) -> None:
        """Take over what an earlier run left, `age` seconds ago. Call before any update."""
        self.wiring, self.value = entry.wiring, entry.value
        self._accumulated = self._overwritten = entry.base
        self._recalled_stride = entry.stride
        self._lost_at = now - age - entry.age
        if entry.sent is not None:
            self.put = Put(entry.sent, entry.value, sent=now, accepted=True)

    def forget(self) -> None:
        """Leave what is on the PV to the operator. A put that may yet land is still watched."""
        self._stray = self._landed = None
        self._rebase(self.value)
        if not self.connected and self.put is not None and self.put.accepted is not None:
            self.put = None

    def rewire(self, wiring: Wiring) -> None:
        """Go back to the configured wiring, once nothing is left to take off under another."""
        if wiring != self.wiring and not self.exposed:
            self.wiring = wiring
            self.forget()

    def _disconnect(self, now: float) -> None:
        if not self.connected:
            return
        if self._stray is not None:
            self._give_up("someone else moved it")
        if self.put is not None and self.put.sent is None:
            self.put = None
        elif self.put is not None:
            self.put.partial = None
        if self.put is None and self._landed is not None and self._watching(now):
            self.value = self._landed.before
            self.put = Put(self._landed.value, self.value, sent=now, accepted=True)
        self._landed = self._check_since = None
        self.connected = self.valid = False
        self._lost_at, self._recalled_stride = now, 0.0

    def _resume(self, reading: Reading, time: float, now: float) -> None:
        """Decide what became of the offset while the PV could not be heard."""
        self.connected = True
        self.cadence.listen(now)
        value, age, put = float(reading.value), now - self._lost_at, self.put
        if not self.exposed or (self.valid and value == self.base):
            self._rebase(value)
        elif not self.valid:
            self._give_up("it came back INVALID, as after a restart of its IOC")
            self._rebase(value)
        elif not 0 <= age <= self._timeouts.max_age:
            self._give_up(f"it was out of touch for {age:.0f} s, so the journal is too old")
            self._rebase(value)
        elif put is not None and value == put.value:
            self._land(put, reading, time)
        elif value == self.value:
            pass
        elif self.wiring == "overwriting":
            # Gone for certain if the feedback is at work, which its next write will show.
            self._stray = (now + _PATIENCE * self.cadence.cycle, *self.extent())
            self._rebase(value)
        elif put is None and self._within_reach(value, age):
            self._follow(value)
        else:
            lost = "a put was under way" if put else "its IOC restarted or someone else moved it"
            self._give_up(f"it changed while out of touch: {lost}")
            self._rebase(value)
        # A put that is still unanswered may be waiting in an IOC that was frozen.
        if put is not None and (put.accepted is not None or value == put.value):
            self.put = None

    def _within_reach(self, value: float, age: float) -> bool:
        """Whether an accumulating feedback can have brought the PV here while liveorm was down."""
        if self.wiring != "accumulating" or self._recalled_stride == 0 or value == 0:
            return False
        walk = self._recalled_stride * (5 + math.sqrt(age / self.cadence.cycle))
        return abs(value - self.value) <= 2 * self.limit + walk

    # Bookkeeping

    def _since_landing(self, now: float) -> float:
        echo = self._landed and self._landed.echo
        return math.inf if echo is None else now - echo.arrival

    def _watching(self, now: float) -> bool:
        return self.wiring == "accumulating" and self._since_landing(now) < self.cadence.cycle

    def _rebase(self, value: float) -> None:
        self.value = self._accumulated = self._overwritten = value

    def _round_off(self) -> None:
        """Drop a remainder that is finer than the PV can hold."""
        if self.wiring == "overwriting":
            self._overwritten = self.value
        else:
            self._accumulated = self.value

    def _as_doubt(self, cause: str) -> Doubt:
        low, high = self.extent()
        return Doubt(pv=self.pv, low=low, high=high, cause=cause)

    def _doubt(self, amount: float, cause: str) -> None:
        self._observer.doubt(
            Doubt(pv=self.pv, low=min(amount, 0), high=max(amount, 0), cause=cause)
        )

    def _give_up(self, cause: str, trip: DitherState | None = None) -> None:
        self._observer.doubt(self._as_doubt(cause))
        self.forget()
        if trip is not None:
            self._observer.fault(trip, self.pv, cause)


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


def _between(earlier: Reading | None, later: Reading) -> float:
    """Seconds from one update of a PV to another: by its IOC's clock, if that moves."""
    if earlier is None:
        return math.inf
    stamped = later.stamp - earlier.stamp
    return stamped if stamped > 0 else later.arrival - earlier.arrival
