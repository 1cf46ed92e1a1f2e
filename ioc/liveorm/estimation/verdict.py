"""Decides which matrix to show, and how far to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from liveorm.arrays import Bools, rms
from liveorm.estimation.dithered import Dithered
from liveorm.estimation.estimate import Dynamics, Trust
from liveorm.estimation.identification import LAGS
from liveorm.estimation.passive import Passive
from liveorm.estimation.posterior import Posterior, Solution
from liveorm.estimation.prior import Prior

_MISFIT = 0.03
"""The share of the orbit's answer in time that may go unexplained."""
_ROUGHEST = 0.06
"""Error bars, relative to the matrix, that can be called Good."""
_CONVINCING = 10.0
"""Log odds that the data have improved on the reference."""

TOO_FEW = "Too few data to have improved on the reference"


@dataclass(frozen=True)
class Verdict:
    solution: Solution
    trust: Trust
    message: str
    proven: Bools | None = None


def judge_dithered(
    learned: Dithered, posterior: Posterior, prior: Prior, healthy: Bools, configured: bool
) -> Verdict:
    """`healthy` (n,) are the BPMs that give readings. `configured`: dynamics were given."""
    assert learned.moments is not None
    dithered = learned.moments.dithered
    prior = replace(prior, centre=learned.centre)
    # What leaks through to a column that was never dithered proves nothing of it.
    solution = replace(
        posterior.solution,
        response=np.where(dithered, posterior.solution.response, prior.centre),
        sigma=np.where(dithered, posterior.solution.sigma, posterior.solution.prior_sigma(prior)),
    )
    fallback = replace(Solution.of_prior(prior), noise=solution.noise)
    fit = learned.fit
    if fit is not None and fit.misfit > _MISFIT:
        return Verdict(fallback, Trust.SUSPECT, _timing(fit.better, configured))

    rows = np.isfinite(solution.noise)
    rows &= healthy if (rows & healthy).any() else True
    unlearned = solution.unlearned(prior, rows)
    proven = dithered & (unlearned < 0.6)
    judged = proven | (dithered & (learned.rest < 4 * len(dithered)))
    if not rows.any() or not judged.any():
        return Verdict(solution, Trust.LEARNING, TOO_FEW)
    unit = np.outer(prior.rows[rows], prior.widths[judged])
    part = np.ix_(rows, judged) if unit.size < solution.sigma.size else np.s_[:, :]
    error, size = rms(solution.sigma[part] / unit), rms(solution.response[part] / unit)
    expected = rms(prior.centre[part] / unit)
    if max(size, error) < 0.2 * expected and size < 3 * error:
        cure = "check the timing, and that the dither reaches the correctors"
        return Verdict(fallback, Trust.SUSPECT, f"The orbit does not answer the dither: {cure}")

    left = rms(unlearned[judged])
    moved = rms((solution.response - prior.centre)[part] / unit)
    improved = left < 0.25 or (left < 0.6 and error < 0.8 * moved)
    checked = fit is not None and fit.samples > 0 and (configured or fit.better is None)
    enough = learned.steps >= 32 + 3 * dithered.sum()
    if not (improved and checked and enough and error < _ROUGHEST * size):
        cautious = np.where(dithered, posterior.cautious()[0], prior.centre)
        return Verdict(replace(solution, response=cautious), Trust.LEARNING, TOO_FEW)
    if learned.wavering:
        message = "The orbit has stopped following this matrix: keep dither on to find out why"
        return Verdict(solution, Trust.SUSPECT, message)
    if (learned.relearning & healthy).any():
        return Verdict(solution, Trust.LEARNING, "A BPM has changed: learning its row again")
    if fit is not None and fit.misfit:
        sigma = np.hypot(solution.sigma, fit.misfit * solution.response)
        solution = replace(solution, sigma=np.minimum(sigma, solution.prior_sigma(prior)))
    message = "Identified by dither"
    if not proven.all():
        message += f" for {proven.sum()} of {len(proven)} correctors. The others are not proven"
    return Verdict(solution, Trust.GOOD, message, proven)


def judge_passive(learned: Passive, prior: Prior) -> Verdict:
    prior = replace(prior, centre=learned.centre)
    fallback = replace(Solution.of_prior(prior), noise=learned.anchor.solution.noise)
    if learned.failed:
        message = "The noise is correlated in time, which biases passive learning: enable dither"
        return Verdict(fallback, Trust.SUSPECT, message)
    if learned.sound or not learned.anchored_at:
        posterior = learned.solve(prior)
        solution = posterior.solution
        fallback = replace(fallback, noise=solution.noise)
        if learned.sound:
            response, odds = posterior.cautious()
            known = solution.unlearned(prior, np.isfinite(solution.noise)) < 0.25
            if odds > _CONVINCING or known.all():
                message = "Learned from the feedback alone, which can hide a bias: dither proves it"
                return Verdict(replace(solution, response=response), Trust.UNVERIFIED, message)
    return Verdict(fallback, Trust.LEARNING, TOO_FEW)


def _timing(better: Dynamics | None, configured: bool) -> str:
    if better is None or not configured:
        return (
            "The orbit does not follow the dither as a delay and settling would: check the timing"
        )
    return (
        f"The configured dynamics do not fit: set delay = {better.delay}, supply_time ="
        f" {better.supply_time:.3g}, damping_time = {better.damping_time:.3g}, or remove them"
    )
