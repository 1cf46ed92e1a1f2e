"""Least squares for an orbit that takes white steps and is read with white noise.

The noise of an orbit change is then e[t] − θ e[t − 1], and filtering both sides by 1/(1 − θq⁻¹)
removes the bias that a feedback causes. θ is not known beforehand and data are not kept, so the
sums are kept for a few values of θ. They are smooth in θ, and are interpolated.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.filters import recursive
from liveorm.estimation.posterior import Evidence, Solution, eigenmodes
from liveorm.estimation.prior import Prior

_NODES = 0.95 * (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_TO_WEIGHTS = np.linalg.inv(np.vander(_NODES)) * (1 - _NODES**2)
_LOOSER = 3.0
_CLEAR = 0.15
"""The θ from which the residuals can tell it."""
_REVERSED = 12.0
_REJECTED = 6.0
"""The fall in −ln likelihood for which readout noise is believed to be there."""


def _weights(theta: float) -> Floats:
    """Of the nodes. Times 1 − θ², a sum is a power series in θ, of the lagged products."""
    return np.asarray(np.vander([theta], len(_NODES))[0] @ _TO_WEIGHTS / (1 - theta**2))


@dataclass(frozen=True)
class NoiseModel:
    """Sums of the filtered residuals r and corrector changes u, for each node."""

    grams: Floats
    """(6, m, m) Σ u uᵀ."""
    crosses: Floats
    """(6, n, m) Σ r uᵀ."""
    squares: Floats
    """(6, n) Σ r²."""
    readings: Floats
    """(n,)"""
    last_residual: Floats
    """(7, n) the filters' latest outputs. The last row is for `theta`."""
    last_correctors: Floats
    """(7, m)"""
    theta: float = 0.0
    pairs: float = 0.0

    @classmethod
    def start(cls, n: int, m: int) -> Self:
        k = len(_NODES)
        sums = np.zeros((k, m, m)), np.zeros((k, n, m)), np.zeros((k, n)), np.zeros(n)
        return cls(*sums, np.zeros((k + 1, n)), np.zeros((k + 1, m)))

    @property
    def shares(self) -> Floats:
        """(n,) of the pairs, those that each BPM was there for."""
        return self.readings / max(self.pairs, 1e-100)

    def observe(
        self, residual: Floats, correctors: Floats, usable: Bools, retention: float
    ) -> tuple["NoiseModel", Floats, Floats]:
        """Add a block, of which (T, n) readings are `usable`. Also gives it filtered by `theta`."""
        grams, crosses = retention * self.grams, retention * self.crosses
        squares = retention * self.squares
        last_residual, last_correctors = self.last_residual.copy(), self.last_correctors.copy()
        pairs, whole = usable.any(axis=1), usable.all()
        for node, theta in enumerate((*_NODES, self.theta)):
            r = recursive(residual, theta, last_residual[node])
            u = recursive(correctors, theta, last_correctors[node])
            last_residual[node], last_correctors[node] = r[-1], u[-1]
            if not whole:
                r, u = r * usable, u * pairs[:, None]
            if node < len(_NODES):
                grams[node] += u.T @ u
                crosses[node] += r.T @ u
                squares[node] += np.einsum("ti,ti->i", r, r)
        readings = retention * self.readings + np.count_nonzero(usable, axis=0)
        count = retention * self.pairs + float(pairs.sum())
        model = NoiseModel(
            grams, crosses, squares, readings, last_residual, last_correctors, self.theta, count
        )
        return model, r, u

    def moved(self, step: Floats) -> "NoiseModel":
        """The sums against an anchor that is larger by `step` (n, m)."""
        crosses = self.crosses - (self.shares[:, None] * step) @ self.grams
        return replace(
            self,
            crosses=crosses,
            squares=self.squares - np.einsum("kij,ij->ki", self.crosses + crosses, step),
            last_residual=self.last_residual - self.last_correctors @ step.T,
        )

    def evidence(self, anchor: Floats, noise: Floats) -> Evidence:
        weights = _weights(self.theta)
        gram, cross = (np.tensordot(weights, sums, 1) for sums in (self.grams, self.crosses))
        squares, shares = weights @ self.squares, self.shares
        readings = np.where(self.readings > 1e-3, self.readings, np.nan)
        floor = 1e-12 * (anchor**2 @ np.abs(np.diag(gram))) / max(self.pairs, 1) + 1e-200
        guess = np.maximum(np.where(np.isnan(noise), squares / readings, noise), floor)
        guess[np.isnan(readings)] = np.nan

        def refit_noise(step: Floats, fitted: Floats) -> Floats:
            left = squares - np.sum(step * (2 * cross - shares[:, None] * (step @ gram)), axis=1)
            freedom = readings - fitted
            return np.where(
                freedom >= 5, np.maximum(left / np.maximum(freedom - 2, 1), floor), guess
            )

        pull = cross / np.where(shares > 0, shares, np.inf)[:, None]
        return Evidence(anchor, pull, gram, gram.diagonal() > 0, shares, guess, refit_noise)

    def tuned(self, solution: Solution, prior: Prior) -> tuple["NoiseModel", Floats]:
        """With the likeliest θ, for sums anchored at `solution`. Also (n, m) its error's effect."""
        alive = (self.readings > 5) & np.isfinite(solution.noise)
        effect = np.zeros_like(solution.response)
        if not alive.any():
            return self, effect
        likelihood = _Likelihood(self, solution, prior, alive)
        # A tune shift changes all elements together, more than a prior on each of them expects.
        costs, variances = likelihood.scan(_LOOSER**2, float(_NODES[-1])), _LOOSER**2
        theta = min(costs, key=costs.__getitem__)
        if theta < _CLEAR:
            # At full loop gain the residuals cannot tell a small θ from the overall gain of the
            # matrix. Only the prior can, and θ = 0 stands unless that rejects it.
            costs, variances = likelihood.scan(1.0, 2 * _CLEAR), 1.0
            theta = min(costs, key=costs.__getitem__)
            theta = theta if costs[0.0] > costs[theta] + _REJECTED else 0.0
        # How the matrix moves on the way to a θ that is two standard deviations off.
        likeliest = min(costs, key=costs.__getitem__)
        rises = {other: max(cost - costs[likeliest], 0.01) for other, cost in costs.items()}
        other = min(rises.keys() - {likeliest}, key=lambda other: abs(np.log(rises[other] / 2)))
        shift = likelihood.at(other, variances)[1] - likelihood.at(likeliest, variances)[1]
        effect[alive] = shift @ likelihood.modes.T / np.sqrt(2 * max(rises[other], 0.5))
        return replace(self, theta=theta), effect


class _Likelihood:
    """Of θ, with the matrix integrated out.

    The eigenmodes of Σ u uᵀ change little with θ, so those at the present θ serve for all.
    """

    def __init__(self, model: NoiseModel, solution: Solution, prior: Prior, alive: Bools) -> None:
        # A wrong θ casts doubt on the reference too, though never as much as a wrong sign does.
        row_doubt, column_doubt = (
            np.where(doubt > _REVERSED, doubt, 1)
            for doubt in (solution.row_doubt, solution.column_doubt)
        )
        rows, gram = prior.rows * row_doubt, np.tensordot(_weights(model.theta), model.grams, 1)
        self.modes = eigenmodes(gram, prior, column_doubt, gram.diagonal() > 0)[1].T
        self._strengths = np.einsum("kja,ja->ka", model.grams @ self.modes, self.modes)
        self._crosses = model.crosses[:, alive] @ self.modes
        self._offset = np.linalg.solve(self.modes, (prior.centre - solution.response)[alive].T).T
        self._stiffness = (solution.noise / rows**2)[alive, None]
        self._shares, self._squares = model.shares[alive, None], model.squares[:, alive]
        self._readings = model.readings[alive]
        self._least = 1e-6 * solution.noise[alive] * self._readings

    def at(self, theta: float, variances: float, every: int = 1) -> tuple[float, Floats]:
        """−ln of it, and the matrix's step in each mode, from one BPM in `every`.

        `variances` are the prior's, relative to those stated.
        """
        weights, rows = _weights(theta), slice(None, None, every)
        stiffness, offset = self._stiffness[rows] / variances, self._offset[rows]
        total = self._shares[rows] * np.maximum(weights @ self._strengths, 0) + stiffness
        pull = np.einsum("k,kia->ia", weights, self._crosses[:, rows]) + stiffness * offset
        step = pull / total
        left = weights @ self._squares[:, rows] + np.sum(
            stiffness * offset**2 - pull * step, axis=1
        )
        misfit = self._readings[rows] @ np.log(np.maximum(left, self._least[rows]))
        return float(misfit + np.log(total / stiffness).sum()) / 2, step

    def scan(self, variances: float, high: float) -> dict[float, float]:
        """−ln of it at θ = 0, and at others up to `high` that close in on the likeliest."""
        costs: dict[float, float] = {}
        low, every = 0.0, self._offset.size // 30_000 + 1
        for _ in range(9):
            grid = np.linspace(low, high, 5 if costs else 7).round(9).tolist()
            costs |= {x: self.at(x, variances, every)[0] for x in grid if x not in costs}
            best = int(np.argmin([costs[theta] for theta in grid]))
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        return costs
