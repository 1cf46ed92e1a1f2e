"""Sharing setpoints with a feedback: when to step, and whether it behaves as configured."""

import statistics

from liveorm.config.sections import Timing
from liveorm.dither.cadence import SLOWEST
from liveorm.dither.ledger import Ledger
from liveorm.dither.survival import Survival
from liveorm.states import Wiring

_BURST = 0.2  # cycles to wait for the rest of the feedback's writes after its first


class Sharing:
    """Watches the feedback's writes to all setpoints, from one enabling of dither on."""

    def __init__(self, ledger: Ledger, wiring: Wiring, timing: Timing) -> None:
        self._ledger, self._wiring = ledger, wiring
        self._period = timing.feedback_period or timing.period
        # A feedback that starts writes just after a reading, so a step lets that moment pass.
        self._courtesy = min(timing.period / 4, 0.25, abs(0.9 * timing.period - timing.settle))
        self._burst_since: float | None = None
        self._confirmed = False
        ledger.survival = Survival()

    def is_the_moment(self, now: float, due_since: float, last_step: float) -> bool:
        """Whether to step now: just after the feedback has written, if it is at work."""
        clear = [
            account.cadence.last > last_step and account.clear(now)
            for account in self._ledger.accounts
            if account.cadence.driven(now)
        ]
        if not any(clear):
            self._burst_since = None
            return not clear and now - due_since >= self._courtesy
        self._burst_since = self._burst_since or now
        if all(clear) or now - self._burst_since > _BURST * self._period:
            self._burst_since = None
            return True
        return False

    def wrong_pace(self, now: float, due_since: float) -> str:
        """How the feedback's pace is not as configured. Empty if it is."""
        cycles = [
            cadence.measured
            for cadence in (account.cadence for account in self._ledger.accounts)
            if cadence.measured and now - cadence.last < 2 * cadence.measured
        ] or [self._period]
        usual, shortest = statistics.median(cycles), min(cycles)
        if usual < self._period / 2 or shortest > SLOWEST * self._period:
            return (
                f"the feedback writes every {usual:.3g} s, not every {self._period:g} s; "
                "set timing.feedback_period"
            )
        if now - due_since > max(20 * self._period, 5.0):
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
        return f'the feedback behaves as "{found}", but dither.wiring is "{self._wiring}"'
