"""Follows one dithered PV through every update, put and outage.

Dither is booked from the updates observed and not from the puts made, so a put that replaces one of
the feedback's is booked for what it really changed. Besides its books an account has three things
that can be open: a `put` that is under way, the last put that landed, which the feedback may yet
undo, and a stray write that may not be the feedback's.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from liveorm.dither.books import Books
from liveorm.dither.cadence import GUARD, Cadence, Origin
from liveorm.dither.pulse import Pulse
from liveorm.dither.put import Put, Timeouts
from liveorm.dither.recovery import Absence, Fate, fate
from liveorm.dither.supply import Supply
from liveorm.files.journal import Doubt, Entry
from liveorm.readings import Reading
from liveorm.states import DitherState, Wiring

_PATIENCE = 4.0  # cycles for the feedback to show that a write was its own
_RETRY = 1.0  # seconds between tries, where puts fail
_MOVED = "someone else moved it"


class Observer(Protocol):
    """Whom an account tells."""

    pulse: Pulse

    def fault(self, state: DitherState, pv: str, cause: str) -> None:
        """Dither must stop."""

    def doubt(self, doubt: Doubt) -> None:
        """An offset may remain, and the account no longer answers for it."""

    def overwritten(self, account: "Account", put: Put, value: float) -> None:
        """The feedback made its first write since this put landed."""


@dataclass
class _Stray:
    """A write that is booked as the feedback's for now, with the offsets that it found."""

    origin: Origin
    time: float
    vouchable: bool
    """Whether it is the feedback's if that wrote other setpoints along with it."""
    deadline: float
    offsets: tuple[float, float]


class Account:
    """The dither on one PV: a trim, or a setpoint that is shared with the feedback."""

    def __init__(
        self, pv: str, limit: float, wiring: Wiring, timeouts: Timeouts, observer: Observer
    ) -> None:
        self.pv, self.limit = pv, limit
        self.books = Books(wiring)
        self.cadence = Cadence(timeouts.feedback_period, observer.pulse)
        self.supply: Supply | None = None
        self.connected = self.valid = False
        self.put: Put | None = None
        self.written_at = -math.inf
        """When a put last landed."""
        self._timeouts, self._observer = timeouts, observer
        self._landed: Put | None = None
        self._stray: _Stray | None = None
        self._absence = Absence(-math.inf)
        self._unread_since: float | None = None
        self._blocked_since: float | None = None
        self._retry_at = -math.inf

    @property
    def exposed(self) -> bool:
        """Whether dither is on the PV, or may come to be."""
        return self.books.offset != 0 or self.put is not None or self._stray is not None

    def settled(self, now: float) -> bool:
        """Whether nothing is on the PV, and no race with the feedback can bring it back."""
        return not self.exposed and self._undoable(now) is None

    def as_doubt(self, cause: str) -> Doubt:
        """The least and the most that dither may have left, were nothing more to be heard."""
        books = self.books
        offsets = [0.0, books.offset, *(self._stray.offsets if self._stray else ())]
        if self.put is not None:
            offsets.append(self.put.value - books.base)
        if self._landed is not None and books.wiring == "accumulating":
            offsets.append(self._landed.before - books.base)
        return Doubt.spanning(self.pv, offsets, cause)

    # Writing

    def is_safe(self, now: float) -> bool:
        """Whether a put sent now keeps out of the feedback's way."""
        if self.books.wiring == "offset":
            return True
        # Only the last put is checked for a race, so the one before must be out of danger.
        unguarded = now - self.written_at >= GUARD * self._timeouts.feedback_period
        return (unguarded or self.books.wiring == "overwriting") and self.cadence.is_safe(now)

    def plan(self, wanted: float, amplitude: float, now: float) -> Put | None:
        """The put that brings the dither to `wanted`, within the limits. None if there is none."""
        if self.supply is None or not self._ready(now):
            return None
        value = self.books.with_dither(wanted, amplitude, self.limit, self.supply)
        if value is None:
            return self.plan_removal(now)
        if value != self.books.value and self.is_safe(now):
            self.put = Put(value, self.books.value, now, wanted)
        return self.put

    def plan_removal(self, now: float) -> Put | None:
        """The put that takes the dither off. None if there is none to make now."""
        value = self.books.without_dither(self.supply) if self.supply else None
        if value is None or not self._ready(now):
            self._blocked_since = None
            return None
        self._blocked_since = self._blocked_since or now
        if self._may_send(now):
            self.put = Put(value, self.books.value, now, removal=True)
        return self.put

    def send(self, put: Put, now: float) -> bool:
        """Call at the last moment. False if the put has been overtaken, and must not be sent."""
        if put is self.put and self.connected and not put.crossed and self._may_send(now):
            put.sent, self._blocked_since = now, None
            return True
        self.withdraw(put)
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
        busy = self.put is not None or self._stray is not None or self._unread_since is not None
        writable = self.supply is not None and self.supply.writable
        return self.connected and writable and not busy and now >= self._retry_at

    def _may_send(self, now: float) -> bool:
        return self.is_safe(now) or now - (self._blocked_since or now) > self._timeouts.removal

    # Observing

    def see(self, reading: Reading | None, now: float) -> None:
        """Take the next update of the PV, or None for a disconnection."""
        if reading is None:
            self._disconnect(now)
            return
        value, time = float(reading.value), self.cadence.time_of(reading)
        self.valid = reading.valid and math.isfinite(value)
        put = self.put if self.put is not None and self.put.sent is not None else None
        if put is not None and put.partial is not None:
            if value == put.partial[0].value:
                return
            self._written_by_other(*put.partial)
        if not self.connected:
            self._reconnect(reading, time, now)
        elif not math.isfinite(value) or not math.isfinite(self.books.value):
            if self.exposed:
                self._give_up(f"it was set to {value}", trip=True)
            self.books.rebase(value)
        elif put is not None and value == put.value:
            self._land(put, reading, time)
        elif value == self.books.value:
            return
        elif put is not None and self._looks_clamped(put, value, now):
            put.partial = reading, time
        else:
            self._written_by_other(reading, time)

    def expire(self, now: float) -> None:
        """Act on what should have happened by now."""
        put, stray, pulse = self.put, self._stray, self._observer.pulse
        waiting = put is not None and self.connected and not put.overdue
        if put and waiting and put.sent is not None and now - put.sent > self._timeouts.put:
            put.overdue = True
            cause = f"put not confirmed within {self._timeouts.put:g} s"
            self._observer.fault(DitherState.TRIP_PUT, self.pv, cause)
        if stray is None:
            return
        if stray.vouchable and pulse.accompanied(stray.time) and pulse.running(self.pv, stray.time):
            self._stray = None
        elif now > stray.deadline:
            self._give_up(_MOVED, trip=True)

    def _land(self, put: Put, echo: Reading, time: float) -> None:
        put.before, put.echo, put.in_time = self.books.value, echo, self.cadence.in_time(time)
        self.books.value, self.put, self.written_at = put.value, None, echo.arrival
        self._landed = None if put.disowned else put
        if put.disowned:
            self.books.rebase(put.value)
        elif self.supply is not None:
            self.books.round_off(self.supply)

    def _looks_clamped(self, put: Put, value: float, now: float) -> bool:
        between = min(put.before, put.value) < value < max(put.before, put.value)
        alone = self.books.wiring == "offset" or not self.cadence.driven(now)
        return between and alone and not put.crossed

    def _written_by_other(self, reading: Reading, time: float) -> None:
        books, value = self.books, float(reading.value)
        landed, self._landed = self._landed, None
        if self.put is not None:
            self.put.crossed, self.put.partial = True, None
        if books.wiring == "offset":
            if books.offset != 0 and value != books.base:
                self._give_up(_MOVED, trip=True)
            books.rebase(value)
            return

        change = value - books.value
        small = self.cadence.is_small(change, self.limit)
        # A feedback with a dead band writes seldom: where it has before, or against dither.
        against = abs(books.offset + change) < abs(books.offset)
        familiar = small and (self.cadence.last > -math.inf or against)
        origin = self.cadence.wrote(time, change, self.limit)
        self._observer.pulse.wrote(self.pv, time)
        if landed is not None and self._undid(landed, reading, small):
            books.value = books.overwritten = value
        elif origin is Origin.LONE and value == books.base:
            books.rebase(value)
        else:
            if self._stray is not None or not familiar:
                self._note_origin(origin, time, small, reading.arrival)
            self._follow(value)

    def _undid(self, landed: Put, write: Reading, small: bool) -> bool:
        """Judge the first write after a put. True if that is known to have undone it."""
        if landed.seconds_until(write) >= GUARD * self._timeouts.feedback_period:
            if small and landed.before == self.books.overwritten:
                self._observer.overwritten(self, landed, float(write.value))
        elif self.books.wiring == "accumulating":
            if write.value == landed.before:  # read before the put, and written back as it was
                return True
            cause = "a put raced with the feedback's write"
            self._observer.doubt(Doubt.spanning(self.pv, [landed.before - landed.value], cause))
        return False

    def _note_origin(self, origin: Origin, time: float, small: bool, now: float) -> None:
        stray, deadline = self._stray, now + _PATIENCE * self.cadence.cycle
        if stray is not None and stray.origin is Origin.LONE:
            # A second write in step shows that the first was the feedback starting.
            stray.deadline = deadline
            self._stray = None if origin is Origin.FEEDBACK else stray
        elif stray is None and self.books.offset != 0:
            erased = origin is Origin.JUMP and self.books.wiring == "overwriting"
            if origin is not Origin.FEEDBACK and not erased:
                vouchable = small or origin is Origin.JUMP
                self._stray = _Stray(origin, time, vouchable, deadline, (0.0, self.books.offset))

    def _follow(self, value: float) -> None:
        self.books.follow(value)
        railed = self.supply is not None and value in (self.supply.low, self.supply.high)
        if railed and self.books.offset != 0:
            self._give_up("the feedback drove it to its limit")

    def _undoable(self, now: float) -> Put | None:
        """The last put, while a write of the feedback that undoes it may be on its way."""
        recent = now - self.written_at < self._timeouts.feedback_period
        return self._landed if recent and self.books.wiring == "accumulating" else None

    # Reading back

    def verify(self, now: float) -> None:
        """Write nothing more until the PV has been read: a put to a frozen IOC lands late."""
        if self.books.wiring != "offset" and self.books.offset != 0 and self.connected:
            self._unread_since = self._unread_since or now

    @property
    def needs_reading(self) -> bool:
        """Whether the PV should be read back."""
        put = self.put
        unseen = put is not None and put.accepted is not None and (put.overdue or not put.accepted)
        return self.connected and (unseen or self._unread_since is not None)

    def read_back(self, put: Put | None, reading: Reading, now: float) -> None:
        """Take a value that was read after `put` was answered, once monitors have caught up."""
        if now - (self._unread_since or now) > self.cadence.cycle:
            self.cadence.listen(now)
        self._unread_since = None
        if put is None or put is not self.put or put.accepted is None or not self.connected:
            return
        if not put.crossed:
            self.see(reading, now)
        if put.partial is not None and put.accepted and not put.disowned:
            self.books.value = float(put.partial[0].value)
        elif put.partial is not None:
            self._written_by_other(*put.partial)
        if put is self.put:
            if put.crossed and put.accepted and not put.disowned:
                cause = "a put was accepted, and never seen"
                self._observer.doubt(Doubt.spanning(self.pv, [put.value - put.before], cause))
            self.put, self._retry_at = None, now + _RETRY

    # Losing touch

    def record(self, now: float) -> Entry | Doubt | None:
        """What the journal must hold for this PV."""
        if self._stray is not None:
            return self.as_doubt(_MOVED)
        books, put, landed = self.books, self.put, self._undoable(now)
        value, sent = books.value, None if put is None or put.disowned else put.value
        if sent is None and landed is not None and not landed.in_time:
            value, sent = landed.before, landed.value
        if (books.offset == 0 and sent is None) or not math.isfinite(books.base):
            return None
        absence = self._absence
        if self.connected:
            absence = Absence(now, self.cadence.stride if self.cadence.phased(now) else 0.0)
        return Entry(
            self.pv, books.wiring, value, books.base, sent, absence.stride, now - absence.since
        )

    def recall(self, entry: Entry, age: float, now: float) -> None:
        """Take over what an earlier run left, `age` seconds ago. Call before any update."""
        self.books.rebase(entry.base)
        self.books.wiring, self.books.value = entry.wiring, entry.value
        self._absence = Absence(now - age - entry.age, entry.stride)
        if entry.sent is not None:
            self.put = Put(entry.sent, entry.value, now, sent=now, accepted=True)

    def forget(self) -> None:
        """Answer no more for what is on the PV, nor for a put that may yet land."""
        self._stray = self._landed = None
        self.books.rebase(self.books.value)
        if self.put is not None and self.put.sent is not None:
            self.put.disowned = True
        if self.put is not None and not (self.put.unanswered or self.connected):
            self.put = None

    def _disconnect(self, now: float) -> None:
        if not self.connected:
            return
        if self._stray is not None:
            self._give_up(_MOVED)
        if self.put is not None:
            self.put.partial = None
        if self.put is None or self.put.sent is None:
            self.put = None
            if landed := self._undoable(now):
                self.books.value = landed.before
                self.put = Put(landed.value, landed.before, now, sent=now, accepted=True)
        self._landed = self._unread_since = None
        self.connected = self.valid = False
        self._absence = Absence(now)

    def _reconnect(self, reading: Reading, time: float, now: float) -> None:
        self.connected = True
        self.cadence.listen(now)
        value, put = float(reading.value), self.put
        booked = None if put is None or put.disowned else put.value
        outcome, cause = fate(
            self.books, booked, reading, self._absence, self.limit, self._timeouts
        )
        if outcome is Fate.LANDED and put is not None:
            self._land(put, reading, time)
        elif outcome is Fate.CARRIED:
            self._follow(value)
        elif outcome is not Fate.UNCHANGED:
            if outcome is Fate.UNKNOWN:
                self._give_up(cause)
            elif outcome is Fate.PROBABLY_ERASED:
                doubt, deadline = self.as_doubt(cause), now + _PATIENCE * self.cadence.cycle
                self._stray = _Stray(Origin.LONE, time, False, deadline, (doubt.low, doubt.high))
            self.books.rebase(value)
        if put is not None and (not put.unanswered or value == put.value):
            self.put = None

    def _give_up(self, cause: str, trip: bool = False) -> None:
        self._observer.doubt(self.as_doubt(cause))
        self.forget()
        if trip:
            self._observer.fault(DitherState.TRIP_FEEDBACK, self.pv, cause)
