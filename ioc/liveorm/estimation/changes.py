"""Notices that the matrix has changed, and does not take louder noise for that.

Residuals that correlate with the excitation mean a wrong matrix. Each block's correlations are
scaled by that block's own noise, and summed over a short, a middling and a long window.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats

ALARM = 25.0
"""−ln of the chance of a false alarm in one test: at 20 Hz, less than one in a century."""
_RETENTIONS = np.array([0.4, 0.9, 0.99])
"""Of the windows, from one block to the next."""


def surprise(mean_square: Floats, freedom: float) -> Floats:
    """At least −ln of the chance that so many unit normals have so large a mean square."""
    ratio = np.maximum(mean_square, 1)
    return freedom / 2 * (ratio - 1 - np.log(ratio))


def independent(spread: Floats) -> float:
    """How many independent series those with the (m, m) sums of products amount to."""
    power = np.diag(spread)
    inverse = (power > 1e-100) / np.maximum(power, 1e-100)
    return float(np.count_nonzero(inverse) ** 2 / max(inverse @ spread**2 @ inverse, 1))


@dataclass(frozen=True)
class Watch:
    """Windows of scores Σ r hᵀ, in units of each BPM's noise."""

    scores: Floats
    """(3, n, m)"""
    variance: Floats
    """(3, m) that noise gives them."""
    offset: Floats
    """(3, m) the size that the known error of the estimate may give them."""
    rows: Floats
    """(n,) the surprise at each BPM, in the window where it is greatest."""
    columns: Floats
    """(m,)"""

    @classmethod
    def start(cls, n: int, m: int) -> Self:
        windows = len(_RETENTIONS)
        scores, sizes = np.zeros((windows, n, m), np.float32), np.zeros((windows, m))
        return cls(scores, sizes, sizes, np.zeros(n), np.zeros(m))  # type: ignore[arg-type]

    @property
    def surprise(self) -> float:
        """The greatest, allowing for the number of tests."""
        tests = len(self.rows) + len(self.columns)
        return float(max(self.rows.max(), self.columns.max()) - np.log(tests))

    def observe(
        self,
        score: Floats,
        noise: Floats,
        *,
        power: Floats,
        moves: Floats,
        error: tuple[Floats, Floats],
        freedom: float,
    ) -> "Watch":
        """Add a block.

        Args:
            score: (n, m) Σ r hᵀ.
            noise: (n,) the variance of r. NaN leaves a BPM out.
            power: (m,) Σ h². Zero leaves a corrector out.
            moves: (m,) in how many pairs h was not zero.
            error: (n,) and (m,), whose product is the score that the error bars stand for.
            freedom: The independent columns that the scores amount to, as a share of all.
        """
        noise = np.where(noise > 0, np.sqrt(noise), np.inf)
        relative = error[0] / noise
        if not relative.any() or not power.any():
            return self
        usual = float(np.median(relative[relative > 0]))
        scaled = score * (1 / (noise * np.maximum(relative / usual, 1)))[:, None]
        # One odd reading must not be able to raise the alarm.
        limit = (2.5 * np.sqrt(power * moves)).astype(np.float32)
        scores = self.scores * _RETENTIONS.astype(np.float32)[:, None, None]
        scores += np.clip(scaled.astype(np.float32), -limit, limit)
        variance = _RETENTIONS[:, None] ** 2 * self.variance + power
        offset = _RETENTIONS[:, None] * self.offset + 1.5 * usual * error[1] * (power > 0)

        expected = variance + offset**2
        watched = variance > 1e-30
        inverse = (watched / np.maximum(expected, 1e-30)).astype(np.float32)
        squares = scores**2
        counts = np.maximum(watched.sum(axis=1), 1)
        by_row = (squares @ inverse[:, :, None])[:, :, 0] / counts[:, None]
        by_column = squares.sum(axis=1) * inverse / np.count_nonzero(relative)
        # The BPMs may all see the same noise, so a column counts as a single number.
        rows = surprise(by_row.max(axis=0), max(freedom * counts.min(), 1))
        return Watch(scores, variance, offset, rows, surprise(by_column.max(axis=0), 1))

    def lone_rows(self) -> Bools | None:
        """(n,) the few BPMs that have changed, if nothing suggests that others have."""
        culprits = self.rows > ALARM / 3
        others = self.rows[~culprits]
        few = 0 < culprits.sum() <= max(len(culprits) // 20, 1) < len(culprits)
        return culprits if few and others.mean() < 1 else None

    def without(self, rows: Bools) -> "Watch":
        kept = ~rows
        scores = self.scores * kept[:, None]
        return replace(self, scores=scores, rows=self.rows * kept, columns=0 * self.columns)


@dataclass(frozen=True)
class Streaks:
    """Finds a corrector whose every move looks like a transient, as when it is reversed.

    In a round robin those pairs are few, so they are set aside and `Watch` never sees them.
    """

    counts: Floats
    """(3, m) since a corrector last moved in peace: its moves, the other pairs, and the
    transients among those."""

    @classmethod
    def start(cls, m: int) -> Self:
        return cls(np.zeros((3, m)))

    def observe(self, dither: Floats, size: Floats, transient: Bools) -> "Streaks":
        """`dither` (T, m) moves the orbit in proportion to `size` (m,)."""
        if not transient.any() and not self.counts.any():
            return self
        power = (dither * size) ** 2
        total = power.sum(axis=1)
        leads = power > 0.2 * total[:, None]
        own, hits = leads.sum(axis=0), leads[transient].sum(axis=0)
        moving = total > 0
        new = np.array([own, moving.sum() - own, (moving & transient).sum() - hits])
        counts = self.counts + new
        return Streaks(counts * ((own == hits) & (counts[0] > 0)))

    @property
    def surprise(self) -> Floats:
        """(m,) One bad reading spoils two pairs, so they count by halves."""
        moves, others, transients = self.counts
        return np.asarray(-moves / 2 * np.log(np.maximum((transients + 1) / (others + 1), 0.01)))
