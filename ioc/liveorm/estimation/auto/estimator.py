"""The default estimator: right with dither whatever the noise, and careful without it.

A block of pairs is screened, and then goes to `Dithered` or to `Passive`. The two never share
their sums, so data without dither cannot spoil what dither has taught.
"""

from dataclasses import dataclass, replace

import numpy as np

from liveorm.arrays import Floats
from liveorm.estimation.auto.dither_orbit import RecentDither
from liveorm.estimation.auto.dithered import Dithered
from liveorm.estimation.auto.identification import SLIGHT, distance
from liveorm.estimation.auto.passive import Passive
from liveorm.estimation.auto.screening import Screen
from liveorm.estimation.auto.verdict import Judge
from liveorm.estimation.blocks import Block
from liveorm.estimation.dynamics import Lag
from liveorm.estimation.estimate import Dynamics, Estimate, Settings, Trust
from liveorm.estimation.filters import single
from liveorm.estimation.prior import Prior
from liveorm.estimation.streaming import StreamingEstimator

_LONGEST = 512
_WORTH_KEEPING = 2000


@dataclass(frozen=True)
class Learned:
    prior: Prior
    lag: Lag
    screen: Screen
    recent: RecentDither
    dithered: Dithered | None = None
    passive: Passive | None = None
    dithering: bool = False
    """In the latest block."""
    unproven_change: bool = False
    """Whether passive data have shown a change since the latest dither."""
    samples: int = 0
    changes: int = 0


class AutoEstimator(StreamingEstimator[Learned]):
    """`method = "auto"`."""

    method = "auto"

    def __init__(self, reference: Floats, settings: Settings) -> None:
        super().__init__(reference, settings, _LONGEST)
        n, m = self._reference.shape
        self._learned = Learned(
            Prior.stated(self._reference, settings),
            Lag.start(settings.dynamics or Dynamics(), m),
            Screen.start(n),
            RecentDither.start(m),
        )

    def _block_length(self, dithering: bool) -> int:
        # Long blocks are fast. Short ones let decisions be taken soon, which matters at first.
        learner = self._learned.dithered if dithering else self._learned.passive
        longest = min(max(64, 4 * self._reference.shape[1]), _LONGEST) if dithering else _LONGEST
        return min(max(learner.samples // 2 if learner else 0, longest // 4), longest)

    def _absorb(self, learned: Learned, block: Block) -> Learned:
        retention, dithering = self._retention(len(block)), block.dithered
        lag, correctors, known = learned.lag.apply(block.corrector_change, block.follows)
        prior = learned.prior.informed(self._settings, block.corrector_change, block.orbit_change)
        dithered, passive = learned.dithered, learned.passive
        if prior is not learned.prior:
            dithered = dithered and replace(dithered, anchor=dithered.anchor.under(prior))
            passive = passive and replace(passive, anchor=passive.anchor.under(prior))

        # The block after dither holds the end of the orbit's answer to it.
        if dithering or learned.dithering:
            dithered, dither = (dithered or Dithered.start(prior, lag.dynamics)).as_felt(block)
            screen, screened = learned.screen.apply(
                dithered.anchor, single(block.orbit_change), single(correctors), dither, known
            )
            dithered = dithered.absorb(block, dither, screened, prior, retention)
            # Passive sums are large, and worth keeping only while they may be the better ones.
            passive = None if dithered.good or not (passive and passive.sound) else passive
        else:
            passive = passive or Passive.start(replace(prior, centre=_best(dithered, prior)))
            screen, screened = learned.screen.apply(
                passive.anchor, block.orbit_change, correctors, None, known
            )
            passive = passive.absorb(block.follows, screened, retention)
            dithered = dithered and dithered.idle(retention)

        return replace(
            learned,
            prior=prior,
            lag=lag,
            screen=screen,
            recent=learned.recent.observe(block, screened.steps),
            dithered=dithered,
            passive=passive,
            dithering=dithering,
            samples=learned.samples + len(block),
        )

    def _review(self, learned: Learned) -> Learned:
        if learned.dithered is not None:
            learned = self._review_dithered(learned, learned.dithered)
        if learned.passive is not None and not learned.dithering:
            learned = self._review_passive(learned, learned.passive)
        return learned

    def _review_dithered(self, learned: Learned, dithered: Dithered) -> Learned:
        prior, dynamics = learned.prior, learned.lag.dynamics
        if dithered.changed:
            # A change that passive data showed first is the same one.
            settled = dithered.steps > _WORTH_KEEPING and dithered.fit.answered
            new = (dithered.good or settled) and not learned.unproven_change
            learned = replace(learned, changes=learned.changes + new, unproven_change=False)
            # One row alone is slower to learn again than the whole, so it must be worth it.
            rows = dithered.watch.lone_rows(dithered.gains.rows)
            if rows is not None and dithered.steps > _WORTH_KEEPING:
                return replace(learned, dithered=dithered.without(rows, prior), passive=None)
            return _restarted(learned, dithered, dynamics)
        due = dithered.due(self.memory) or (learned.unproven_change and learned.dithering)
        if not due or (posterior := dithered.solve(prior)) is None:
            return learned

        before, dithered = dithered, dithered.anchored(posterior.solution, prior)
        if self._settings.dynamics is None:
            echo = dithered.probes.echo
            delay = None if echo is None else echo.delay(dynamics.delay)
            better = dithered.fit.better if delay is None else Dynamics(delay)
            if better is not None:
                if better.delay != dynamics.delay or distance(dynamics, better) > SLIGHT:
                    return _restarted(learned, before, better)
                dithered = dithered.refined(better)
                learned = replace(learned, lag=replace(learned.lag, dynamics=better))
        trust = self._judge(learned).dithered(dithered, posterior.solution).trust
        good = trust is Trust.GOOD or (dithered.good and not dithered.fit.failed)
        # As many new data as old have had their chance to confirm a change, and did not.
        unproven = learned.unproven_change and not before.due(self.memory)
        return replace(learned, dithered=replace(dithered, good=good), unproven_change=unproven)

    def _review_passive(self, learned: Learned, passive: Passive) -> Learned:
        if passive.upset and passive.passed is not None:
            prior = replace(
                learned.prior, centre=passive.centre if passive.held is None else passive.held
            )
            return replace(learned, passive=Passive.start(prior, passive.before or passive.passed))
        if not passive.due(self.memory):
            return learned
        passive = passive.refitted(learned.prior)
        if passive.differs():
            unproven = learned.dithered is not None and learned.dithered.good
            learned = replace(learned, changes=learned.changes + 1, unproven_change=unproven)
            passive = replace(passive, before=None)
        return replace(learned, passive=passive)

    def _judge(self, learned: Learned) -> Judge:
        return Judge(
            learned.prior,
            learned.screen.status,
            dynamics_given=self._settings.dynamics is not None,
            dithering=learned.dithering,
            changed=learned.changes > 0,
            unproven_change=learned.unproven_change,
        )

    def _solve(self, learned: Learned) -> Estimate:
        dithered, dynamics = learned.dithered, learned.lag.dynamics
        verdict = self._judge(learned).both(dithered, learned.passive)
        solution, proven = verdict.solution, verdict.proven
        shown = learned.passive if verdict.passive or dithered is None else dithered
        closed_loop = dithered.probes.timing.closed_loop(dynamics) if dithered else np.ones(1)
        return Estimate(
            response=solution.response.copy(),
            sigma=solution.sigma.copy(),
            reference=self._reference,
            prior_sigma=solution.prior_sigma(learned.prior),
            samples=learned.samples,
            trust=verdict.trust,
            message=verdict.message,
            noise=np.sqrt(np.where(np.isnan(solution.noise), learned.screen.level, solution.noise)),
            bpm_status=learned.screen.status.copy(),
            dynamics=dynamics,
            dithered_samples=learned.recent.samples,
            dither_orbit=learned.recent.orbit(solution.response, closed_loop),
            rejected=learned.screen.rejected,
            changes=learned.changes,
            proven=np.zeros(solution.sigma.shape[1], bool) if proven is None else proven,
            centre=(shown.centre if shown else learned.prior.centre).copy(),
            whitening=dithered.probes.whitening.taps.copy() if dithered else None,
        )


def _best(dithered: Dithered | None, prior: Prior) -> Floats:
    """(n, m) the latest matrix that was proven, or else the reference."""
    if dithered is None:
        return prior.centre
    if not dithered.good or dithered.tally is None:
        return dithered.centre
    columns = dithered.tally.moments.dithered
    return np.where(columns, dithered.anchor.solution.response, dithered.centre)


def _restarted(learned: Learned, dithered: Dithered, dynamics: Dynamics) -> Learned:
    """Forget the sums, which stand for another matrix or other dynamics."""
    centre = _best(dithered, learned.prior)
    n, m = centre.shape
    return replace(
        learned,
        lag=learned.lag if dynamics == learned.lag.dynamics else Lag.start(dynamics, m),
        dithered=Dithered.start(replace(learned.prior, centre=centre), dynamics),
        passive=None,
        screen=replace(learned.screen, level=np.full(n, np.nan)),
    )
