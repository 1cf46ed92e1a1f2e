"""Learning from the feedback alone, which is right only where its noise model is."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats, Ints, rms
from liveorm.estimation.auto.changes import ALARM, Watch, independence
from liveorm.estimation.auto.noise_model import NoiseModel
from liveorm.estimation.auto.posterior import Anchor, Posterior, Solution, solve
from liveorm.estimation.auto.screening import Screened
from liveorm.estimation.auto.whiteness import FAILED, Whiteness
from liveorm.estimation.dynamics import since
from liveorm.estimation.prior import Prior

_RINGING = 8
"""Pairs after a gap or a lost reading in which the noise filter has not yet caught up."""
_UNSEEN = 0.07
"""The autocorrelation that the check must be able to see before an estimate is shown."""


@dataclass(frozen=True)
class Passive:
    """All that was learned without dither."""

    centre: Floats
    """(n, m) of the prior: the reference, or the latest estimate that was sound."""
    anchor: Anchor
    model: NoiseModel
    slack: Floats
    """(n, m) the error that the uncertainty of the noise model adds."""
    whiteness: Whiteness
    watch: Watch
    doubts: Floats
    """(m, m) times a corrector change, gives the error of the anchor's prediction in each mode,
    in units of the noise."""
    intact: Ints
    """(n,) pairs since each BPM's stream was broken."""
    samples: int = 0
    anchored_at: int = 0
    tolerance: float = 1.0
    """The autocorrelation that the error of θ may cause."""
    harmless: bool = False
    """Whether the correctors move so much more than the noise that no bias can matter."""
    passed: Solution | None = None
    """The latest anchor that stood the check."""
    passed_on: float = 0.0
    """On so many readings."""
    held: Floats | None = None
    """(n, m) the latest of those that was plausible as well."""
    before: Solution | None = None
    """What the matrix was before something changed, to tell whether that was the matrix."""

    @classmethod
    def start(cls, prior: Prior, before: Solution | None = None) -> Self:
        n, m = prior.centre.shape
        anchor = Anchor.at(Solution.of_prior(prior), prior)
        checks = Whiteness.start(n), Watch.start(n, m)
        intact = np.zeros(n, np.int64)
        model, slack = NoiseModel.start(n, m), np.zeros((n, m))
        return cls(
            prior.centre, anchor, model, slack, *checks, np.zeros((m, m)), intact, before=before
        )

    @property
    def unbiased(self) -> bool:
        """Whether it does not matter if the noise model is right."""
        return self.harmless or self.whiteness.open_loop

    @property
    def failed(self) -> bool:
        """Whether the noise model is wrong, and the estimate with it."""
        exceeded = self.model.exceeded and self.whiteness.telling
        return (exceeded or self.whiteness.significance > FAILED) and not self.unbiased

    @property
    def sound(self) -> bool:
        """Whether the check has had its chance, and found nothing."""
        # A bias looks like a poor reference, so it takes a sharper check to overrule that.
        solution = self.anchor.solution
        overruled = solution.row_doubt.max() * solution.column_doubt.max() > 1
        sharp = self.whiteness.unseen < (_UNSEEN / 2 if overruled else _UNSEEN)
        checked = sharp or self.unbiased or self.passed is not None
        return checked and not self.failed and self.watch.surprise <= ALARM

    @property
    def upset(self) -> bool:
        """Whether the ring is no longer as it was when an estimate stood the check."""
        if self.passed is None:
            return False
        power = min(self.passed_on / max(self.whiteness.readings, 1), 1)
        sudden = self.failed and self.whiteness.significance * np.sqrt(power) > 2 * FAILED
        return bool(sudden) or self.watch.surprise > ALARM

    def absorb(self, follows: Bools, screened: Screened, retention: float) -> "Passive":
        """Add a block."""
        correctors = screened.correctors
        broken = ~follows[:, None] | screened.wild
        if screened.absent is not None:
            broken |= screened.absent
        if broken.any() or self.intact.min() < _RINGING:
            intact = since(broken, self.intact)
            usable, last = intact >= _RINGING, intact[-1].copy()
        else:
            usable, last = ~broken, self.intact + len(correctors)
        residual = screened.residual * ~screened.wild
        model, residual, correctors = self.model.observe(residual, correctors, usable, retention)
        learned = replace(self, model=model, intact=last, samples=self.samples + len(correctors))
        if retention != 1 and self.held is not None:
            centre = self.centre + (1 - retention) * (self.held - self.centre)
            learned = replace(learned, centre=centre)
        if not self.anchored_at:
            return learned

        noise = np.sqrt(np.nan_to_num(self.anchor.solution.noise, nan=np.inf))
        checked = int(np.count_nonzero(usable))
        # Correctors that wander can go where the anchor has never been tested.
        some = correctors[::8]
        tolerance = self.tolerance + 2 * np.sum((some @ self.doubts.T) ** 2) / len(some)
        steered = screened.correctors @ (self.anchor.solution.response.T / noise)
        whiteness = self.whiteness.observe(residual / noise, steered, tolerance, checked)
        learned = replace(learned, whiteness=whiteness)
        if self.passed is None or not self.anchor.known.any():
            return learned
        if screened.wild.any():
            residual = np.where(screened.wild, screened.residual, residual)
        gram = correctors.T @ correctors
        weight = correctors**2 @ self.anchor.sizes**2
        variance = weight @ residual**2 / max(weight.sum(), 1e-300)
        watch = self.watch.observe(
            residual.T @ correctors,
            variance,
            power=gram.diagonal() * self.anchor.known,
            moves=np.count_nonzero(correctors, axis=0),
            error=(self.anchor.rows, self.anchor.errors * gram.diagonal()),
            freedom=independence(gram),
            overlap=1.0,
        )
        return replace(learned, watch=watch)

    def solve(self, prior: Prior) -> Posterior:
        last = self.anchor.solution
        prior = replace(prior, centre=self.centre)
        evidence = self.model.evidence(last.response, last.noise)
        # A bias looks like a poor reference, so no doubt is carried over from an earlier fit.
        posterior = solve(evidence, prior, np.ones(len(last.noise)), np.ones(len(prior.columns)))
        solution = posterior.solution
        sigma = np.minimum(np.hypot(solution.sigma, self.slack), solution.prior_sigma(prior))
        return replace(posterior, solution=replace(solution, sigma=sigma))

    def due(self, memory: float | None) -> bool:
        """Whether enough is new to be worth fitting the noise model again."""
        m = len(self.anchor.errors)
        least = max(200, m * min(4 + m // 40, 16))
        interval = min(self.anchored_at / 2, memory or np.inf)
        # A new failure is given time to show whether it was sudden.
        patience = 2 if self.failed and self.passed is not None else 1
        return self.samples - self.anchored_at >= patience * max(interval, least)

    def refitted(self, prior: Prior) -> "Passive":
        """Fit θ and the matrix, and check those from now on."""
        learned = self
        if self.failed:
            learned = replace(
                self, passed=None, held=None, passed_on=0.0, watch=Watch.start(*self.slack.shape)
            )
        elif self.sound and self.anchored_at:
            learned = replace(self, passed=self.anchor.solution, passed_on=self.whiteness.readings)
            if self.plausible(self.anchor.solution, prior):
                learned = replace(learned, held=self.anchor.solution.response)
        prior = replace(prior, centre=self.centre)
        if not self.anchored_at:
            learned = learned._anchored(prior)
        model, slack = learned.model.tuned(learned.anchor.solution, prior)
        learned = replace(learned, model=model, slack=slack)._anchored(prior)
        # The old fit's verdict stands until new residuals outweigh it.
        whiteness = self.whiteness.faded(0.3)
        watch = learned.watch.anchored()
        return replace(learned, whiteness=whiteness, watch=watch, anchored_at=self.samples)

    def plausible(self, solution: Solution, prior: Prior) -> bool:
        """Whether it is as near the centre as the prior says, but for what no bias could cause.

        Some noise leaves white residuals and a wrong matrix. It changes no signs, though, and
        never a few columns alone.
        """
        if self.unbiased or not self.centre.any():
            return True
        unit = prior.sigma
        found, centre = solution.response / unit, self.centre / unit
        for axis in (1, 0, 1):
            centre = centre * np.where(np.sum(found * centre, axis, keepdims=True) < 0, -1, 1)
        scatter = (solution.sigma / unit) ** 2 * (solution.prior_sigma(prior) > unit)
        columns = np.sort(np.mean((found - centre) ** 2 - scatter, axis=0))
        odd = min(int(np.sum(columns > 12)), len(columns) // 10)
        return bool(columns[: len(columns) - odd].mean() < 1)

    def outweighs_noise(self, solution: Solution, prior: Prior) -> bool:
        """Even noise wholly in step with the correctors biases by only √pairs error bars."""
        known = Anchor.at(solution, prior).known
        if not known.any():
            return False
        unit = prior.sigma[:, known]
        bias = np.sqrt(self.model.pairs) * rms(solution.sigma[:, known] / unit)
        return bool(bias < 0.3 * rms((solution.response - self.centre)[:, known] / unit))

    def differs(self) -> bool:
        """Whether the matrix is clearly other than it was `before`."""
        if self.before is None or self.passed is None or self.failed:
            return False
        now, then = self.passed, self.before
        scores = (now.response - then.response) ** 2 / (now.sigma**2 + then.sigma**2)
        worst = max(scores.mean(axis=0).max(), scores.mean(axis=1).max())
        return bool(worst > 16 or scores.mean() > 6)

    def _anchored(self, prior: Prior) -> "Passive":
        posterior = self.solve(prior)
        solution, pairs = posterior.solution, max(self.model.pairs, 1)
        precision = np.nan_to_num(posterior.widths**2 / solution.noise[:, None])
        errors = np.sqrt(np.max(precision / (1 + posterior.weights), axis=0))
        return replace(
            self,
            anchor=Anchor.at(solution, prior),
            model=self.model.moved(solution.response - self.anchor.solution.response),
            tolerance=0.002 + 2 / np.sqrt(pairs * len(prior.rows)),
            doubts=errors[:, None] * posterior.modes,
            harmless=self.outweighs_noise(solution, prior),
        )
