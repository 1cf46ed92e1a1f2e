"""Sharing setpoints with a feedback: when to step, and whether it behaves as configured."""

import statistics

from liveorm.config.sections import Timing
from liveorm.dither.account import Account
from liveorm.dither.cadence import LONGEST, SHORTEST, WINDOW
from liveorm.dither.ledger import Ledger
from liveorm.dither.step import Step
from liveorm.dither.survival import Survival
from liveorm.files.journal import Doubt
from liveorm.states import Wiring


class Sharing:
    """Watches the feedback's writes to all setpoints. With trims it has nothing to do."""

    def __init__(self, ledger: Ledger, wiring: Wiring, timing: Timing) -> None:
        self._ledger, self._wiring, self._timing = ledger, wiring, timing
        self._period = timing.feedback_period or timing.period
        self._latency = min(timing.period / 4, 0.25)
        """From an orbit reading until the feedback has written."""
        self._confirmed = False

    def is_the_moment(self, step: Step, now: float, account: Account) -> bool:
        """Whether this account should take its part of the step now."""
        if self._wiring == "offset":
            return True
        if now - account.written_at < self._period / 2 or not account.is_safe(now):
            return False
        if account.cadence.phased(now):
            return True
        # The feedback leaves it alone, for now. It goes with the others, or after the moment at
        # which a feedback that starts would write.
        silence = now - self._ledger.pulse.last
        if silence < WINDOW * self._period or step.began <= now:
            return True
        wait = self._period if silence < 1.5 * self._period else self._courtesy()
        return now - step.drawn >= wait

    def note(self, step: Step) -> None:
        """Learn from a finished step how long after a reading the feedback writes."""
        latency = self._ledger.pulse.last - step.drawn
        if 0 < latency < self._timing.period:
            self._latency = latency + 0.15 * self._timing.period

    def wrong_pace(self, now: float, waiting_since: float) -> str:
        """How the feedback's pace is not as configured. Empty if it is."""
        if self._wiring == "offset":
            return ""
        intervals = [
            (min(cadence.intervals), statistics.median(cadence.intervals))
            for cadence in (account.cadence for account in self._ledger.accounts)
            if len(cadence.intervals) >= 5 and cadence.phased(now)
        ] or [(self._period, self._period)]
        shortest, its_median = min(intervals)
        usual = statistics.median(median for _, median in intervals)
        # Long intervals may also be those of a feedback that often changes nothing. They then vary,
        # or other setpoints are written in between.
        slow = shortest > max(LONGEST * self._period, 0.9 * its_median)
        slow = slow and not any(SHORTEST < gap < LONGEST for gap in self._ledger.pulse.gaps())
        if slow or usual < SHORTEST * self._period:
            return (
                f"the feedback writes every {usual:.3g} s, not every {self._period:g} s; "
                "set timing.feedback_period"
            )
        if now - waiting_since > max(20 * self._period, 5.0):
            return "the feedback's writes leave no safe moment; check timing.feedback_period"
        return ""

    def wrong_kind(self) -> str:
        """Call once a step. If the feedback is of the other kind, rebook the ledger and say so."""
        found = self._ledger.survival.verdict()
        if found is None or found == self._wiring:
            self._confirmed |= found is not None
            return ""
        if self._confirmed:
            self._ledger.doubt_all("the feedback changed its kind while dither was on")
        self._ledger.rewire(found)
        self._ledger.survival, self._confirmed = Survival(), False
        return f'the feedback behaves as "{found}", but dither.wiring is "{self._wiring}"'

    def stop(self) -> None:
        """Report steps that count as erased, if the feedback seems to have kept them after all."""
        if self._confirmed or not self._ledger.survival.seems_to_accumulate():
            return
        for account in self._ledger.accounts:
            books = account.books
            kept = [books.overwritten - books.accumulated, books.value - books.accumulated]
            if books.wiring == "overwriting" and max(map(abs, kept)) > 1e-6 * account.limit:
                cause = 'the feedback seems to accumulate, but dither.wiring is "overwriting"'
                self._ledger.doubt(Doubt.spanning(account.pv, kept, cause))
                books.accumulated = books.overwritten

    def _courtesy(self) -> float:
        """The feedback's latency, but not so long that the next reading would be unsettled."""
        return min(self._latency, abs(0.9 * self._timing.period - self._timing.settle))
