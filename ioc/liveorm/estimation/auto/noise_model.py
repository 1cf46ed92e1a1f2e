"""Least squares for an orbit that takes white steps and is read with white noise.

The noise of an orbit change is then e[t] − θ e[t − 1], and filtering both sides by 1/(1 − θq⁻¹)
removes the bias that a feedback causes. θ is not known beforehand and data are not kept, so the
sums are kept for a few values of θ. They are smooth in θ, and are interpolated.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.auto.posterior import Evidence, Solution
from liveorm.estimation.filters import recursive
from liveorm.estimation.prior import Prior

_NODES = np.array([0, 0.1, 0.27, 0.42, 0.55, 0.72, 0.86, 0.95])
_LOOSER = 3.0
_CLEAR = 0.15
"""The θ from which the residuals can tell it."""
_REVERSED = 8.0
_REJECTED = 6.0
"""The fall in −ln likelihood for which readout noise is believed to be there."""


def _weights(theta: float) -> Floats:
    """Of the nodes. Times 1 − θ², a sum is a power series in θ, of the lagged products.

    Its high powers are only noise, and would leak into one polynomial over the whole range.
    """
    near = slice(5) if theta <= _NODES[4] else slice(3, None)
    nodes, weights = _NODES[near], np.zeros(len(_NODES))
    weights[near] = np.linalg.solve(np.vander(nodes).T, np.vander([theta], 5)[0]) * (1 - nodes**2)
    return weights / (1 - theta**2)


@dataclass(frozen=True)
class NoiseModel:
    """Sums of the filtered residuals r and corrector changes u, for each node."""

    grams: Floats
    """(nodes, m, m) Σ u uᵀ."""
    crosses: Floats
    """(nodes, n, m) Σ r uᵀ."""
    squares: Floats
    """(nodes, n) Σ r²."""
    readings: Floats
    """(n,)"""
    last_residual: Floats
    """(nodes + 1, n) the filters' latest outputs. The last row is for `theta`."""
    last_correctors: Floats
    """(nodes + 1, m)"""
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

    @property
    def exceeded(self) -> bool:
        """Whether θ has run into the last node: the readout noise is more than can be filtered.

        That is from about twenty times the beam's steps. The residuals are then all but white,
        and the matrix is biased.
        """
        return bool(self.theta > _NODES[-1] - 1e-3)

    def observe(
        self, residual: Floats, correctors: Floats, usable: Bools, retention: float
    ) -> tuple["NoiseModel", Floats, Floats]:
        """Add a block, of which (T, n) readings are `usable`. Also gives it filtered by `theta`."""
        grams, crosses = retention * self.grams, retention * self.crosses
        squares = retention * self.squares
        last_residual, last_correctors = self.last_residual.copy(), self.last_correctors.copy()
        pairs, whole = np.any(usable, axis=1, keepdims=True), usable.all()
        for node, theta in enumerate((*_NODES, self.theta)):
            r = recursive(residual, theta, last_residual[node])
            u = recursive(correctors, theta, last_correctors[node])
            last_residual[node], last_correctors[node] = r[-1], u[-1]
            if not whole:
                r, u = r * usable, u * pairs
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
        crosses = (-self.shares[:, None] * step) @ self.grams
        crosses += self.crosses
        explained = sum(np.einsum("kij,ij->ki", sums, step) for sums in (self.crosses, crosses))
        return replace(
            self,
            crosses=crosses,
            squares=self.squares - explained,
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
        return Evidence(
            anchor, pull, gram, gram.diagonal() > 0, shares, guess, refit_noise, rough=False
        )

    def tuned(self, solution: Solution, prior: Prior) -> tuple["NoiseModel", Floats]:
        """With the likeliest θ, for sums anchored at `solution`. Also (n, m) its error's effect."""
        alive = (self.readings > 5) & np.isfinite(solution.noise)
        effect = np.zeros_like(solution.response)
        if not alive.any():
            return self, effect
        likelihood = _Likelihood(self, solution, prior, alive)
        # A tune shift changes all elements together, more than a prior on each of them expects.
        costs, variances = likelihood.scan(_LOOSER**2, float(_NODES[-1]), _CLEAR), _LOOSER**2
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
        shift = likelihood.step(other, variances) - likelihood.step(likeliest, variances)
        effect[alive] = shift / np.sqrt(2 * max(rises[other], 0.5))
        return replace(self, theta=theta), effect


class _Likelihood:
    """Of θ, with the matrix integrated out. `variances` scales those of the stated prior."""

    def __init__(self, model: NoiseModel, solution: Solution, prior: Prior, alive: Bools) -> None:
        # A wrong θ casts doubt on the reference too, though never as much as a wrong sign does.
        row_doubt, column_doubt = (
            np.where(doubt > _REVERSED, doubt, 1)
            for doubt in (solution.row_doubt, solution.column_doubt)
        )
        self._root = prior.root(column_doubt, model.grams[0].diagonal() > 0)
        self._grams = np.empty_like(model.grams)
        self._crosses = np.empty((len(_NODES), alive.sum(), len(self._root)))
        self._squares = model.squares[:, alive]
        # Against the centre of the prior. One node at a time, which spares memory.
        offset, self._shares = (prior.centre - solution.response)[alive], model.shares[alive, None]
        for node, (gram, cross) in enumerate(zip(model.grams, model.crosses, strict=True)):
            centred = cross[alive] - self._shares * (offset @ gram)
            self._squares[node] -= np.sum(offset * (cross[alive] + centred), axis=1)
            self._grams[node] = self._root @ gram @ self._root.T
            self._crosses[node] = centred @ self._root.T
        self._stiffness = (solution.noise / (prior.rows * row_doubt) ** 2)[alive, None]
        self._readings = model.readings[alive]
        self._least = 1e-6 * solution.noise[alive] * self._readings

    def step(self, theta: float, variances: float) -> Floats:
        """From the centre to the likeliest matrix."""
        strengths, vectors, pull = self._decomposed(theta)
        total = self._shares * strengths + self._stiffness / variances
        return np.asarray((pull / total) @ (vectors.T @ self._root))

    def scan(self, variances: float, high: float, floor: float = 0) -> dict[float, float]:
        """−ln of it at θ = 0, and at others up to `high` that close in on the likeliest.

        It gives up where that lies below `floor`.
        """
        costs: dict[float, float] = {}
        grid = np.linspace(0, high, 7)
        for _ in range(8):
            here = [costs.get(x) or self._cost(x, variances) for x in grid.round(9).tolist()]
            costs |= zip(grid.round(9).tolist(), here, strict=True)
            best = int(np.argmin(here))
            low, high = max(best - 1, 0), min(best + 1, len(grid) - 1)
            if max(here[low], here[high]) < here[best] + 0.5 or grid[high] < floor:
                break
            grid = np.linspace(grid[low], grid[high], 2 * (high - low) + 1)
        return costs

    def _cost(self, theta: float, variances: float) -> float:
        strengths, _, pull = self._decomposed(theta)
        stiffness = self._stiffness / variances
        total = self._shares * strengths + stiffness
        left = _weights(theta) @ self._squares - np.sum(pull**2 / total, axis=1)
        misfit = self._readings @ np.log(np.maximum(left, self._least))
        return float(misfit + np.log(total / stiffness).sum()) / 2

    def _decomposed(self, theta: float) -> tuple[Floats, Floats, Floats]:
        weights = _weights(theta)
        strengths, vectors = np.linalg.eigh(np.tensordot(weights, self._grams, 1))
        pull = np.tensordot(weights, self._crosses, 1) @ vectors
        return strengths.clip(0), vectors, pull * (strengths > 1e-14 * strengths[-1])
