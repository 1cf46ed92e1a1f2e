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
from liveorm.estimation.auto.posterior import Evidence

_RIDGE = 2e-5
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
        weight = (power @ ((widths / widths.max()) ** 2).astype(kind)).astype(float)
        # Scaled to 1 for the products, so that single precision has room in any unit.
        peak = weight.max() or 1.0
        relative = (weight / peak).astype(kind)
        weight, peak = weight * widths.max() ** 2, peak * widths.max() ** 2
        total = weight.sum()
        weights, missed = np.full(residual.shape[1], total), None
        if absent is not None and (rows := np.flatnonzero(absent[weight > 0].any(axis=0))).size:
            lost = absent[:, rows].T
            missed = np.zeros((len(weights), len(widths)), kind)
            missed[rows] = lost.astype(kind) @ power
            weights[rows] = ~lost @ weight
        moments = cls(
            score=residual.T @ dither,
            cross=correctors.T @ dither,
            spread=dither.T @ dither,
            squares=peak * (relative @ residual**2).astype(float),
            weights=weights,
            totals=np.array([total, weight @ weight, total]),
            colour=np.zeros((2, len(weights))),
            missed=missed,
        )
        if not rough:
            return moments
        # In double precision, since nearly all of these squares may be taken out again.
        root = np.sqrt(weight)[:, None]
        errors, changes = residual * root, correctors * root
        return replace(
            moments,
            squares=np.einsum("ti,ti->i", errors, errors),
            slope=errors.T @ changes,
            curvature=changes.T @ changes,
            rough=np.array([weights, np.full(len(weights), total)]),
        )

    @property
    def power(self) -> Floats:
        """(m,) Σ h²."""
        return self.spread.diagonal().astype(float)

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

    @property
    def excess(self) -> Floats:
        """(n,) the variance of the scores over what white noise would give them."""
        return np.asarray((self.colour[0] + _FEW) / (self.colour[1] + _FEW))

    def seen(self) -> Floats | None:
        """(n, m) the same for each corrector. None: all of it."""
        if self.missed is None:
            return None
        seen = 1 - self.missed / np.where(self.dithered, self.power, np.inf)
        return np.where((seen > 1e-4) & (self.weights > 0)[:, None], seen, 0)

    def plus(self, new: "Moments", retention: float) -> "Moments":
        """These sums, times `retention`, and the new ones."""
        sums = {}
        for name, old in vars(self).items():
            part = getattr(new, name)
            if old is not None and retention != 1:
                old = old * (retention ** np.array([1, 1, 2]) if name == "totals" else retention)
            if part is not None:
                old = part.astype(float) if old is None else old + part
            sums[name] = old
        return Moments(**sums)

    def with_colour(self, inflation: float) -> "Moments":
        """For a block: compare its scores with white noise's, which corrects the error bars.

        `inflation` is what the anchor's own error does to the scatter of the scores.
        """
        power, kind = self.power, self.score.dtype
        moved = power > 1e-30
        scaled = self.score * (moved / np.sqrt(np.where(moved, power, 1))).astype(kind)
        heard = (self.squares > 0) & (self.weights > 1e-100)
        scatter = np.einsum("ij,ij->i", scaled, scaled) / np.where(heard, self.variance, np.inf)
        return replace(
            self, colour=np.array([scatter / inflation, self.shares * moved.sum() * heard])
        )

    def weighted(self, common: float, rows: Floats | None) -> "Moments":
        """In double precision, with a weight for all and one of at most 1 for each BPM."""
        own = np.ones(len(self.weights)) if rows is None else rows
        weight, factor = common * own, np.float64(common)
        missed = None if self.missed is None else weight[:, None] * self.missed
        if rows is not None:
            missed = np.outer(common - weight, self.power) + (0 if missed is None else missed)
        # Noise gets into the scores with the square of the weight.
        return Moments(
            score=weight[:, None] * self.score,
            cross=self.cross.astype(float) * factor,
            spread=self.spread.astype(float) * factor,
            squares=weight**2 * self.squares,
            weights=weight * self.weights,
            totals=self.totals * factor ** np.array([1, 2, 1]),
            colour=self.colour * own,
            missed=missed,
            slope=None if self.slope is None else weight[:, None] ** 2 * self.slope,
            curvature=None if self.curvature is None else factor**2 * self.curvature,
            rough=None if self.rough is None else self.rough * [weight**2, factor**2 + 0 * own],
        )

    def with_gain(self, gain: float) -> "Moments":
        """As if the correctors had moved `gain` times as far, for an anchor that much less."""
        return replace(
            self,
            cross=gain * self.cross,
            slope=None if self.slope is None else gain * self.slope,
            curvature=None if self.curvature is None else gain**2 * self.curvature,
        )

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
        # So does rounding, in proportion to what is taken out.
        unsure = np.maximum(unsure, 1e-9)
        return self.squares - (1 - unsure) * np.minimum(explained, self.squares), slope

    def freedom(self, fitted: Floats | float) -> Floats:
        """(n,) pairs, counted by their weight, beyond those that `fitted` parameters use up."""
        return self.weights * float(self.totals[0] / max(self.totals[1], 1e-200)) - fitted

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

        signal = anchor**2 @ self.power / max(float(self.freedom(0).max()), 1)
        floor = _ROUNDING * signal + 1e-200
        guess = np.maximum(np.where(np.isnan(noise), self.variance, noise), floor)
        guess[np.isnan(self.variance)] = np.nan

        def refit_noise(step: Floats, fitted: Floats) -> Floats:
            freedom = self.freedom(fitted)
            variance = replace(self, squares=self._refitted(step)[0]).variance
            variance *= self.excess * self.freedom(0) / np.maximum(freedom - 2, 1)
            return np.where(freedom >= 5, np.maximum(variance, floor), guess)

        rough = self.rough is not None and self.rough[1, 0] > self.totals[0] / 2
        pull = (score[:, every] * scale) @ projection
        return Evidence(
            anchor, pull, cross @ projection, self.dithered, self.shares, guess, refit_noise, rough
        )
