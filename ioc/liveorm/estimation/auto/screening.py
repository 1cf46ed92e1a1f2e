"""Sets aside readings that are missing, stuck, spikes or part of a transient."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.estimation.auto.posterior import Anchor
from liveorm.estimation.auto.stuck import Repeats
from liveorm.estimation.blocks import HUGE
from liveorm.estimation.dynamics import since
from liveorm.estimation.estimate import BpmStatus

_SPIKE = 6.0
"""Standard deviations."""
_WILD = 4.0
"""The factor by which a BPM's residuals have grown, for much of a block, to be called wild."""
_TRANSIENT = 0.3
"""A pair in which this share of the BPMs spike is dropped whole."""
_NONLINEAR = 0.005
"""The share of a predicted change that counts as a standard deviation, however small the noise."""


@dataclass(frozen=True)
class Screened:
    """A block made safe to learn from. What was set aside is zero."""

    residual: Floats
    """(T, n) orbit changes less those that the anchor predicts."""
    correctors: Floats
    """(T, m)"""
    absent: Bools | None
    """(T, n) the readings that were set aside. None: none were."""
    dropped: Bools
    """(T,) the pairs that were set aside whole."""
    hit: Bools
    """(T,) pairs with more than the odd spike."""
    wild: Bools
    """(n,) BPMs that were far off all along. Their residuals are left in: the matrix may have
    changed."""
    steps: int
    """Pairs in which the dither moved."""


@dataclass(frozen=True)
class Screen:
    """What has been normal for each BPM. All arrays are (n,)."""

    level: Floats
    """Variance of the residuals. NaN until known."""
    repeats: Repeats
    spiked: Bools
    """In the latest pair."""
    missing: Bools
    """In the latest pair."""
    rejected: int = 0

    @classmethod
    def start(cls, n: int) -> Self:
        return cls(np.full(n, np.nan), Repeats.start(n), np.zeros(n, bool), np.zeros(n, bool))

    @property
    def status(self) -> Ints:
        stuck = np.where(self.repeats.stuck, BpmStatus.STUCK, BpmStatus.OK)
        return np.where(self.missing, BpmStatus.MISSING, stuck)

    def apply(
        self, anchor: Anchor, orbit: Floats, correctors: Floats, dither: Floats | None, known: Bools
    ) -> tuple["Screen", Screened]:
        """Judge (T, n) orbit changes by what the anchor predicts from (T, m) corrector changes.

        Pairs that are not `known` are dropped. The result has the precision of `orbit`.
        """
        predicted = correctors @ anchor.solution.response.T.astype(orbit.dtype, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            residual = orbit - predicted
            squares = residual**2
        absent = np.zeros(orbit.shape, bool)
        if not (whole := squares.max() < HUGE**2):
            np.less(squares, HUGE**2, out=absent)
            np.logical_not(absent, out=absent)
        missing = absent[-1].copy()
        repeats = self.repeats.observe(orbit, predicted, self.level, absent)
        absent[~known] = True
        if not whole or absent.any():
            np.putmask(squares, absent, 0)

        # With dither held for several frames, only those that move show the error of the matrix.
        stepped = np.zeros_like(known) if dither is None else _moving(dither)
        typical = stepped & known
        typical = typical if typical.sum() >= 4 else _moving(correctors) & known
        typical = typical if typical.sum() >= 4 else known
        hit, dropped, rejected = np.zeros_like(known), ~known, self.rejected
        wild, spiked = np.zeros_like(missing), np.zeros_like(missing)
        if self.spiked.any() or not (squares.max(axis=0) <= _SPIKE**2 * self._usual()).all():
            leeway = _leeway(anchor, correctors, dither)
            spikes, wild = self._find_spikes(squares, absent, typical, anchor.rows**2, leeway)
            counts, present = spikes.sum(axis=1), len(wild) - np.count_nonzero(absent, axis=1)
            hit = counts >= np.maximum(0.05 * present, 1)
            spikes, spoiled = self._pair_up(spikes)
            spiked = spikes[-1].copy()
            rejected += int(np.count_nonzero(spikes[:, ~wild]) + np.count_nonzero(~absent[:, wild]))
            # So large a kick, the feedback's answer to a spike, would outweigh a hundred pairs.
            kicked = spoiled.any(axis=1) & (leeway > 25 * _median(leeway[typical]))
            dropped |= kicked | (counts >= np.maximum(_TRANSIENT * present, 1))
            absent |= spoiled | dropped[:, None]
            np.putmask(squares, absent, 0)

        weights = typical.astype(squares.dtype)
        count = np.full(len(wild), typical.sum())
        if any_absent := bool(absent.any()):
            np.putmask(residual, absent, 0)
            count = count - weights @ absent
        if dropped.any():
            correctors = correctors * ~dropped[:, None]
        variance = (weights @ squares).astype(float) / np.maximum(count, 1)
        level = self.level * np.minimum((variance / self.level) ** 0.4, 4)
        level = np.where(np.isnan(level), variance, level)
        level = np.where((variance > 0) & (count >= 4), level, self.level)
        screened = Screened(
            residual,
            correctors,
            absent if any_absent else None,
            dropped,
            hit,
            wild,
            int(np.count_nonzero(stepped & ~dropped)),
        )
        return Screen(level, repeats, spiked, missing, rejected), screened

    def _usual(self) -> Floats:
        return np.where(np.isnan(self.level), 0, self.level)

    def _find_spikes(
        self, squares: Floats, absent: Bools, typical: Bools, rows: Floats, leeway: Floats
    ) -> tuple[Bools, Bools]:
        """(T, n) readings far from the rest of their block, and (n,) the wild BPMs."""
        spikes, wild = np.zeros(squares.shape, bool), np.zeros(len(rows), bool)
        some = np.flatnonzero(
            squares.max(axis=0) > _SPIKE**2 * (self._usual() + rows * leeway.min())
        )
        if not some.size:
            return spikes, wild
        squares, level, rows = squares[:, some], self.level[some], rows[some]
        count = np.count_nonzero(~absent[:, some][typical], axis=0)
        # The upper quartile of those present. The absent are zeros, and sort first.
        ranked = np.sort(squares[typical], axis=0)
        quartile = ranked[len(ranked) - 1 - count // 4, np.arange(len(some))] / 1.15**2
        variance = np.fmax(level, np.where((count >= 8) | np.isnan(level), quartile, 0))
        spikes[:, some] = squares > _SPIKE**2 * (variance + np.outer(leeway, rows))
        wild[some] = variance > _WILD**2 * (level + rows * _median(leeway[typical]))
        return spikes, wild

    def _pair_up(self, spikes: Bools) -> tuple[Bools, Bools]:
        """The bad readings, and the pairs that they spoil: the one they end and the next."""
        some = np.flatnonzero(spikes.any(axis=0) | self.spiked)
        readings, spoiled = np.zeros_like(spikes), np.zeros_like(spikes)
        far = spikes[:, some]
        readings[:, some] = far & (since(~far, self.spiked[some].astype(np.int64)) % 2 == 1)
        spoiled[:, some] = far | np.vstack((self.spiked[some], readings[:-1, some]))
        return readings, spoiled


def _leeway(anchor: Anchor, correctors: Floats, dither: Floats | None) -> Floats:
    """(T,) times `anchor.rows`², the variance that the anchor's error adds to each residual."""
    leeway = correctors**2 @ (anchor.errors**2 + (_NONLINEAR * anchor.sizes) ** 2)
    if dither is not None and not anchor.known.all():
        # Until dither has tested a column, the reference may even have it reversed.
        leeway += dither**2 @ (anchor.sizes * ~anchor.known) ** 2
    return np.asarray(leeway)


def _moving(changes: Floats) -> Bools:
    """(T,) where any of the (T, m) is not zero."""
    first = changes[:, 0] != 0
    return np.asarray(first if first.all() else (changes != 0).any(axis=1))


def _median(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0
