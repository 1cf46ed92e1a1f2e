"""Decides when dither runs, steps, pauses and trips. It plans puts, and others send them."""

import logging
import math
from collections.abc import Callable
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
from liveorm.errors import InputError
from liveorm.readings import Reading
from liveorm.states import DitherState

log = logging.getLogger(__name__)

Batch = list[tuple[Account, Put]]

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
        self.timeouts = Timeouts(
            feedback_period=timing.feedback_period or timing.period,
            put=(section and section.put_timeout) or max(timing.period, 0.5),
            max_age=section.journal_max_age if section else 0.0,
        )
        self.wiring = section.wiring if section else "offset"
        self.dry_run = section is not None and section.dry_run
        self.ledger = Ledger(config, self.timeouts, offsets, self.trip, self._landed)
        self.sizing = Sizing(settings, self.wiring, section and section.seed)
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
        self._trip: tuple[DitherState, str] | None = None
        self._hold: tuple[DitherState, str] | None = None
        self._note = ""
        self._stepped_at = self._ticked_at = self._expired_at = -math.inf
        self._due_since: float | None = None
        self._removing_since: float | None = None
        self._step: Batch = []
        self._step_planned_at = now
        self._sharing = Sharing(self.ledger, self.wiring, timing)

    # The operator

    def enable(self) -> None:
        """Switch dither on, which also clears a trip."""
        if not self._configured:
            raise InputError("the configuration has no [dither] section")
        if not self.enabled:
            log.info("Dither enabled")
            self.enabled, self._trip, self._due_since = True, None, None
            self._hold = DitherState.WAITING, "starting"
            self._sharing = Sharing(self.ledger, self.wiring, self._timing)
            self.wake()

    def disable(self) -> None:
        """Switch dither off, and have it taken off."""
        if self.enabled:
            log.info("Dither disabled")
        self.enabled = False
        self.wake()

    def clear(self) -> None:
        """Clear a trip. Dither stays off."""
        self._trip = None

    def trip(self, state: DitherState, reason: str) -> None:
        """Stop until an operator says otherwise. The first cause stands."""
        if state is DitherState.TRIP_PUT:
            for account in self.ledger.accounts:
                account.verify(self._ticked_at)
        if self.enabled:
            log.error("Dither tripped: %s", reason)
            self.enabled, self._trip = False, (state, reason)
            self.wake()

    # What it tells

    @property
    def stepping(self) -> bool:
        """Whether dither is meant to be on the correctors."""
        return self.enabled and self._hold is None

    @property
    def landing(self) -> bool:
        """Whether puts of the last step are still to be confirmed."""
        return bool(self._step)

    def stuck(self, now: float) -> bool:
        """Whether dither should be off by now, and is not."""
        allowed = self.timeouts.put + 5 * self.timeouts.feedback_period
        return self._removing_since is not None and now - self._removing_since > allowed

    def state(self) -> tuple[DitherState, str]:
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
        for corrector in self.ledger.correctors:
            account = corrector.account
            if corrector.judge(enabled[corrector.column], account.pv in self.ledger.doubts):
                peaks[corrector.column] = share * account.limit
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
        if self._due_since is None and arrival >= self._stepped_at + self._timing.settle:
            self._due_since = arrival
            self.wake()

    def _permits_changed(self) -> None:
        if self.permits.refused:
            self.trip(DitherState.TRIP_PERMIT, f"permit {self.permits.lost}")
        self.wake()

    def _landed(self, echo: Reading) -> None:
        self._stepped_at, self._due_since = echo.arrival, None
        while self._step and self._step[-1][0].put is not self._step[-1][1]:
            self._step.pop()
            if not self._step:
                self.late += echo.arrival - self._step_planned_at > self._timing.period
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
            self.ledger.expire(now)
        self._hold = self._reason_to_hold(now) if self.enabled else None
        batch = self._plan_step(now) if self.stepping else []
        if self.stepping:
            self._removing_since = None
            return batch
        return self._plan_removal(now)

    def send(self, account: Account, put: Put, now: float) -> bool:
        """Call at the last moment. False if the put must not be sent after all."""
        permitted = self.stepping and not (self.permits.lost or self.permits.withheld)
        if self.dry_run or not (permitted or put.removal):
            account.withdraw(put)
        self.ledger.changed = True
        return account.send(put, now)

    def _reason_to_hold(self, now: float) -> tuple[DitherState, str] | None:
        lost, withheld = self.permits.lost, self.permits.withheld
        stale = "" if withheld else self._beam.stale(now)
        if not (lost or stale):
            self._patient_until = -math.inf
        elif now < self._patient_until and not self.permits.refused:
            return DitherState.WAITING, stale or f"permit {lost}"
        elif lost:
            self.trip(DitherState.TRIP_PERMIT, f"permit {lost}")
        else:
            self.trip(DitherState.TRIP_STALE, stale)
        if self.paused:
            return DitherState.PAUSED, ""
        if withheld:
            return DitherState.PAUSED_PERMIT, withheld
        if self.at_target:
            return DitherState.AT_TARGET, "it returns when the error bars grow"
        if not self.settings.amplitude > 0:
            return DitherState.WAITING, "the amplitude is 0"
        if self._hold is not None:
            for account in self.ledger.accounts:
                account.rewire(self.wiring)
            if any(account.exposed and account.connected for account in self.ledger.accounts):
                return DitherState.WAITING, "earlier dither is being taken off"
            peaks = self.survey()
            if not peaks.any():
                return DitherState.WAITING, "no corrector is fit for it: see DITHER:SKIPPED:LIST"
            if not self.sizing.ready(peaks):
                return DitherState.WAITING, "the pattern is being prepared"
        return None

    def _plan_step(self, now: float) -> Batch:
        if self._due_since is None or any(account.put for account in self.ledger.accounts):
            return []
        if not self._feedback_allows(now, self._due_since):
            return []
        peaks = self.survey()
        if not (peaks.any() and self.sizing.ready(peaks)):
            self._hold = DitherState.WAITING, "the pattern is being prepared"
            return []
        wanted = self.sizing.draw()
        self.steps += 1
        self._stepped_at = self._step_planned_at = now
        self._due_since = None
        if self.dry_run:
            largest = max(self.ledger.correctors, key=lambda c: abs(wanted[c.column]))
            self._note = f"would offset {largest.name} by {wanted[largest.column]:+.4g}"
            return []
        batch = [
            (corrector.account, put)
            for corrector in self.ledger.correctors
            if (
                put := corrector.account.plan(
                    wanted[corrector.column], peaks[corrector.column], now
                )
            )
        ]
        self._step = list(batch)
        return batch

    def _plan_removal(self, now: float) -> Batch:
        self._due_since, self._step = None, []
        exposed = [account for account in self.ledger.accounts if account.exposed]
        if not exposed:
            self._removing_since = None
        elif self._removing_since is None:
            self._removing_since = now
        return [(account, put) for account in exposed if (put := account.plan_removal(now))]

    def _feedback_allows(self, now: float, due_since: float) -> bool:
        if self.wiring == "offset":
            return True
        sharing = self._sharing
        moment = sharing.is_the_moment(now, due_since, self._step_planned_at)
        if moment or now - due_since > 2 * self.timeouts.feedback_period:
            fault = sharing.wrong_pace(now, due_since) or (moment and sharing.wrong_kind())
            if fault:
                self.trip(DitherState.TRIP_FEEDBACK, fault)
        return moment and self.enabled
