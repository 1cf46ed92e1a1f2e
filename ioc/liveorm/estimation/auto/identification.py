"""How the orbit follows the dither in time, as seen at a few BPMs.

The orbit change y is the corrector change u passed through an impulse response f. With the
lagged dither as instruments, that is a small linear problem for f, which a delay and two time
constants are fitted to. All series are in the BPM's unit: u and the dither as the matrix predicts.
"""

from dataclasses import astuple, dataclass, replace
from functools import cache, lru_cache
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from liveorm.arrays import Bools, Floats
from liveorm.estimation.dynamics import impulse_responses, since
from liveorm.estimation.estimate import Dynamics
from liveorm.estimation.filters import convolve, latest

LAGS = 24
LONGEST_DELAY = 8
_SLOWEST = 12.0
"""Of the time constants that so few lags can tell."""
_SIGNIFICANT = 40.0
"""The fall in χ² for which other dynamics are taken on."""
_WORTH_A_TERM = 15.0
_ANSWERED = 300.0
"""The χ² of the orbit's answer at which the wrong dynamics would not go unnoticed."""
_TOLERATED = 0.03
"""Of `Fit.misfit`."""
SLIGHT = 0.1
"""A `distance` between dynamics for which sums can be corrected, and need not be dropped."""
_NEGLIGIBLE = 0.002
"""Of a change in the impulse response."""
_RECENT = 2000
"""Samples over which the feedback's effect on the dither is averaged."""


@lru_cache(maxsize=8)
def _response(dynamics: Dynamics) -> Floats:
    return np.asarray(impulse_responses(np.array([astuple(dynamics)], float), LAGS)[0])


def distance(first: Dynamics, second: Dynamics) -> float:
    """How far their impulse responses differ, relative to the first."""
    return float(np.abs(_response(first) - _response(second)).max() / (_response(first).max() or 1))


@dataclass(frozen=True)
class Fit:
    """How dynamics compare with the data."""

    better: Dynamics | None = None
    """Others that fit clearly better."""
    misfit: float = 0.0
    """The share of the response that those in use fail to explain, or 0 if noise could be why."""
    answered: bool = False
    """Whether the orbit was clearly seen to answer the dither, which the test needs."""

    @property
    def failed(self) -> bool:
        return self.misfit > _TOLERATED


@dataclass(frozen=True)
class Timing:
    """Sums over pairs, with p the lagged dither and q the lagged corrector change."""

    raw: Floats
    """(order, 3 k) the latest rows of the three series before whitening."""
    white: Floats
    """(LAGS − 1, 2 k) and those of q and p after it."""
    sums: Floats
    """(LAGS, 1 + 2 LAGS) Σ p y, then Σ p qᵀ, then the covariance of the first."""
    recent: Floats
    """(LAGS, 1 + LAGS) Σ p y and Σ p pᵀ, over the latest samples only."""
    unbroken: int = 0
    samples: int = 0

    @classmethod
    def start(cls, probes: int, order: int) -> Self:
        histories = np.zeros((order, 3 * probes)), np.zeros((LAGS - 1, 2 * probes))
        return cls(*histories, np.zeros((LAGS, 1 + 2 * LAGS)), np.zeros((LAGS, 1 + LAGS)))

    def observe(self, series: Floats, follows: Bools, taps: Floats, dynamics: Dynamics) -> "Timing":
        """`series` (T, 3 k) is the residual under `dynamics`, then q, then p, at k BPMs each."""
        count, probes = len(series), series.shape[1] // 3
        white = convolve(series, taps, self.raw)
        residual = white[:, :probes]
        noise = np.sqrt(np.mean(residual**2 + 1e-8 * white[:, probes:-probes] ** 2, axis=0))
        # A BPM without residuals gave no readings.
        weight = series[:, :probes].any(axis=0) / np.where(noise > 0, noise, np.inf)

        drivers = np.concatenate((self.white, white[:, probes:]))
        scaled = (drivers.reshape(-1, 2, probes) * weight).transpose(1, 0, 2)
        lagged = np.ascontiguousarray(sliding_window_view(scaled, LAGS, axis=1)[..., ::-1])
        since_gap = since(~follows, self.unbroken)
        if since_gap.min() < LAGS:
            lagged *= (np.arange(LAGS) <= since_gap[:, None])[:, None, :]
        q, p = lagged.reshape(2, -1, LAGS)
        scatter = ((residual * weight)[:, None, :] @ lagged[1])[:, 0]
        model = p.T @ q
        # Going by the residual keeps the test of the dynamics in use exact, even across gaps.
        answer = scatter.sum(axis=0) + model @ _response(dynamics)
        return Timing(
            latest(self.raw, series),
            drivers[count:].copy(),
            self.sums + np.column_stack((answer, model, scatter.T @ scatter)),
            self.recent + np.column_stack((answer, p.T @ p)),
            int(since_gap[-1]),
            self.samples + count,
        )

    def aged(self, samples: int, retention: float) -> "Timing":
        recent = np.exp(-samples / _RECENT) * self.recent
        return replace(self, sums=retention * self.sums, recent=recent)

    def fit(self, dynamics: Dynamics) -> Fit:
        """Test `dynamics`, and look for better where they fail."""
        answer, model, covariance = np.split(self.sums, [1, 1 + LAGS], axis=1)
        if self.samples < 2 * LAGS or not np.trace(covariance) > 0 or not answer.any():
            return Fit()
        # The last instruments would feel the part of the response that lies beyond the lags.
        used = LAGS - 3
        variances, axes = np.linalg.eigh(covariance[:used, :used])
        root = axes.T / np.sqrt(variances.clip(0) + 1e-3 * variances[-1])[:, None]
        problem = _Problem(root @ answer[:used, 0], root @ model[:used])
        now = float(problem.misfits(_response(dynamics)[None])[0])
        total = float(problem.answer @ problem.answer)
        misfit = float(np.sqrt((now - used) / total)) if now > _SIGNIFICANT + 3 * used else 0.0
        fit = Fit(None, misfit, total > _ANSWERED + 5 * now)
        settling = dynamics.supply_time + dynamics.damping_time > 0
        if now < _SIGNIFICANT and not settling:
            return fit
        best, least = problem.best()
        better = Dynamics(int(best[0]), float(best[1]), float(best[2]))
        change = distance(dynamics, better)
        if settling and better.delay == dynamics.delay and change < SLIGHT:
            # Time constants that are known to be there follow the data closely.
            clearly = now - least > 2 + 0.05 * least
        else:
            clearly = now - least > max(_SIGNIFICANT, least) and change > _NEGLIGIBLE
        fits = least < _SIGNIFICANT + 3 * used + 0.01 * total
        return replace(fit, better=better) if clearly and fits else fit

    def gain(self, assumed: Dynamics, true: Dynamics) -> float:
        """The factor by which a matrix is too large that was learned with `assumed` dynamics."""
        seen = _response(assumed) @ self.sums[:, 1 : 1 + LAGS]
        return float(seen @ _response(true) / (seen @ _response(assumed)))

    def closed_loop(self, dynamics: Dynamics) -> Floats:
        """(LAGS,) the orbit that follows one offset, with the feedback's answer to it."""
        open_loop = _response(dynamics)
        answer, gram = self.recent[:, 0], self.recent[:, 1:]
        # Where the dither is too faint to tell, assume that the feedback does little.
        scatter = 0.3 * 0.85 ** np.maximum(np.arange(LAGS) - dynamics.delay, 0)
        damping = np.diag(1 / scatter**2 + 1e-9 * gram[0, 0])
        return np.asarray(open_loop + np.linalg.solve(gram + damping, answer - gram @ open_loop))


@dataclass(frozen=True)
class _Problem:
    """`answer` ≈ gain · `model` f, with noise of unit variance."""

    answer: Floats
    model: Floats

    def misfits(self, responses: Floats) -> Floats:
        """(k,) χ² of (k, LAGS) impulse responses, each with the gain that suits it."""
        predicted = responses @ self.model.T
        gains = predicted @ self.answer / np.maximum(np.sum(predicted**2, axis=1), 1e-300)
        return np.asarray(np.sum((self.answer - gains[:, None] * predicted) ** 2, axis=1))

    def best(self) -> tuple[Floats, float]:
        """The dynamics with the fewest time constants that fit, and their χ²."""
        fits = [self._search(terms) for terms in range(3)]
        least = min(misfit for _, misfit in fits)
        slack = _WORTH_A_TERM + 0.2 * least
        return next(fit for fit in fits if fit[1] <= least + slack)

    def _search(self, terms: int) -> tuple[Floats, float]:
        candidates = _grid(terms)
        misfits = self.misfits(impulse_responses(candidates, LAGS))
        reach = 0.4
        for _ in range(12 if terms else 0):
            around = _neighbours(terms)
            candidates = np.minimum(candidates[misfits.argmin()] * np.exp(reach * around), _SLOWEST)
            misfits = self.misfits(impulse_responses(candidates, LAGS))
            if np.abs(around[misfits.argmin()]).max() < 1:
                reach /= 3
        best = candidates[misfits.argmin()]
        # The two time constants have the same effect. Call the longer one the supply's.
        return np.array([best[0], *sorted(best[1:], reverse=True)]), float(misfits.min())


@cache
def _grid(terms: int) -> Floats:
    times = [np.geomspace(0.01, _SLOWEST, 22) if term < terms else np.zeros(1) for term in range(2)]
    grid = np.stack(np.meshgrid(np.arange(LONGEST_DELAY + 1.0), *times), axis=-1).reshape(-1, 3)
    return np.asarray(grid[grid[:, 1] >= grid[:, 2]])


@cache
def _neighbours(terms: int) -> Floats:
    steps = [np.linspace(-1, 1, 15) if term < terms else np.zeros(1) for term in range(2)]
    return np.stack(np.meshgrid(np.zeros(1), *steps), axis=-1).reshape(-1, 3)
