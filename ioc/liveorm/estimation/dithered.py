"""Learning from dither: whitening, instrumental variables, and the checks that go with them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.estimation.blocks import Block
from liveorm.estimation.changes import ALARM, Streaks, Watch, independent
from liveorm.estimation.dynamics import Lag
from liveorm.estimation.estimate import Dynamics
from liveorm.estimation.filters import convolve, latest
from liveorm.estimation.identification import Echo, Fit, Timing
from liveorm.estimation.moments import Moments
from liveorm.estimation.posterior import Anchor, Posterior, Solution, solve
from liveorm.estimation.prior import Prior
from liveorm.estimation.screening import Screened
from liveorm.estimation.whitening import ORDER, Whitening

_PROBES = 8
"""BPMs from which the noise's colour and the dynamics are found."""
_PROBED = 128
"""Pairs of each block that serve for that."""


@dataclass(frozen=True)
class Dithered:
    """All that dither has taught since the latest change of the matrix or of the dynamics."""

    centre: Floats
    """(n, m) of the prior."""
    anchor: Anchor
    lag: Lag
    whitening: Whitening
    history: tuple[Floats, ...]
    """The latest residuals, corrector changes and dither changes, for the whitening filter."""
    watch: Watch
    streaks: Streaks
    timing: Timing
    echo: Echo | None
    fresh: Floats
    """(m,) Σ h² since the anchor was moved."""
    fresh_rows: Floats
    """(n,) the same for `Moments.weights`."""
    rest: Ints
    """(m,) dither steps since each corrector last moved."""
    relearning: Bools
    """(n,) BPMs that were seen to change, and are not yet known again."""
    moments: Moments | None = None
    faded: float = 1.0
    """The weight that `moments` has left since dither stopped."""
    fit: Fit | None = None
    samples: int = 0
    steps: int = 0
    """Pairs in which the dither moved."""
    anchored_at: int = 0
    direct: bool = False
    """Whether the instrument is only the newest offset, which no feedback has answered yet."""
    louder: bool = False
    good: bool = False
    """Whether the anchor was proven."""

    @classmethod
    def start(cls, prior: Prior, dynamics: Dynamics) -> Self:
        n, m = prior.centre.shape
        probes = min(n, _PROBES)
        return cls(
            centre=prior.centre,
            anchor=Anchor.at(Solution.of_prior(prior), prior),
            lag=Lag.start(dynamics, m),
            whitening=Whitening.start(),
            history=tuple(np.zeros((ORDER, width)) for width in (n, m, m)),
            watch=Watch.start(n, m),
            streaks=Streaks.start(m),
            timing=Timing.start(probes, ORDER),
            echo=None if prior.centre.any() else Echo.start(probes, m),
            fresh=np.zeros(m),
            fresh_rows=np.zeros(n),
            rest=np.zeros(m, np.int64),
            relearning=np.zeros(n, bool),
        )

    @property
    def changed(self) -> bool:
        """Whether the matrix is no longer that which the sums stand for."""
        reversed_ = (self.streaks.surprise[self.anchor.known] > ALARM).any()
        return bool(reversed_) or self.watch.surprise > ALARM

    @property
    def wavering(self) -> bool:
        """Whether it looks so, and more data are needed to be sure."""
        streak = (self.streaks.surprise[self.anchor.known] > ALARM / 2).any()
        return bool(streak) or self.watch.surprise > (2 if self.louder else ALARM)

    def as_felt(self, block: Block) -> tuple["Dithered", Floats]:
        """The (T, m) instrument, delayed as the orbit is."""
        change = block.dither_change
        if change is None or block.dither is None:
            change = np.zeros_like(block.corrector_change)
        elif self.direct:
            change = block.dither * change.any(axis=1)[:, None]
        lag, felt, _ = self.lag.apply(change, block.follows)
        return replace(self, lag=lag), felt

    def absorb(
        self,
        block: Block,
        correctors: Floats,
        dither: Floats,
        screened: Screened,
        prior: Prior,
        retention: float,
    ) -> "Dithered":
        """Add a block, with its corrector and dither changes as the beam feels them."""
        residual, absent, wild = screened.residual, screened.absent, screened.wild
        learned = self._probed(block, residual, retention)
        streaks = self.streaks.observe(dither, self.anchor.sizes, screened.transient)
        if screened.dropped.any():
            kept = ~screened.dropped[:, None]
            correctors, dither = correctors * kept, dither * kept
            absent = None if absent is None else absent & kept
        moved = dither != 0
        moves, steps = np.count_nonzero(moved, axis=0), int(moved.any(axis=1).sum())

        raw = residual, correctors, dither
        taps = self.whitening.taps
        white = [convolve(part, taps, past) for part, past in zip(raw, self.history, strict=True)]
        history = [latest(past, part) for part, past in zip(raw, self.history, strict=True)]
        history[0] *= ~wild
        learned = replace(
            learned,
            history=tuple(history),
            streaks=streaks,
            rest=np.where(moves > 0, 0, self.rest + steps),
            samples=self.samples + len(block),
            steps=self.steps + steps,
            louder=screened.louder,
        )
        if not steps and not self.history[2].any():
            return learned.idle(retention)

        instrument = dither if self.direct else white[2]
        # The anchor's error, in units of the noise, goes as new data over those that it rests on.
        novelty = np.inf if self.moments is None else self._novelty(instrument, self.moments)
        rough = novelty * np.count_nonzero(moves) > 0.05 * steps
        new = Moments.of(white[0], white[1], instrument, absent, widths=prior.widths, rough=rough)
        if not new.totals[0] > 0:
            return learned.idle(retention)
        watch = self.watch.observe(
            new.score,
            new.variance,
            power=new.power * self.anchor.known * (moves > 0),
            moves=moves,
            error=(self.anchor.rows, self.anchor.errors * np.abs(np.diag(new.cross))),
            freedom=independent(new.spread) / max(new.dithered.sum(), 1),
        )
        learned = replace(learned, watch=watch)
        if (wild | (new.weights == 0)).all():
            return learned.idle(retention)
        if novelty < 0.15:
            new = new.with_colour(1 + novelty)
        return learned._added(new.without(wild) if wild.any() else new, retention)

    def idle(self, retention: float) -> "Dithered":
        """Let time pass. What a memory forgets is the certainty, and not the value."""
        if retention == 1:
            return self
        centre = self.centre
        if self.good:
            centre = centre + (1 - retention) * (self.anchor.solution.response - centre)
        faded = self.faded * retention
        return replace(self, centre=centre, faded=faded if faded > 1e-60 else 1e-60)

    def solve(self, prior: Prior) -> Posterior | None:
        """None before any dither has reached the beam."""
        if self.moments is None or not self.moments.dithered.any():
            return None
        last = self.anchor.solution
        evidence = self.moments.evidence(last.response, last.noise, self.faded)
        # A corrector whose moves are all set aside as transients needs more room.
        doubt = last.column_doubt * np.where(self.streaks.surprise > ALARM, 10, 1)
        return solve(evidence, replace(prior, centre=self.centre), last.row_doubt, doubt)

    def due(self, memory: float | None) -> bool:
        """Whether enough is new to be worth solving for the anchor again."""
        if self.moments is None:
            return False
        interval = min(max(64 * len(self.fresh), 4096), (memory or np.inf) / 2)
        return bool(
            (self.fresh > self.moments.power / 3).any()
            or (self.fresh_rows > self.moments.weights / 3).any()
            or self.samples - self.anchored_at >= max(interval, 2 * len(self.fresh))
            or (self.streaks.surprise > ALARM).any()
        )

    def anchored(self, solution: Solution, prior: Prior) -> "Dithered":
        """Take residuals against this solution from now on."""
        assert self.moments is not None
        step = solution.response - self.anchor.solution.response
        residual, correctors, dither = self.history
        residual = np.where(residual != 0, residual - correctors @ step.T, 0)
        anchor = Anchor.at(solution, prior)
        unlearned = (
            np.mean((solution.sigma / solution.prior_sigma(prior))[:, anchor.known], axis=1)
            if anchor.known.any()
            else 1
        )
        return replace(
            self,
            anchor=anchor,
            moments=self.moments.moved(step),
            history=(residual, correctors, dither),
            whitening=self.whitening.refit(),
            streaks=Streaks(self.streaks.counts * (self.streaks.surprise <= ALARM)),
            fit=self.timing.fit(self.lag.dynamics),
            fresh=0 * self.fresh,
            fresh_rows=0 * self.fresh_rows,
            relearning=self.relearning & (unlearned > 0.3),
            anchored_at=self.samples,
            direct=self.direct or self._leaks(anchor, self.moments),
        )

    def without(self, rows: Bools, prior: Prior) -> "Dithered":
        """Start again for these BPMs alone, from what they were."""
        assert self.moments is not None
        last = self.anchor.solution
        sigma = np.where(rows[:, None], last.prior_sigma(prior), last.sigma)
        return replace(
            self,
            centre=np.where(rows[:, None], last.response, self.centre),
            anchor=Anchor.at(replace(last, sigma=sigma), prior),
            moments=self.moments.without(rows),
            watch=self.watch.without(rows),
            relearning=self.relearning | rows,
        )

    def _novelty(self, instrument: Floats, moments: Moments) -> float:
        power = np.einsum("tj,tj->j", instrument, instrument)
        before = np.maximum(self.faded * moments.power - self.fresh, 1e-100)
        return float(np.sum(power / before) / max(np.count_nonzero(power), 1))

    def _added(self, new: Moments, retention: float) -> "Dithered":
        moments = new
        if (old := self.moments) is not None:
            # The first readings of a BPM that joined late are mostly the error of its row.
            rough = (old.shares < 0.9) & (old.weights < 20 * new.weights) & (new.freedom(0) > 12)
            rough &= new.variance < old.variance / 4
            moments = (old.without(rough) if rough.any() else old).plus(new, self.faded * retention)
        return replace(
            self.idle(retention),
            moments=moments,
            faded=1.0,
            fresh=self.fresh * retention + new.power,
            fresh_rows=self.fresh_rows * retention + new.weights,
        )

    def _probed(self, block: Block, residual: Floats, retention: float) -> "Dithered":
        if block.dither_change is None:
            return self
        n = residual.shape[1]
        probes = np.arange(min(n, _PROBES)) * n // min(n, _PROBES)
        # A dead BPM hands its part to the next one that lives.
        alive = np.flatnonzero(residual[:_PROBED].any(axis=0))
        if alive.size:
            probes = alive[alive.searchsorted(probes) % alive.size]
        rows = self.anchor.solution.response[probes].T
        count = len(block) if self.samples < 8 * _PROBED else _PROBED
        block, follows = block[:count], block.follows[:count].copy()
        follows[0] &= len(residual) <= count
        assert block.dither_change is not None
        residual = residual[:count, probes]
        series = np.hstack((residual, block.corrector_change @ rows, block.dither_change @ rows))
        echo = self.echo
        if echo is not None:
            orbit = np.where(residual != 0, block.orbit_change[:, probes], 0)
            echo = None if self.good else echo.observe(orbit, block.dither_change)
        timing = self.timing.observe(
            series, follows, self.whitening.taps, self.lag.dynamics, retention
        )
        return replace(self, whitening=self.whitening.observe(residual), timing=timing, echo=echo)

    def _leaks(self, anchor: Anchor, moments: Moments) -> bool:
        """Whether the feedback answers the dither with correctors that are never dithered.

        Their unknown columns would then leak into the others.
        """
        dithered = moments.dithered
        if dithered.all() or self.steps < 32 + 4 * dithered.sum():
            return False
        answers = anchor.errors[~dithered] ** 2 @ moments.cross[~dithered][:, dithered] ** 2
        own = (anchor.errors * np.diag(moments.cross))[dithered] ** 2
        return bool(np.mean(answers / np.maximum(own, 1e-300)) > 0.1)
