"""Sets aside readings that are missing, stuck, spikes or part of a transient."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.estimation.dynamics import since
from liveorm.estimation.estimate import BpmStatus

_SPIKE = 6.0
"""Standard deviations."""
_WILD = 4.0
"""A BPM whose residuals grow by this factor for much of a block is not believed at first."""
_TRANSIENT = 0.3
"""A pair in which this share of the BPMs spike is dropped whole."""
_STUCK = 20.0
"""−ln of the chance that a healthy BPM repeats itself so often."""


@dataclass(frozen=True)
class Leeway:
    """What the error of the matrix may add to the residuals: variance `rows[i] · pairs[t]`."""

    rows: Floats
    pairs: Floats


@dataclass(frozen=True)
class Screened:
    """The residuals of a block, made safe to learn from."""

    residual: Floats
    """(T, n) zero where a reading was set aside."""
    absent: Bools | None
    """(T, n) where that is. None: nowhere."""
    dropped: Bools
    """(T,) pairs that are set aside whole."""
    transient: Bools
    """(T,) pairs in which many BPMs were far off."""
    wild: Bools
    """(n,) BPMs that were far off all along. Their residuals are left in, since they may tell
    of a changed matrix, but are not to be learned from."""
    louder: bool
    """Whether some BPM's residuals are well above what they were."""


@dataclass(frozen=True)
class Screen:
    """What has been normal for each BPM. All arrays are (n,)."""

    level: Floats
    """Variance of the residuals. NaN until known."""
    repeats: Floats
    """How often a reading repeats by chance, as coarsely rounded ones do."""
    run: Ints
    """Repeats in a row at which the reading should have moved."""
    spiked: Bools
    """In the latest pair."""
    status: Ints
    rejected: int = 0

    @classmethod
    def start(cls, n: int) -> Self:
        zeros = np.zeros(n, np.int64)
        return cls(np.full(n, np.nan), np.full(n, 0.05), zeros, zeros > 0, zeros)

    def apply(
        self, orbit: Floats, predicted: Floats, known: Bools, moving: Bools, leeway: Leeway
    ) -> tuple["Screen", Screened]:
        """Judge orbit changes (T, n) by those predicted.

        Pairs that are not `known` are dropped. Those that are `moving` set the scale, since with
        dither held for several frames only they show the error of the matrix.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            residual = orbit - predicted
            peak = np.maximum(residual.max(axis=0), -residual.min(axis=0))
        absent = np.zeros(orbit.shape, bool)
        status = np.zeros_like(self.status)
        if (broken := np.flatnonzero(~(peak < 1e100))).size:
            absent[:, broken] = ~(np.abs(residual[:, broken]) < 1e100)
            status[absent[-1]] = BpmStatus.MISSING
        run, repeats = self._find_stuck(orbit, predicted, absent, status)
        absent[~known] = True
        if absent.any():
            np.copyto(residual, 0, where=absent)
            peak = np.maximum(residual.max(axis=0), -residual.min(axis=0))

        moving = moving & known
        typical = moving if moving.sum() >= 4 else known
        spikes, wild = self._find_spikes(residual, absent, peak, typical, leeway)
        transient, dropped = np.zeros(len(orbit), bool), ~known
        rejected = self.rejected + int(np.count_nonzero(~absent[:, wild]))
        if spikes.any() or self.spiked.any():
            present = np.count_nonzero(~absent, axis=1)
            transient = spikes.sum(axis=1) >= np.maximum(_TRANSIENT * present, 1)
            # One bad reading spoils the pair that it ends and the pair that it starts.
            before = np.vstack((self.spiked, spikes[:-1]))
            spikes &= ~before | (since(~spikes, self.spiked.astype(np.int64)) % 2 == 1)
            rejected += int(np.count_nonzero(spikes[:, ~wild]))
            spoiled = spikes | before
            # So large a kick, the feedback's answer to a spike, would outweigh a hundred pairs.
            kicked = spoiled.any(axis=1) & (leeway.pairs > 25 * np.median(leeway.pairs[typical]))
            dropped |= transient | kicked
            absent |= spoiled | dropped[:, None]
            np.copyto(residual, 0, where=absent)

        any_absent = bool(absent.any())
        chosen = residual if typical.all() else residual[typical]
        count = np.count_nonzero(~absent[typical], axis=0) if any_absent else len(chosen)
        variance = np.einsum("ti,ti->i", chosen, chosen) / np.maximum(count, 1)
        rise = np.where(np.isnan(self.level), 1.0, variance / self.level)
        level = np.where(np.isnan(self.level), variance, self.level * np.minimum(rise**0.4, 4))
        level = np.where((variance > 1e-200) & (count >= 4), level, self.level)
        louder = bool(np.any((rise > 6) & (count >= 8)))
        screened = Screened(
            residual, absent if any_absent else None, dropped, transient, wild, louder
        )
        return Screen(level, repeats, run, spikes[-1].copy(), status, rejected), screened

    def _find_stuck(
        self, orbit: Floats, predicted: Floats, absent: Bools, status: Ints
    ) -> tuple[Ints, Floats]:
        """Mark them in `absent` and `status`, and give the new `run` and `repeats`.

        A repeat counts only where the reading should have moved, so a quiet ring is not stuck.
        """
        still = orbit == 0
        run, repeats = np.zeros_like(self.run), np.maximum(0.9 * self.repeats, 0.05)
        suspects = np.flatnonzero(still.any(axis=0) | (self.run > 0))
        if not suspects.size:
            return run, repeats
        present = np.count_nonzero(~absent, axis=1)
        others_moved = present - np.count_nonzero(still, axis=1) > 0.6 * (present - 1)
        still, expected = still[:, suspects], np.abs(predicted[:, suspects])
        noise = np.sqrt(np.nan_to_num(self.level[suspects]))
        should = others_moved[:, None] | (expected > 4 * noise + 0.01 * expected.max(axis=0))
        moved = ~still & ~absent[:, suspects]

        total = self.run[suspects] + np.cumsum(still & should, axis=0)
        runs = total - np.maximum.accumulate(np.where(moved, total, 0), axis=0)
        needed = _STUCK / -np.log(self.repeats[suspects])
        proven = runs >= needed
        # Back to the start of each run, and on to the jump that ends it.
        stuck = since(proven[::-1], len(orbit))[::-1] < since(moved[::-1], len(orbit))[::-1]
        stuck |= np.vstack((self.run[suspects] >= needed, proven[:-1]))
        absent[:, suspects] |= stuck
        status[suspects[proven[-1] & (status[suspects] == BpmStatus.OK)]] = BpmStatus.STUCK

        run[suspects] = runs[-1]
        healthy = should & ~absent[:, suspects]
        weight = 16 + 200 * np.isfinite(self.level[suspects])
        chance = (weight * self.repeats[suspects] + np.sum(still & healthy, axis=0)) / (
            weight + healthy.sum(axis=0)
        )
        repeats[suspects] = np.where(proven[-1], self.repeats[suspects], chance.clip(0.05, 0.95))
        return run, repeats

    def _find_spikes(
        self, residual: Floats, absent: Bools, peak: Floats, typical: Bools, leeway: Leeway
    ) -> tuple[Bools, Bools]:
        """(T, n) readings far from the rest of their block, and (n,) the wild BPMs."""
        spikes, wild = np.zeros(residual.shape, bool), np.zeros(len(peak), bool)
        usual = self.level + leeway.rows * leeway.pairs.min()
        suspects = np.flatnonzero(~(peak**2 <= _SPIKE**2 * usual) & (peak > 0))
        if not suspects.size:
            return spikes, wild
        squares = residual[:, suspects] ** 2
        count = np.count_nonzero(~absent[typical][:, suspects], axis=0)
        # The upper quartile of those present. The absent are zeros, and sort first.
        ranked = np.sort(squares[typical], axis=0)
        quartile = ranked[len(ranked) - 1 - count // 4, np.arange(len(suspects))] / 1.15**2
        level, rows = self.level[suspects], leeway.rows[suspects]
        variance = np.fmax(level, np.where((count >= 8) | np.isnan(level), quartile, 0))
        spikes[:, suspects] = squares > _SPIKE**2 * (variance + np.outer(leeway.pairs, rows))
        wild[suspects] = variance > _WILD**2 * (level + rows * np.median(leeway.pairs[typical]))
        return spikes, wild
