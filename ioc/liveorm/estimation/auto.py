"""The default estimator: right with dither whatever the noise, and careful without it.

A block of pairs is screened, and then goes to `Dithered` or to `Passive`. The two never share
their sums, so data without dither cannot spoil what dither has taught.
"""

from dataclasses import dataclass, replace

import numpy as np

from liveorm.arrays import Floats, rms
from liveorm.estimation.blocks import Block, all_finite
from liveorm.estimation.dithered import Dithered
from liveorm.estimation.dynamics import Lag
from liveorm.estimation.estimate import BpmStatus, Dynamics, Estimate, Settings, Trust
from liveorm.estimation.filters import convolve, latest
from liveorm.estimation.identification import LAGS, distance
from liveorm.estimation.passive import Passive
from liveorm.estimation.posterior import Anchor, Posterior, Solution
from liveorm.estimation.prior import Prior
from liveorm.estimation.screening import Leeway, Screen
from liveorm.estimation.streaming import StreamingEstimator
from liveorm.estimation.verdict import TOO_FEW, Verdict, judge_dithered, judge_passive

_LONGEST = 512
_OFFSETS_KEPT = 256


@dataclass(frozen=True)
class Learned:
    prior: Prior
    lag: Lag
    screen: Screen
    offsets: Floats
    """The latest dither offsets, a row for each pair."""
    dithered: Dithered | None = None
    passive: Passive | None = None
    dithering: bool = False
    """In the latest block."""
    unproven_change: bool = False
    """Whether passive data have shown a change since the latest dither."""
    samples: int = 0
    dithered_samples: int = 0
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
            np.zeros((0, m)),
        )

    def _block_length(self, dithering: bool) -> int:
        # Long blocks are fast. Short ones let decisions be taken soon, which matters at first.
        learned = self._learned
        if dithering:
            longest = min(max(64, 4 * self._reference.shape[1]), _LONGEST)
            done = learned.dithered.samples if learned.dithered else 0
        else:
            longest, done = _LONGEST, learned.passive.samples if learned.passive else 0
        if self.memory is not None:
            longest = min(longest, max(int(self.memory / 4), 32))
        return min(max(done // 2, longest // 4, 16), longest)

    def _absorb(self, learned: Learned, block: Block) -> Learned:
        retention, dithering = self._retention(len(block)), block.dithered
        lag, correctors, known = learned.lag.apply(block.corrector_change, block.follows)
        prior = learned.prior.informed(self._settings, block.corrector_change, block.orbit_change)
        dithered, passive = learned.dithered, learned.passive
        if prior is not learned.prior:
            dithered, passive = _rescaled(dithered, prior), _rescaled(passive, prior)

        # The block after dither holds the end of the orbit's answer to it.
        if dithering or learned.dithering:
            dithered, dither = (dithered or Dithered.start(prior, lag.dynamics)).as_felt(block)
            screen, screened = _screen(learned, dithered.anchor, block, correctors, dither, known)
            dithered = dithered.absorb(block, correctors, dither, screened, prior, retention)
            passive = None if dithered.good else passive
        else:
            if passive is None:
                proven = dithered.anchor.solution if dithered and dithered.good else None
                centre = (
                    proven.response if proven else dithered.centre if dithered else prior.centre
                )
                passive = Passive.start(replace(prior, centre=centre))
            screen, screened = _screen(learned, passive.anchor, block, correctors, None, known)
            passive = passive.absorb(correctors, block.follows, screened, retention)
            dithered = dithered and dithered.idle(retention)

        return replace(
            learned,
            prior=prior,
            lag=lag,
            screen=screen,
            offsets=_offsets(learned.offsets, block),
            dithered=dithered,
            passive=passive,
            dithering=dithering,
            samples=learned.samples + len(block),
            dithered_samples=learned.dithered_samples + _dithered_pairs(block),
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
            counted = replace(learned, changes=learned.changes + dithered.good, passive=None)
            if (rows := dithered.watch.lone_rows()) is not None:
                return replace(counted, dithered=dithered.without(rows, prior))
            return _restarted(counted, dithered, dynamics)
        if not dithered.due(self.memory) or (posterior := dithered.solve(prior)) is None:
            return learned

        before, dithered = dithered, dithered.anchored(posterior.solution, prior)
        if self._settings.dynamics is None:
            delay = dithered.echo.delay(dynamics.delay) if dithered.echo else None
            better = dithered.fit and dithered.fit.better if delay is None else Dynamics(delay)
            if better is not None:
                learned = _restarted(replace(learned, passive=None), before, better)
                if learned.dithered is not None and distance(dynamics, better) < 0.1:
                    return replace(
                        learned, dithered=replace(learned.dithered, timing=before.timing)
                    )
                return learned
        trust = self._judge_dithered(learned, dithered, posterior).trust
        good = trust is Trust.GOOD or (dithered.good and not (dithered.fit and dithered.fit.misfit))
        return replace(learned, dithered=replace(dithered, good=good), unproven_change=False)

    def _review_passive(self, learned: Learned, passive: Passive) -> Learned:
        if passive.upset and passive.passed is not None:
            prior = replace(learned.prior, centre=passive.passed.response)
            return replace(learned, passive=Passive.start(prior, passive.before or passive.passed))
        if not passive.due(self.memory):
            return learned
        passive = passive.refitted(learned.prior)
        if passive.differs():
            learned = replace(learned, changes=learned.changes + 1, unproven_change=True)
            passive = replace(passive, before=None)
        return replace(learned, passive=passive)

    def _judge_dithered(
        self, learned: Learned, dithered: Dithered, posterior: Posterior
    ) -> Verdict:
        healthy = learned.screen.status == BpmStatus.OK
        configured = self._settings.dynamics is not None
        return judge_dithered(dithered, posterior, learned.prior, healthy, configured)

    def _verdict(self, learned: Learned) -> Verdict:
        prior, dithered = learned.prior, learned.dithered
        centre = dithered.centre if dithered else prior.centre
        verdict = Verdict(Solution.of_prior(replace(prior, centre=centre)), Trust.LEARNING, TOO_FEW)
        posterior = dithered.solve(prior) if dithered else None
        if dithered and posterior:
            verdict = self._judge_dithered(learned, dithered, posterior)
        if verdict.trust is Trust.GOOD and learned.unproven_change:
            message = "The feedback's data show that the matrix has changed: enable dither"
            return Verdict(verdict.solution, Trust.SUSPECT, message)
        if verdict.trust is not Trust.LEARNING:
            return verdict
        if dithered and not dithered.good and learned.changes:
            verdict = replace(verdict, message="The matrix has changed: dither will find it again")
        elif dithered and dithered.faded < 0.5:
            verdict = replace(verdict, message="What dither taught has faded: enable dither")
        if learned.passive is None or (learned.dithering and not learned.passive.sound):
            return verdict
        passive = judge_passive(learned.passive, prior)
        if posterior is None and (passive.trust is not Trust.LEARNING or not learned.changes):
            return passive
        if passive.trust is Trust.SUSPECT and not (dithered and dithered.good):
            return replace(passive, solution=verdict.solution)
        tighter = rms(passive.solution.sigma / verdict.solution.sigma) < 1
        return passive if passive.trust is Trust.UNVERIFIED and tighter else verdict

    def _solve(self, learned: Learned) -> Estimate:
        verdict, dithered = self._verdict(learned), learned.dithered
        solution, proven = verdict.solution, verdict.proven
        return Estimate(
            response=solution.response.copy(),
            sigma=solution.sigma.copy(),
            reference=self._reference,
            prior_sigma=solution.prior_sigma(learned.prior),
            samples=learned.samples,
            trust=verdict.trust,
            message=verdict.message,
            noise=np.sqrt(solution.noise),
            bpm_status=learned.screen.status.copy(),
            dynamics=learned.lag.dynamics,
            dithered_samples=learned.dithered_samples,
            dither_orbit=_dither_orbit(learned, solution.response),
            rejected=learned.screen.rejected,
            changes=learned.changes,
            proven=np.zeros(solution.sigma.shape[1], bool) if proven is None else proven,
            whitening=dithered.whitening.taps.copy() if dithered else None,
        )


def _screen(learned, anchor: Anchor, block: Block, correctors, dither, known):
    # Half a percent of the matrix stands for nonlinearity, and all of it for a column that
    # the dither has yet to test: the reference may have it reversed.
    spread = correctors**2 @ (anchor.errors**2 + (0.005 * anchor.sizes) ** 2)
    moving = correctors.any(axis=1)
    if dither is not None:
        if not anchor.known.all():
            spread += dither**2 @ (anchor.sizes * ~anchor.known) ** 2
        stepped = dither.any(axis=1)
        moving = stepped if stepped.sum() >= 4 else moving
    predicted = correctors @ anchor.solution.response.T
    leeway = Leeway(anchor.rows**2, spread)
    return learned.screen.apply(block.orbit_change, predicted, known, moving, leeway)


def _rescaled(learner, prior: Prior):
    if learner is None:
        return None
    solution = learner.anchor.solution
    sigma = solution.prior_sigma(prior)
    sigma = np.where(learner.anchor.known, solution.sigma, sigma)
    return replace(learner, anchor=Anchor.at(replace(solution, sigma=sigma), prior))


def _restarted(learned: Learned, dithered: Dithered, dynamics: Dynamics) -> Learned:
    """Forget the sums, and start from the latest matrix that was proven."""
    centre = dithered.centre
    if dithered.good and dithered.moments is not None:
        centre = np.where(dithered.moments.dithered, dithered.anchor.solution.response, centre)
    lag = learned.lag if dynamics == learned.lag.dynamics else Lag.start(dynamics, centre.shape[1])
    fresh = Dithered.start(replace(learned.prior, centre=centre), dynamics)
    screen = replace(learned.screen, level=np.full(len(centre), np.nan))
    return replace(learned, lag=lag, dithered=fresh, screen=screen)


def _offsets(before: Floats, block: Block) -> Floats:
    if block.dither is None and not len(before):
        return before
    new = np.zeros_like(block.corrector_change) if block.dither is None else block.dither
    kept = np.concatenate(
        (before[max(len(before) + len(new) - _OFFSETS_KEPT, 0) :], new[-_OFFSETS_KEPT:])
    )
    return kept if kept[-1].any() or kept.any() else kept[:0]


def _dithered_pairs(block: Block) -> int:
    if block.dither is None or block.dither_change is None:
        return 0
    return int(np.count_nonzero(block.dither.any(axis=1) | block.dither_change.any(axis=1)))


def _dither_orbit(learned: Learned, response: Floats) -> Floats:
    offsets = learned.offsets
    if learned.dithered is None or len(offsets) < 2:
        return np.zeros(len(response))
    orbit = (offsets - offsets.mean(axis=0)) @ response.T
    taps = learned.dithered.timing.closed_loop(learned.lag.dynamics)
    orbit = convolve(orbit, taps, np.zeros((LAGS - 1, len(response))))
    return np.asarray(np.sqrt(np.mean(orbit**2, axis=0)))
