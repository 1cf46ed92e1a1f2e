"""Notices that the matrix has changed, and does not take louder noise for that.

Residuals that correlate with the excitation mean a wrong matrix. Each block's correlations are
scaled by that block's own noise, and summed over a short, a middling and a long window.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import rel_entr

from liveorm.arrays import Bools, Floats
from liveorm.estimation.filters import single

ALARM = 25.0
"""−ln of the chance of a false alarm in one block: at 20 Hz, less than one in a century."""
RETENTIONS = np.array([[0.4], [0.9], [0.99]])
"""Of the windows, from one block to the next."""


def surprise(mean_square: Floats, freedom: Floats | float) -> Floats:
    """At most −ln of the chance that so many unit normals have so large a mean square."""
    ratio = np.maximum(mean_square, 1, dtype=float)
    return np.asarray(freedom / 2 * (ratio - 1 - np.log(ratio)))


def independence(spread: Floats) -> float:
    """What share of some series count as independent, from their (m, m) sums of products."""
    power = spread.diagonal().astype(float)
    scale = (1 / np.sqrt(np.where(power > 1e-30, power, np.inf))).astype(spread.dtype)
    correlation = spread * scale * scale[:, None]
    return int(np.count_nonzero(scale)) / max(float(np.vdot(correlation, correlation)), 1)


def overlap(residual: Floats, noise: Floats) -> float:
    """1 over the number of BPMs whose (T, n) residuals count as independent."""
    some = residual[:: len(residual) // 24 + 1] / np.sqrt(np.where(noise > 1e-60, noise, np.inf))
    products = some @ some.T
    count = int(np.count_nonzero(products.diagonal()))
    return (1 / independence(products) - 1) / (count - 1) if count >= 8 else 1.0


@dataclass(frozen=True)
class Watch:
    """Windows of scores Σ r hᵀ, in units of each BPM's noise."""

    scores: Floats
    """(3, n, m)"""
    variance: Floats
    """(3, m) that noise gives them."""
    offset: Floats
    """(3, m) the size that the known error of the present anchor may give them."""
    rows: Floats
    """(n,) the surprise at each BPM, in the window where it is greatest."""
    columns: Floats
    """(m,)"""
    overall: float = 0.0
    overlap: float = 1.0
    """Of the BPMs' noise, averaged over blocks."""

    @classmethod
    def start(cls, n: int, m: int) -> Self:
        sizes = np.zeros((len(RETENTIONS), m))
        return cls(single(np.zeros((len(sizes), n, m))), sizes, sizes, np.zeros(n), np.zeros(m))

    @property
    def surprise(self) -> float:
        """The greatest, allowing for the number of tests."""
        tests = len(self.rows) + len(self.columns)
        return float(max(self.rows.max(), self.columns.max(), self.overall) - np.log(tests))

    def observe(
        self,
        score: Floats,
        noise: Floats,
        *,
        power: Floats,
        moves: Floats,
        error: tuple[Floats, Floats],
        freedom: float,
        overlap: float,
    ) -> "Watch":
        """Add a block.

        Args:
            score: (n, m) Σ r hᵀ.
            noise: (n,) the variance of r. NaN leaves a BPM out.
            power: (m,) Σ h². Zero leaves a corrector out.
            moves: (m,) in how many pairs h was not zero.
            error: (n,) and (m,), whose product is the score that the error bars stand for.
            freedom: The `independence` of the columns.
            overlap: That of the block's residuals.
        """
        noise = np.sqrt(np.where(noise > 1e-60, noise, np.inf))
        relative = error[0] / noise
        present = np.sort(relative[relative > 0])
        if not present.size or not power.any():
            return self
        usual = present[len(present) // 2]
        scaled = single(score) * single(1 / (noise * np.maximum(relative / usual, 1)))[:, None]
        # One odd reading must not be able to raise the alarm.
        limit = single(2.5 * np.sqrt(power * moves))
        scores = self.scores * single(RETENTIONS)[:, None]
        scores += np.maximum(np.minimum(scaled, limit, out=scaled), -limit, out=scaled)
        variance = RETENTIONS**2 * self.variance + power
        offset = RETENTIONS * self.offset + 1.2 * usual * error[1] * (power > 0)

        watched = variance > 1e-30
        inverse = single(watched / np.maximum(variance + offset**2, 1e-30))
        squares = scores**2
        counts = np.maximum(watched.sum(axis=1), 1)
        by_row = (squares @ inverse[:, :, None])[:, :, 0] / counts[:, None]
        by_column = single(np.full(len(noise), 1 / len(present))) @ squares * inverse
        overlap = max(overlap, 0.7 * self.overlap + 0.3 * overlap)
        # What BPMs have in common may lie in a single mode, so only the root of their number
        # counts. The caps leave room for a noise variance that is off by a factor of two.
        bpms, correctors = min(max(overlap, 1 / len(present)) ** -0.5, 6), freedom * counts
        return Watch(
            scores,
            variance,
            offset,
            surprise(by_row, correctors.clip(1, 40)[:, None]).max(axis=0),
            surprise(by_column.max(axis=0), bpms),
            surprise(by_column.sum(axis=1) / counts, (bpms * correctors).clip(1, 80)).max(),
            overlap,
        )

    def alerted(self) -> "Watch":
        """Empty all but the long window, so that the calm before an event does not dilute it."""
        kept = RETENTIONS.max() == RETENTIONS
        scores, variance = self.scores * kept[:, None], self.variance * kept
        return replace(self, scores=scores, variance=variance, offset=self.offset * kept)

    def anchored(self) -> "Watch":
        """The errors of successive anchors are independent, and add as variances do."""
        return replace(self, variance=self.variance + self.offset**2, offset=0 * self.offset)

    def lone_rows(self, gains: Floats) -> Bools | None:
        """(n,) the few BPMs that have changed, if nothing suggests that others have.

        `gains` (n,) is the surprise at each one's gain.
        """
        culprits = np.maximum(self.rows, gains) > ALARM / 3
        few = 0 < culprits.sum() <= max(len(culprits) // 20, 1) < len(culprits)
        return culprits if few and self.rows[~culprits].mean() < 1 else None

    def without(self, rows: Bools) -> "Watch":
        kept = ~rows
        scores = self.scores * kept[:, None]
        return replace(
            self, scores=scores, rows=self.rows * kept, columns=0 * self.columns, overall=0.0
        )


@dataclass(frozen=True)
class Streaks:
    """Finds a corrector whose every move looks like a spike, as when it is reversed.

    In a round robin those pairs are few, so they are set aside and `Watch` never sees them.
    """

    counts: Floats
    """(4, m) since a corrector last moved in peace: its moves, the hits among those, the other
    pairs, and the hits among those."""
    surprise: Floats
    """(m,) −ln of the chance of so many hits, at the rate of the other pairs."""

    @classmethod
    def start(cls, m: int) -> Self:
        return cls(np.zeros((4, m)), np.zeros(m))

    def observe(self, dither: Floats, size: Floats, hit: Bools) -> "Streaks":
        """`dither` (T, m) moves the orbit in proportion to `size` (m,). `hit` (T,) had spikes."""
        if not hit.any() and not self.counts.any():
            return self
        power = (dither * size) ** 2
        total = power.sum(axis=1)
        leads, moving = power > 0.2 * total[:, None], total > 0
        if hit[moving].sum() > 0.6 * moving.sum():
            return self
        own, hits = leads.sum(axis=0), leads[hit].sum(axis=0)
        counts = self.counts + np.array([own, hits, moving.sum() - own, hit[moving].sum() - hits])
        counts *= (counts[1] > counts[0] / 2) & ((hits > 0) | (own < 4))
        usual = np.clip((counts[3] + 1) / (counts[2] + 1), 0.01, 0.99)
        rate = np.maximum(counts[1] / np.maximum(counts[0], 1), usual)
        # One bad reading spoils two pairs, so they count by halves.
        chance = rel_entr(rate, usual) + rel_entr(1 - rate, 1 - usual)
        return Streaks(counts, counts[0] / 2 * chance)

    def settled(self) -> "Streaks":
        """Forget the streaks that have been acted on."""
        open_ = self.surprise <= ALARM
        return Streaks(self.counts * open_, self.surprise * open_)
