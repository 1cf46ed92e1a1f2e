"""Decides which matrix to show, and how far to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from liveorm.arrays import Bools, Floats, Ints, rms
from liveorm.estimation.auto.dithered import Dithered
from liveorm.estimation.auto.passive import Passive
from liveorm.estimation.auto.posterior import Solution
from liveorm.estimation.estimate import BpmStatus, Dynamics, Trust
from liveorm.estimation.prior import Prior

_ROUGHEST = 0.06
"""Error bars, relative to the matrix, that can be called Good."""

_TOO_FEW = "Too few data to have improved on the reference"
_FADED = "What dither taught has faded from memory: enable dither"
_RELEARNING = "The matrix has changed: dither will find it again"
_RELEARNING_ROW = "A BPM has changed: learning its row again"
_LOUDER = "The orbit has left the matrix's prediction: checking whether noise is why"
_PASSIVE = "Learned without dither, which can hide a bias: dither would prove it"
_COLOURED = "The noise is correlated in time, which biases passive learning: enable dither"
_READOUT = "BPM readout noise dominates, which biases passive learning: enable dither"
_FAR = "Passive data contradict the reference, which a bias could do too: enable dither"
_WAVERING = "The orbit has stopped following this matrix: keep dither on to find the new one"
_CHANGED = "The feedback's data show that the matrix has changed: enable dither"
_SILENT = "The orbit does not answer the dither: check the timing, and that the supplies follow"
_MISTIMED = "No delay or settling time explains how the orbit follows the dither: check the timing"


@dataclass(frozen=True)
class Verdict:
    solution: Solution
    trust: Trust
    message: str
    proven: Bools | None = None
    """(m,)"""
    passive: bool = False
    """Whether the solution comes from passive data."""


@dataclass(frozen=True)
class Judge:
    """What bears on a verdict, besides the two learners."""

    prior: Prior
    bpm_status: Ints
    dynamics_given: bool
    dithering: bool
    changed: bool
    unproven_change: bool

    def both(self, dithered: Dithered | None, passive: Passive | None) -> Verdict:
        """Dither's verdict, unless it has none yet and passive data have more to say."""
        prior = replace(self.prior, centre=dithered.centre) if dithered else self.prior
        verdict = Verdict(Solution.of_prior(prior), Trust.LEARNING, self._learning(dithered))
        posterior = dithered and dithered.solve(prior)
        if dithered and dithered.tally and posterior:
            verdict = self.dithered(dithered, posterior.solution)
            solution = verdict.solution
            if verdict.trust is Trust.LEARNING and verdict.proven is None:
                solution = self._provisional(dithered, solution, posterior.cautious()[0])
            noise = solution.noise * dithered.tally.loudness
            verdict = replace(verdict, solution=replace(solution, noise=noise))
        if verdict.trust is not Trust.LEARNING or passive is None:
            return verdict
        if self.dithering and not passive.sound:
            return verdict

        other = replace(self.passive(passive), passive=True)
        if other.trust is Trust.UNVERIFIED:
            return other if rms(other.solution.sigma / verdict.solution.sigma) < 1 else verdict
        if not posterior:
            return (
                other if other.trust is Trust.SUSPECT else replace(other, message=verdict.message)
            )
        return verdict

    def dithered(self, learned: Dithered, solution: Solution) -> Verdict:
        assert learned.tally is not None
        dithered, fit = learned.tally.moments.dithered, learned.fit
        prior = replace(self.prior, centre=learned.centre)
        if not dithered.all():
            # What leaks through to a column that was never dithered proves nothing of it.
            response = np.where(dithered, solution.response, prior.centre)
            sigma = np.where(dithered, solution.sigma, solution.prior_sigma(prior))
            solution = replace(solution, response=response, sigma=sigma)
        if fit.failed:
            return Verdict(_held(prior, solution), Trust.SUSPECT, self._mistimed(fit.better))

        healthy, rows = self.bpm_status == BpmStatus.OK, np.isfinite(solution.noise)
        rows &= healthy if (rows & healthy).any() else True
        unlearned = solution.unlearned(prior, rows)
        proven = dithered & (unlearned < 0.6)
        judged = proven | (dithered & (learned.rest < 4 * len(dithered)))
        learning = Verdict(solution, Trust.LEARNING, self._learning(learned))
        if not rows.any() or not judged.any():
            return learning
        across, down = judged / prior.widths**2 / judged.sum(), rows / prior.rows**2 / rows.sum()
        error, size, expected, moved = (
            float(np.sqrt(down @ matrix**2 @ across))
            for matrix in (
                solution.sigma,
                solution.response,
                prior.centre,
                solution.response - prior.centre,
            )
        )
        if max(size, error) < 0.2 * expected and size < 3 * error:
            return Verdict(_held(prior, solution), Trust.SUSPECT, _SILENT)

        left = rms(unlearned[judged])
        improved = left < 0.25 or (left < 0.6 and (learned.good or error < 0.6 * moved))
        timed = fit.answered and (self.dynamics_given or fit.better is None)
        enough = learned.steps >= 32 + 3 * dithered.sum()
        if not (improved and timed and enough and error < _ROUGHEST * size):
            return learning
        if fit.misfit:
            sigma = np.hypot(solution.sigma, fit.misfit * solution.response)
            solution = replace(solution, sigma=np.minimum(sigma, solution.prior_sigma(prior)))
        return self._once_proven(learned, solution, proven)

    def passive(self, learned: Passive) -> Verdict:
        prior = replace(self.prior, centre=learned.centre)
        if learned.failed:
            cause = _READOUT if learned.model.exceeded else _COLOURED
            return Verdict(_held(prior, learned.anchor.solution), Trust.SUSPECT, cause)
        solution = learned.anchor.solution
        if not learned.anchored_at and learned.model.pairs > len(prior.columns) + 8:
            # A few large steps, as in a measurement by hand, need no noise model.
            first = learned.solve(prior).solution
            if learned.outweighs_noise(first, prior):
                return Verdict(first, Trust.UNVERIFIED, _PASSIVE)
        if learned.sound:
            posterior = learned.solve(prior)
            solution = posterior.solution
            if not learned.plausible(solution, prior):
                return Verdict(_held(prior, solution), Trust.SUSPECT, _FAR)
            response, improved = posterior.cautious()
            # The noise model's own error moves the whole matrix, and must not undo the gain.
            unit = prior.sigma
            improved &= rms(learned.slack / unit) < 0.2 * rms((response - prior.centre) / unit)
            if improved or solution.unlearned(prior, np.isfinite(solution.noise)).max() < 0.25:
                return Verdict(replace(solution, response=response), Trust.UNVERIFIED, _PASSIVE)
        return Verdict(_held(prior, solution), Trust.LEARNING, _TOO_FEW)

    def _once_proven(self, learned: Dithered, solution: Solution, proven: Bools) -> Verdict:
        """Good, unless something has happened since."""
        nothing = np.zeros_like(proven)
        if self.unproven_change or learned.wavering:
            return Verdict(solution, Trust.SUSPECT, _WAVERING if self.dithering else _CHANGED)
        if (learned.relearning & (self.bpm_status == BpmStatus.OK)).any():
            return Verdict(solution, Trust.LEARNING, _RELEARNING_ROW, nothing)
        if learned.uneasy and self.dithering:
            return Verdict(solution, Trust.UNVERIFIED, _LOUDER)
        message = "Identified by dither"
        if not proven.all():
            message += f" for {proven.sum()} of {len(proven)} correctors: the rest are not proven"
        if not self.dithering:
            message += ". Dither is off, so a change of the matrix can go unnoticed"
        return Verdict(solution, Trust.GOOD, message, proven)

    def _provisional(self, learned: Dithered, solution: Solution, cautious: Floats) -> Solution:
        """What to show while learning."""
        assert learned.tally is not None
        prior = replace(self.prior, centre=learned.centre)
        # An unknown delay contradicts all of the reference, just as a wrong sign does.
        doubted = np.median(solution.row_doubt) * np.median(solution.column_doubt) > 1
        if doubted and prior.centre.any() and not learned.fit.answered:
            return _held(prior, solution)
        dithered = learned.tally.moments.dithered
        return replace(solution, response=np.where(dithered, cautious, prior.centre))

    def _learning(self, learned: Dithered | None) -> str:
        if learned and learned.tally and learned.good and learned.tally.faded < 0.5:
            return _FADED
        return _RELEARNING if self.changed and learned and not learned.good else _TOO_FEW

    def _mistimed(self, better: Dynamics | None) -> str:
        if better is None or not self.dynamics_given:
            return _MISTIMED
        return (
            f"The configured dynamics do not fit: set delay = {better.delay}, supply_time ="
            f" {better.supply_time:.3g}, damping_time = {better.damping_time:.3g}, or remove them"
        )


def _held(prior: Prior, solution: Solution) -> Solution:
    """The latest sound matrix, in place of one that cannot be shown."""
    return replace(Solution.of_prior(prior), noise=solution.noise)
