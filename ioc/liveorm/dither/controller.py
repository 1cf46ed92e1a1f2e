"""Decides when dither runs, steps, pauses and trips. It plans puts, and others send them."""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.config import Config
from liveorm.config.sources import Permit
from liveorm.dither.account import Account
from liveorm.dither.ledger import Ledger
from liveorm.dither.permits import Permits
from liveorm.dither.put import Put, Timeouts
from liveorm.dither.sharing import Sharing
from liveorm.dither.sizing import DitherSettings, Sizing
from liveorm.dither.step import Batch, Step
from liveorm.errors import InputError
from liveorm.readings import Reading
from liveorm.states import DitherState

log = logging.getLogger(__name__)

Hold = tuple[DitherState, str]
"""A state in which there is no dither, and the detail."""

_START_UP = 10.0  # seconds in which inputs that have yet to connect make dither wait, not trip


class Beam(Protocol):
    """What dither needs to know of the inputs."""

    @property
    def orbit(self) -> Floats: ...
    @property
    def corrector_enabled(self) -> Bools: ...
    def stale(self, now: float) -> str: ...


class Controller:
    """The dither of one IOC. Every `now` is on the clock of `Reading.arrival`."""

    def __init__(
        self, config: Config, settings: DitherSettings, offsets: Floats, beam: Beam, now: float
    ) -> None:
        section, timing = config.dither, config.timing
        self.settings = settings
        self.timeouts = Timeouts.of(config)
        self.wiring = section.wiring if section else "offset"
        self.dry_run = section is not None and section.dry_run
        self.ledger = Ledger(config, self.timeouts, offsets, self.trip, self._landed)
        self.sizing = Sizing(settings, self.wiring, section.seed if section else None)
        permits = list(section.permits) if section else []
        if section and timing.gate:
            permits.append(Permit(**timing.gate.model_dump(), transient=True))
        self.permits = Permits(permits, self._permits_changed)
        self.handlers = self.ledger.handlers + self.permits.handlers
        self.wake: Callable[[], None] = lambda: None
        """Called when `tick` has something to do."""
        self.enabled = self.paused = self.at_target = False
        self.steps = self.late = 0

        self._beam, self._timing, self._configured = beam, timing, section is not None
        self._max_orbit = np.repeat(
            [group.max_orbit or math.inf for group in config.bpms], [g.size for g in config.bpms]
        )
        self._bpm_names = config.bpm_devices.names or ()
        self._columns = len(offsets)
        self._patient_until = now + _START_UP
        self._trip: Hold | None = None
        self._hold: Hold | None = None
        self._note = ""
        self._stepped_at = self._ticked_at = self._expired_at = -math.inf
        self._due = False
        self._step: Step | None = None
        self._sharing = Sharing(self.ledger, self.wiring, timing)

    # The operator

    def enable(self) -> None:
        """Switch dither on, which also clears a trip."""
        if not self._configured:
            raise InputError("the configuration has no [dither] section")
        if not self.enabled:
            log.info("Dither enabled")
            self.enabled, self._trip = True, None
            self._hold = DitherState.WAITING, "starting"
            self.wake()

    def disable(self) -> None:
        """Switch dither off, and have it taken off."""
        if self.enabled:
            log.info("Dither disabled")
            self._stop()

    def clear_trip(self) -> None:
        """Clear a trip. Dither stays off."""
        self._trip = None

    def trip(self, state: DitherState, reason: str) -> None:
        """Stop until an operator says otherwise. The first cause stands."""
        if state is DitherState.TRIP_PUT:
            for account in self.ledger.accounts:
                account.verify(self._ticked_at)
        if self.enabled:
            log.error("Dither tripped: %s", reason)
            self._trip = state, reason
            self._stop()

    def _stop(self) -> None:
        self.enabled = False
        self._sharing.stop()
        self.wake()

    # What it tells

    @property
    def stepping(self) -> bool:
        """Whether dither is meant to be on the correctors."""
        return self.enabled and self._hold is None

    @property
    def landing(self) -> bool:
        """Whether puts of the last step are still to be confirmed."""
        return self._step is not None and self._step.landing

    def state(self) -> Hold:
        """`DITHER:STATE`, and the detail."""
        if self._trip is not None:
            return self._trip
        if self.stepping:
            return (DitherState.DRY_RUN if self.dry_run else DitherState.RUNNING), self._note
        if any(account.exposed for account in self.ledger.accounts):
            return DitherState.RESTORING, self._hold[1] if self.enabled and self._hold else ""
        if self.enabled and self._hold is not None:
            return self._hold
        return (DitherState.OFF if self._configured else DitherState.NOT_CONFIGURED), ""

    def survey(self) -> Floats:
        """Judge each corrector. (m,) the peak offset for each, which is 0 if it is left out."""
        peaks, enabled = np.zeros(self._columns), self._beam.corrector_enabled.tolist()
        share = min(self.settings.amplitude, 1.0) if self.settings.amplitude > 0 else 0.0
        doubts = self.ledger.doubts
        for corrector in self.ledger.correctors:
            account, column = corrector.account, corrector.column
            if corrector.judge(enabled[column], account.pv in doubts, share * account.limit):
                peaks[column] = share * account.limit
        return peaks

    # Events

    def on_reading(self, arrival: float) -> None:
        """An orbit reading is complete, whose first value came at this time."""
        if not self.stepping:
            return
        if np.isfinite(self._max_orbit).any():
            orbit = self._beam.orbit
            if len(beyond := np.flatnonzero(np.abs(orbit) > self._max_orbit)):
                row = beyond[0]
                excess = f"reads {orbit[row]:.4g}, beyond max_orbit {self._max_orbit[row]:g}"
                self.trip(DitherState.TRIP_ORBIT, f"{self._bpm_names[row]} {excess}")
                return
        if not self._due and arrival >= self._stepped_at + self._timing.settle:
            self._due = True
            self.wake()

    def _permits_changed(self) -> None:
        if self.permits.refused:
            self.trip(DitherState.TRIP_PERMIT, f"permit {self.permits.lost}")
        self.wake()

    def _landed(self, echo: Reading) -> None:
        self._stepped_at, self._due = echo.arrival, False
        if not self.landing:
            self.wake()

    # Planning

    def tick(self, now: float) -> Batch:
        """The puts to journal and then send. Call it on `wake`, and many times a period."""
        cycle = self.timeouts.feedback_period
        # After a stall, updates may still be queued, and the accounts behind the times.
        stalled = self.wiring != "offset" and self._ticked_at < now - max(cycle, 0.5)
        self._ticked_at = now
        if stalled:
            return []
        if now - self._expired_at > min(cycle / 4, 0.05):
            self._expired_at = now
            self.ledger.expire(now, self.stepping)
        if self.enabled:
            waiting = self._check_inputs(now)
            self._hold = waiting or self._reason_to_pause() or self._reason_to_wait()
        batch = self._plan_step(now) if self.stepping else []
        if self.stepping:
            return batch
        self._due, self._step = False, None
        exposed = [account for account in self.ledger.accounts if account.exposed]
        return [(account, put) for account in exposed if (put := account.plan_removal(now))]

    def send(self, account: Account, put: Put, now: float) -> bool:
        """Call at the last moment. False if the put must not be sent after all."""
        permitted = self.stepping and not (self.permits.lost or self.permits.withheld)
        if self.dry_run or not (permitted or put.removal):
            account.withdraw(put)
        self.ledger.changed = True
        return account.send(put, now)

    def _check_inputs(self, now: float) -> Hold | None:
        """Trip on a lost permit or stale input, unless those are still connecting."""
        lost = self.permits.lost
        stale = "" if self.permits.withheld else self._beam.stale(now)
        if not (lost or stale):
            self._patient_until = -math.inf
            return None
        reason = f"permit {lost}" if lost else stale
        if now >= self._patient_until or self.permits.refused:
            self.trip(DitherState.TRIP_PERMIT if lost else DitherState.TRIP_STALE, reason)
        return DitherState.WAITING, reason

    def _reason_to_pause(self) -> Hold | None:
        if self.paused:
            return DitherState.PAUSED, ""
        if self.permits.withheld:
            return DitherState.PAUSED_PERMIT, self.permits.withheld
        if self.at_target:
            return DitherState.AT_TARGET, "it returns when the error bars grow"
        if not self.settings.amplitude > 0:
            return DitherState.WAITING, "the amplitude is 0"
        return None

    def _reason_to_wait(self) -> Hold | None:
        """Before the first step: for earlier dither to be off, and for a pattern."""
        if self._hold is None:
            return None
        if any(account.exposed and account.connected for account in self.ledger.accounts):
            return DitherState.WAITING, "earlier dither is being taken off"
        for account in self.ledger.accounts:
            # It was booked for another wiring: by an earlier run, or for the kind that was found.
            if account.books.wiring != self.wiring and not account.exposed:
                account.books.wiring = self.wiring
                account.forget()
        return self._without_pattern(self.survey())

    def _without_pattern(self, peaks: Floats) -> Hold | None:
        if not peaks.any():
            return DitherState.WAITING, "no corrector is fit for it: see DITHER:SKIPPED:LIST"
        if not self.sizing.ready(peaks):
            return DitherState.WAITING, "the pattern is being prepared"
        return None

    def _plan_step(self, now: float) -> Batch:
        if self._step is not None and self._step.finished:
            self.steps += 1
            self.late += self._step.late(self._timing.period)
            self._sharing.note(self._step)
            self._step = None
        if self._step is None and self._due:
            self._step = self._draw(now)
        step, cycle = self._step, self.timeouts.feedback_period
        if step is None:
            return []
        if now - step.drawn > 3 * cycle and step.began > now:
            self._trip_on(self._sharing.wrong_pace(now, step.drawn))
        moment = partial(self._sharing.is_the_moment, step, now)
        return step.plan(now, moment, cycle) if self.enabled else []

    def _draw(self, now: float) -> Step | None:
        self._trip_on(self._sharing.wrong_pace(now, now) or self._sharing.wrong_kind())
        peaks = self.survey()
        self._hold = self._without_pattern(peaks)
        if not self.stepping:
            return None
        self._stepped_at, self._due = now, False
        wanted, allowed = self.sizing.draw().tolist(), peaks.tolist()
        correctors = self.ledger.correctors
        if self.dry_run:
            largest = max(correctors, key=lambda corrector: abs(wanted[corrector.column]))
            self._note = f"would offset {largest.name} by {wanted[largest.column]:+.4g}"
            correctors = []
        return Step(((c.account, wanted[c.column], allowed[c.column]) for c in correctors), now)

    def _trip_on(self, feedback_fault: str) -> None:
        if feedback_fault:
            self.trip(DitherState.TRIP_FEEDBACK, feedback_fault)
