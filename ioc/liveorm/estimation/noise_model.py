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
        return Evidence(anchor, pull, gram, shares, guess, refit_noise)

    def tuned(self, solution: Solution, prior: Prior) -> tuple["NoiseModel", Floats]:
        """With the likeliest θ, for sums anchored at `solution`. Also (n, m) its error's effect.

        At full loop gain the residuals hardly tell θ from the overall gain of the matrix. The
        prior does, so θ is chosen for the marginal likelihood.
        """
        alive = (self.readings > 5) & np.isfinite(solution.noise)
        effect = np.zeros_like(solution.response)
        if not alive.any():
            return self, effect
        columns = prior.widths * solution.column_doubt
        # The eigenmodes change little with θ, so those at the present one serve for all.
        _, vectors = eigenmodes(np.tensordot(_weights(self.theta), self.grams, 1), columns)
        modes = vectors * columns[:, None]
        strengths = np.einsum("kja,ja->ka", self.grams @ modes, modes)
        crosses = self.crosses[:, alive] @ modes
        offset = (prior.centre - solution.response)[alive] @ (vectors / columns[:, None])
        stiffness = (solution.noise / (prior.rows * solution.row_doubt) ** 2)[alive, None]
        shares, squares = self.shares[alive, None], self.squares[:, alive]

        def cost(theta: float) -> tuple[float, Floats]:
            weights = _weights(theta)
            total = shares * np.maximum(weights @ strengths, 0) + stiffness
            pull = np.tensordot(weights, crosses, 1) + stiffness * offset
            step = pull / total
            left = weights @ squares + np.sum(stiffness * offset**2 - pull * step, axis=1)
            left = np.maximum(left, 1e-6 * (solution.noise * self.readings)[alive])
            return float(self.readings[alive] @ np.log(left) + np.log(total).sum()) / 2, step

        costs: dict[float, float] = {}
        low, high = 0.0, float(_NODES[-1])
        for _ in range(7):
            grid = np.linspace(low, high, 5 if costs else 7).round(9).tolist()
            costs |= {theta: cost(theta)[0] for theta in grid if theta not in costs}
            best = int(np.argmin([costs[theta] for theta in grid]))
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        theta = min(costs, key=costs.__getitem__)
        # How the matrix moves on the way to a θ that is two standard deviations off.
        rises = {other: max(value - costs[theta], 0.01) for other, value in costs.items()}
        other = min(rises.keys() - {theta}, key=lambda other: abs(np.log(rises[other] / 2)))
        shift = (cost(other)[1] - cost(theta)[1]) @ modes.T
        effect[alive] = shift / np.sqrt(2 * max(rises[other], 0.5))
        return replace(self, theta=theta), effect
