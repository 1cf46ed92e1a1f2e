"""Weighs what the data say against the prior, and widens a prior that the data contradict."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.prior import Prior

_CONTRADICTED = 12.0
"""Mean z² of a row or column beyond which its prior was wrong, even if all errors are as one."""
_ALL_CONTRADICTED = 2.5
_UNEXCITED = 1e-6
_CONVINCING = 12.0
"""Log odds against the reference being exact."""


@dataclass(frozen=True)
class Evidence:
    """What the data say: row i of B is near the solution of `pull[i] = (B − anchor)[i] · gram`."""

    anchor: Floats
    pull: Floats
    gram: Floats
    """(m, m) the information in each row, times its noise variance."""
    excited: Bools
    """(m,) the columns that were moved on purpose."""
    shares: Floats
    """(n,) how much of that each BPM was there for."""
    noise: Floats
    """(n,) a first guess at the variances. NaN where there are no data."""
    refit_noise: Callable[[Floats, Floats], Floats]
    """A better one, given B − anchor (n, m) and the parameters that this used up (n,)."""
    rough: bool
    """Whether the anchor's error may outweigh the noise."""


@dataclass(frozen=True)
class Solution:
    """A matrix with its error bars, and the prior that it was weighed against."""

    response: Floats
    sigma: Floats
    noise: Floats
    """(n,) variances."""
    row_doubt: Floats
    """(n,) the factors by which the stated prior was widened."""
    column_doubt: Floats
    """(m,)"""

    @classmethod
    def of_prior(cls, prior: Prior) -> Self:
        n, m = prior.centre.shape
        return cls(prior.centre, prior.sigma, np.full(n, np.nan), np.ones(n), np.ones(m))

    def prior_sigma(self, prior: Prior) -> Floats:
        """(n, m) the error bars without data."""
        return np.outer(prior.rows * self.row_doubt, prior.widths * self.column_doubt)

    def unlearned(self, prior: Prior, rows: Bools) -> Floats:
        """(m,) each column's error bars as a share of the prior's, over the rows given."""
        if not rows.any():
            return np.ones(len(self.column_doubt))
        weights = rows / (rows.sum() * (prior.rows * self.row_doubt) ** 2)
        return np.asarray(np.sqrt(weights @ self.sigma**2) / (prior.widths * self.column_doubt))


@dataclass(frozen=True)
class Anchor:
    """The solution that residuals are taken against, with its errors in a form that is cheap."""

    solution: Solution
    rows: Floats
    """(n,) element (i, j) has an error of about `rows[i] · errors[j]`."""
    errors: Floats
    """(m,)"""
    sizes: Floats
    """(m,) and is itself of about `rows[i] · sizes[j]`."""
    known: Bools
    """(m,) the columns that rest on data more than on the prior."""

    @classmethod
    def at(cls, solution: Solution, prior: Prior) -> Self:
        scale = prior.rows * solution.row_doubt
        variances = solution.sigma**2
        widths = prior.widths * solution.column_doubt
        precision = scale**2 / (variances @ widths**-2)
        # The typical BPM, whatever a few dead or noisy ones have.
        typical = precision >= np.median(precision) / 4
        weights = typical / (typical.sum() * scale**2)
        errors = np.sqrt(weights @ variances)
        rows = np.maximum(scale, np.sqrt(variances @ errors**-2 / len(errors)))
        sizes = np.maximum(np.sqrt(weights @ solution.response**2), widths)
        return cls(solution, rows, errors, sizes, errors < widths / 2)

    def under(self, prior: Prior) -> "Anchor":
        """After the prior has been given its scale."""
        sigma = np.where(self.known, self.solution.sigma, self.solution.prior_sigma(prior))
        return self.at(replace(self.solution, sigma=sigma), prior)


@dataclass(frozen=True)
class Posterior:
    """A `Solution`, with the eigenmodes that it was found in."""

    solution: Solution
    centre: Floats
    modes: Floats
    """(m, m) rows are eigenmodes of the information, in the unit of B."""
    weights: Floats
    """(n, m) information over prior information, in each mode."""
    shift: Floats
    """(n, m) from the centre to the solution, in each mode."""
    widths: Floats
    """(n, 1) the prior's sigma in each mode."""

    def cautious(self) -> tuple[Floats, bool]:
        """The matrix under the narrower prior that the data favour, and whether it is surely
        better than the centre.

        A reference is often better than was stated, and then the first noisy data would make it
        worse. Its errors tend to lie in the strong modes, which are the slowest to be learned.
        """
        weights = self.weights
        strengths = weights.max(axis=0)
        if not strengths.any():
            return self.centre, False
        excited = strengths > _UNEXCITED * strengths.max()
        shape = _tilt(strengths)
        priors = np.array([4.0**-k * shape**p for k in np.arange(0, 6, 0.5) for p in (0, 0.5, 1)])
        scores = (self.shift / self.widths) ** 2 * (1 + weights) ** 2 / (weights + 1e-300)
        every = weights.size // 10_000 + 1
        odds = every * _log_odds(scores[::every], priors[:, None] * weights[::every]).sum(axis=1)
        narrowing = priors[odds.argmax()] * (odds.max() > 2)
        gains = narrowing * weights
        learned = np.mean(gains / (1 + gains), axis=0)[excited] @ narrowing[excited]
        improved = odds.max() > _CONVINCING and learned > 0.25 * narrowing[excited].sum()
        # A faulty BPM is not held to how well the others agree with the reference.
        faulty = _log_odds(scores, weights) > _log_odds(scores, gains) + _CONVINCING / 2
        kept = np.where(faulty[:, None], 1, narrowing * (1 + weights) / (1 + gains))
        return self.centre + (kept * self.shift) @ self.modes, bool(improved)


def _log_odds(scores: Floats, weights: Floats) -> Floats:
    """For each row, of a prior against none at all, from z² and the `weights` under that prior."""
    return np.asarray(np.sum(scores * weights / (1 + weights) - np.log1p(weights), axis=-1) / 2)


def solve(evidence: Evidence, prior: Prior, row_doubt: Floats, column_doubt: Floats) -> Posterior:
    """The posterior. The doubts grow until the prior has room for what the data say."""
    for _ in range(6):
        posterior = _solve(evidence, prior, row_doubt, column_doubt)
        rows, columns = _contradictions(posterior.solution, prior)
        if (rows == 1).all() and (columns == 1).all():
            break
        row_doubt, column_doubt = row_doubt * rows, column_doubt * columns
        evidence = replace(evidence, noise=posterior.solution.noise)
    return posterior


def _eigenmodes(gram: Floats, modes: Floats) -> tuple[Floats, Floats]:
    """Turn the (m, m) modes of the prior into ones that the data keep independent too.

    Gives the information (m,) in each, and those modes.
    """
    moved = gram.diagonal() > 0
    some = slice(None) if moved.all() else np.flatnonzero(moved)
    strengths = np.zeros(len(gram))
    strengths[some], vectors = np.linalg.eigh(modes[some] @ gram @ modes[some].T)
    modes[some] = vectors.T @ modes[some]
    return np.where(strengths > 1e-14 * strengths.max(), strengths, 0), modes


def _tilt(strengths: Floats) -> Floats:
    """(m,) 1 for the mode that is least excited, and less for the others.

    Feedback and shaped dither both move least in the modes that the orbit answers most, and
    those are the modes that an error of the optics changes most.
    """
    weakest = strengths[strengths >= _UNEXCITED * strengths.max()].min()
    return np.asarray(np.minimum((weakest + 1e-300) / (strengths + 1e-300), 1))


def _solve(evidence: Evidence, prior: Prior, row_doubt: Floats, column_doubt: Floats) -> Posterior:
    rows, columns = prior.rows * row_doubt, prior.widths * column_doubt
    strengths, modes = _eigenmodes(evidence.gram, prior.root(column_doubt, evidence.excited))
    offset = prior.centre - evidence.anchor
    pull = (evidence.pull - offset @ evidence.gram) @ modes.T
    pull[:, strengths == 0] = 0

    noise = evidence.noise
    if evidence.rough:
        # A reference that is far off leaves residuals that pass for noise, which in turn excuses
        # the reference. The fit without a prior breaks that circle.
        freely = np.divide(pull, strengths, out=np.zeros_like(pull), where=strengths > 0)
        least = evidence.refit_noise(
            offset + freely @ modes, np.count_nonzero(strengths) + 0 * noise
        )
        noise = np.where(least < noise / 4, least, noise)
    for _ in range(8):
        precision = np.nan_to_num(evidence.shares * rows**2 / noise)[:, None]
        weights = precision * strengths
        left = 1 / (1 + weights)
        shift = precision * pull * left
        change = shift @ modes
        used, noise = noise, evidence.refit_noise(offset + change, len(columns) - left.sum(axis=1))
        if not (np.abs(np.log(noise / used)) > 0.2).any():
            break
    precision = np.nan_to_num(evidence.shares * rows**2 / noise)[:, None]
    variance = (1 / (1 + precision * strengths)) @ (modes / columns) ** 2
    sigma = np.sqrt(np.minimum(variance, 1)) * np.outer(rows, columns)
    solution = Solution(prior.centre + change, sigma, noise, row_doubt, column_doubt)
    return Posterior(solution, prior.centre, modes, weights, shift, rows[:, None])


def _contradictions(solution: Solution, prior: Prior) -> tuple[Floats, Floats]:
    """Factors by which to widen rows and columns. All ones where the prior was wide enough."""
    prior_sigma = solution.prior_sigma(prior)
    moved = ((solution.response - prior.centre) / prior_sigma) ** 2
    expected = np.maximum(1 - (solution.sigma / prior_sigma) ** 2, 0) + 1e-6
    rows = moved.sum(axis=1) / expected.sum(axis=1)
    columns = moved.sum(axis=0) / expected.sum(axis=0)
    # A reversed corrector shows in every row too. Blame the side where the fault is sharpest.
    if max(rows.max(), columns.max()) > _CONTRADICTED:
        if rows.max() > columns.max():
            return _widening(rows, columns.max()), np.ones_like(columns)
        return np.ones_like(rows), _widening(columns, rows.max())
    overall = moved.sum() / expected.sum()
    needed = _ALL_CONTRADICTED + _CONTRADICTED / len(columns)
    return np.full_like(rows, np.sqrt(overall) if overall > needed else 1), np.ones_like(columns)


def _widening(scores: Floats, other_side: float) -> Floats:
    return np.where(scores > max(_CONTRADICTED, other_side / 4), np.sqrt(scores), 1.0)
