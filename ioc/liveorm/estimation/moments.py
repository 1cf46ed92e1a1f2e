"""The sums of instrumental variables, and what they say of the matrix.

With r the whitened residual against an anchor matrix, u the whitened corrector change and h the
whitened dither, B = anchor + (Σ r hᵀ)(Σ u hᵀ)⁻¹. Noise cannot correlate with a dither that was
drawn at random, so this is consistent whatever the noise and whatever the feedback does.

A BPM that missed some readings would need a Σ u hᵀ of its own. It gets its share of the common
one instead. As the anchor follows the estimate, the error of that is of second order.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.posterior import Evidence

_RIDGE = 1e-5
_ROUNDING = 1e-12
"""No noise variance counts as less than this share of the signal's."""
_FEW = 30.0
"""Degrees of freedom with which the residuals are taken to be white until shown otherwise."""


@dataclass(frozen=True)
class Moments:
    """Every field is a sum over pairs. `w` is the power of the dither in a pair."""

    score: Floats
    """(n, m) Σ r hᵀ."""
    cross: Floats
    """(m, m) Σ u hᵀ."""
    spread: Floats
    """(m, m) Σ h hᵀ."""
    squares: Floats
    """(n,) Σ w r²."""
    weights: Floats
    """(n,) Σ w over each BPM's readings."""
    totals: Floats
    """(3,) Σ w, Σ w², and Σ w again, with the weight of old pairs squared."""
    colour: Floats
    """(2, n) the scatter of block scores, and what white noise would give."""
    missed: Floats | None = None
    """(n, m) Σ h² over the readings that were absent."""
    slope: Floats | None = None
    """(n, m) Σ w r uᵀ. This and the next two are summed only while the anchor is rough, to take
    its error out of the noise later."""
    curvature: Floats | None = None
    """(m, m) Σ w u uᵀ."""
    rough: Floats | None = None
    """(2, n) `weights`, and Σ w."""

    @classmethod
    def of(
        cls,
        residual: Floats,
        correctors: Floats,
        dither: Floats,
        absent: Bools | None,
        *,
        widths: Floats,
        rough: bool,
    ) -> Self:
        """The sums over a block. `widths` (m,) makes correctors of different units comparable."""
        kind = dither.dtype
        power = dither**2
        weight = power @ (widths**2).astype(kind)
        total, total_squares = float(weight.sum()), float(weight.astype(float) @ weight)
        weights, missed = np.full(residual.shape[1], total), None
        if absent is not None:
            rows = np.flatnonzero(absent.any(axis=0))
            lost = absent[:, rows].T.astype(kind)
            missed = np.zeros((len(weights), len(widths)))
            missed[rows] = lost @ power
            weights[rows] = (1 - lost) @ weight
        moments = cls(
            score=(residual.T @ dither).astype(float, copy=False),
            cross=(correctors.T @ dither).astype(float, copy=False),
            spread=(dither.T @ dither).astype(float, copy=False),
            squares=(weight @ residual**2).astype(float),
            weights=weights,
            totals=np.array([total, total_squares, total]),
            colour=np.zeros((2, len(weights))),
            missed=missed,
        )
        if not rough:
            return moments
        root = np.sqrt(weight)[:, None]
        weighted = (correctors * root).astype(float, copy=False)
        residual = residual * root.astype(float)
        return replace(
            moments,
            squares=np.einsum("ti,ti->i", residual, residual),
            slope=residual.T @ weighted,
            curvature=weighted.T @ weighted,
            rough=np.array([weights, np.full(len(weights), total)]),
        )

    @property
    def power(self) -> Floats:
        """(m,) Σ h²."""
        return np.diag(self.spread)

    @property
    def dithered(self) -> Bools:
        """(m,) the columns of which there is something to tell."""
        return self.power > 1e-100

    @property
    def variance(self) -> Floats:
        """(n,) of the residuals against the anchor. NaN without readings."""
        return np.maximum(self.squares, 0) / np.where(self.weights > 1e-100, self.weights, np.nan)

    @property
    def shares(self) -> Floats:
        """(n,) how much of the dither each BPM has seen."""
        return np.clip(self.weights / max(self.totals[0], 1e-100), 0, 1)

    def seen(self) -> Floats | None:
        """(n, m) the same for each corrector. None: all of it."""
        if self.missed is None:
            return None
        seen = 1 - self.missed / np.where(self.dithered, self.power, np.inf)
        return np.where((seen > 1e-5) & (self.weights > 0)[:, None], seen, 0)

    def plus(self, new: "Moments", retention: float) -> "Moments":
        """These sums, times `retention`, and the new ones."""
        sums = {}
        for name, old in vars(self).items():
            part = getattr(new, name)
            if old is not None and retention != 1:
                old = old * (retention ** np.array([1, 1, 2]) if name == "totals" else retention)
            sums[name] = part if old is None else old if part is None else old + part
        return Moments(**sums)

    def with_colour(self, inflation: float) -> "Moments":
        """For a block: compare its scores with white noise's, which corrects the error bars.

        `inflation` is what the anchor's own error does to the scatter of the scores.
        """
        columns = self.dithered / np.where(self.dithered, self.power, 1)
        ratio = np.nan_to_num(
            self.score**2 @ columns / np.where(self.squares, self.variance, np.nan)
        )
        expected = self.shares * self.dithered.sum() * (self.squares > 0)
        return replace(self, colour=np.array([ratio / inflation, expected]))

    def without(self, rows: Bools) -> "Moments":
        """As if these BPMs had given no reading."""
        kept = ~rows
        return replace(
            self,
            score=self.score * kept[:, None],
            squares=self.squares * kept,
            weights=self.weights * kept,
            colour=self.colour * kept,
            missed=np.where(rows[:, None], self.power, 0 if self.missed is None else self.missed),
            slope=None if self.slope is None else self.slope * kept[:, None],
            rough=None if self.rough is None else self.rough * [kept, np.ones_like(kept)],
        )

    def moved(self, step: Floats) -> "Moments":
        """The sums against an anchor that is larger by `step` (n, m)."""
        seen, change = self.seen(), step @ self.cross
        squares, slope = self._refitted(step)
        score = self.score - (change if seen is None else seen * change)
        return replace(self, score=score, squares=squares, slope=slope)

    def _refitted(self, step: Floats) -> tuple[Floats, Floats | None]:
        if self.slope is None or self.curvature is None or self.rough is None:
            return self.squares, None
        share = (self.rough[0] / np.maximum(self.rough[1], 1e-100))[:, None]
        slope = self.slope - share * (step @ self.curvature)
        explained = np.sum(step * (self.slope + slope), axis=1)
        # Taking a share of the common sums leaves an error, which stays in the noise.
        unsure = np.minimum(2 * (1 - share[:, 0]), 1)
        return self.squares - np.where(explained > 0, (1 - unsure) * explained, 0), slope

    def freedom(self, fitted: Floats | float) -> Floats:
        """(n,) pairs, counted by their weight, beyond those that `fitted` parameters use up."""
        return self.weights * self.totals[0] / max(self.totals[1], 1e-200) - fitted

    def evidence(self, anchor: Floats, noise: Floats, faded: float) -> Evidence:
        """`noise` (n,) is the latest known, and `faded` what all sums have lost since then."""
        columns = np.flatnonzero(self.dithered)
        every = slice(None) if len(columns) == len(self.spread) else columns
        scale = 1 / np.sqrt(self.power[every])
        spread = self.spread[every][:, every] * np.outer(scale, scale)
        spread[np.diag_indices(len(columns))] += _RIDGE
        cross = self.cross[:, every] * scale
        score, seen = self.score, self.seen()
        if seen is not None:
            score = score / np.where(seen > 0, seen, np.inf)
        # Under a steady memory the noise that gets in is half of what the weights suggest.
        gain = faded / max(self.totals[2] / self.totals[0] * faded, 0.5)
        projection = gain * np.linalg.solve(spread, cross.T)

        colour = (self.colour[0] + _FEW) / (self.colour[1] + _FEW)
        signal = anchor**2 @ self.power / max(float(self.freedom(0).max()), 1)
        floor = _ROUNDING * signal + 1e-200
        guess = np.maximum(np.where(np.isnan(noise), self.variance, noise), floor)
        guess[np.isnan(self.variance)] = np.nan

        def refit_noise(step: Floats, fitted: Floats) -> Floats:
            freedom = self.freedom(fitted)
            variance = replace(self, squares=self._refitted(step)[0]).variance
            variance *= colour * self.freedom(0) / np.maximum(freedom - 2, 1)
            return np.where(freedom >= 5, np.maximum(variance, floor), guess)

        pull = (score[:, every] * scale) @ projection
        return Evidence(anchor, pull, cross @ projection, self.shares, guess, refit_noise)
