"""Learning from dither: whitening, instrumental variables, and the checks that go with them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.estimation.auto.changes import ALARM, Streaks, Watch, independence, overlap
from liveorm.estimation.auto.gain_watch import ROOM, GainWatch
from liveorm.estimation.auto.identification import Fit
from liveorm.estimation.auto.moments import Moments
from liveorm.estimation.auto.posterior import Anchor, Posterior, Solution, solve
from liveorm.estimation.auto.probes import Probes
from liveorm.estimation.auto.screening import Screened
from liveorm.estimation.auto.tally import SMOOTH, Tally
from liveorm.estimation.auto.whitening import ORDER
from liveorm.estimation.blocks import Block
from liveorm.estimation.dynamics import Lag
from liveorm.estimation.estimate import Dynamics
from liveorm.estimation.filters import convolve, latest, single
from liveorm.estimation.prior import Prior


@dataclass(frozen=True)
class Dithered:
    """All that dither has taught since the latest change of the matrix or of the dynamics."""

    centre: Floats
    """(n, m) of the prior."""
    anchor: Anchor
    lag: Lag
    history: tuple[Floats, ...]
    """The latest residuals, corrector changes and dither changes, for the whitening filter."""
    probes: Probes
    watch: Watch
    gains: GainWatch
    streaks: Streaks
    rest: Ints
    """(m,) dither steps since each corrector last moved."""
    relearning: Bools
    """(n,) BPMs that were seen to change, and are not yet known again."""
    tally: Tally | None = None
    fit: Fit = Fit()  # noqa: RUF009 (frozen)
    samples: int = 0
    steps: int = 0
    """Pairs in which the dither moved."""
    anchored_at: int = 0
    direct: bool = False
    """Whether the instrument is only the newest offset, which no feedback has answered yet."""
    uneasy_until: int = -1
    """Of `samples`. Residuals have jumped, and a change of the matrix would not show before."""
    good: bool = False
    """Whether the anchor was proven."""

    @classmethod
    def start(cls, prior: Prior, dynamics: Dynamics) -> Self:
        n, m = prior.centre.shape
        return cls(
            centre=prior.centre,
            anchor=Anchor.at(Solution.of_prior(prior), prior),
            lag=Lag.start(dynamics, m),
            history=tuple(np.zeros((ORDER, width)) for width in (n, m, m)),
            probes=Probes.start(prior.centre),
            watch=Watch.start(n, m),
            gains=GainWatch.start(n),
            streaks=Streaks.start(m),
            rest=np.zeros(m, np.int64),
            relearning=np.zeros(n, bool),
        )

    @property
    def surprise(self) -> float:
        """−ln of the chance of the latest data, if the matrix is still that of the sums."""
        streak = self.streaks.surprise[self.anchor.known].max(initial=0)
        gain = (self.gains.rows * ~self._held_back).max() - np.log(len(self.relearning))
        return float(max(self.watch.surprise, streak, gain))

    @property
    def _held_back(self) -> Bools:
        return self.gains.held_back(self.anchor.solution.row_doubt)

    @property
    def uneasy(self) -> bool:
        return self.samples <= self.uneasy_until

    @property
    def changed(self) -> bool:
        """Less is needed just after the residuals have jumped, since that is rare in itself."""
        return self.surprise > ALARM or (self.uneasy and self.watch.surprise > ALARM / 2)

    @property
    def wavering(self) -> bool:
        """Whether the matrix seems to have changed, and more data are needed to be sure."""
        louder = self.tally is not None and self.tally.loudness.max() > 3
        streak = self.streaks.surprise[self.anchor.known].max(initial=0) > ALARM / 3
        return self.changed or streak or (louder and self.watch.surprise > 4)

    def as_felt(self, block: Block) -> tuple["Dithered", Floats]:
        """The (T, m) instrument, delayed as the orbit is."""
        change = block.dither_change
        if change is None or block.dither is None:
            change = np.zeros_like(block.corrector_change)
        elif self.direct:
            change = block.dither * np.any(change, axis=1, keepdims=True)
        lag, felt, _ = self.lag.apply(change, block.follows)
        return self if lag is self.lag else replace(self, lag=lag), single(felt)

    def absorb(
        self, block: Block, dither: Floats, screened: Screened, prior: Prior, retention: float
    ) -> "Dithered":
        """Add a block, with its instrument from `as_felt`."""
        kept = dither * ~screened.dropped[:, None] if screened.dropped.any() else dither
        raw = screened.residual, screened.correctors, kept
        moves = np.full(len(self.rest), len(kept)) if kept.all() else (kept != 0).sum(axis=0)
        taps, anchor = self.probes.whitening.taps, self.anchor
        learned = replace(
            self._drifted(retention),
            history=tuple(map(latest, self.history, raw)),
            probes=self.probes.observe(
                block, raw[0], anchor.solution.response, self.lag.dynamics, retention
            ),
            streaks=self.streaks.observe(dither, anchor.sizes, screened.hit),
            rest=np.where(moves > 0, 0, self.rest + screened.steps),
            samples=self.samples + len(block),
            steps=self.steps + screened.steps,
            tally=self.tally and self.tally.aged(retention),
        )
        if screened.hit.sum() > max(12, 0.6 * len(block)):
            learned = replace(learned, uneasy_until=learned.samples + 64)
        if not screened.steps and not self.history[2].any():
            return learned

        residual, correctors, white = map(convolve, raw, [taps] * 3, self.history)
        # Until the anchor rests on many pairs for each corrector, its error is a part of the noise.
        young = self.tally is None or self.steps < SMOOTH * self.tally.moments.dithered.sum()
        rough = young or (self.tally is not None and self.tally.rough) or screened.wild.any()
        new = Moments.of(
            residual,
            correctors,
            kept if self.direct else white,
            screened.absent,
            widths=prior.widths,
            rough=bool(rough),
        )
        if not new.weights.any():
            return learned
        tally = Tally.of(new) if learned.tally is None else learned.tally.plus(new, young=young)
        watch = self.watch
        if self.tally is not None and (tally.loudness > 5 * self.tally.loudness.clip(1)).any():
            watch = watch if self.uneasy else watch.alerted()
            learned = replace(learned, uneasy_until=learned.samples + 2 * max(len(block), 64))
        noise = new.variance * tally.moments.excess.clip(1)
        gains = self.gains.observe(
            new, noise, anchor.solution.response, learned.tally.faded if learned.tally else 1
        )
        watch = watch.observe(
            new.score,
            noise,
            power=new.power * anchor.known * (moves > 0),
            moves=moves,
            error=(anchor.rows, anchor.errors * np.abs(new.cross.diagonal())),
            freedom=independence(new.spread),
            overlap=overlap(residual, new.variance),
        )
        return replace(learned, watch=watch, gains=gains, tally=tally)

    def idle(self, retention: float) -> "Dithered":
        """Let time pass without dither."""
        if retention == 1 or self.tally is None:
            return self
        return replace(self._drifted(retention), tally=self.tally.aged(retention))

    def solve(self, prior: Prior) -> Posterior | None:
        """None before any dither has reached the beam."""
        if self.tally is None or not self.tally.moments.dithered.any():
            return None
        last = self.anchor.solution
        evidence = self.tally.moments.evidence(last.response, last.noise, self.tally.faded)
        # A corrector whose moves are all set aside as spikes needs more room.
        doubt = last.column_doubt * np.where(self.streaks.surprise > ALARM, 10, 1)
        rows = np.where(self._held_back, ROOM, last.row_doubt)
        return solve(evidence, replace(prior, centre=self.centre), rows, doubt)

    def due(self, memory: float | None) -> bool:
        """Whether enough is new to be worth solving for the anchor again."""
        if self.tally is None:
            return False
        m, waited = len(self.rest), self.samples - self.anchored_at
        interval = max(min(self.anchored_at, max(128 * m, 4096), (memory or np.inf) / 2), 2 * m)
        cramped = self.streaks.surprise.max() > ALARM or self._held_back.any()
        return bool(self.tally.grown or waited >= interval or cramped)

    def anchored(self, solution: Solution, prior: Prior) -> "Dithered":
        """Take residuals against this solution from now on."""
        assert self.tally is not None
        step = solution.response - self.anchor.solution.response
        residual, correctors, dither = self.history
        residual = np.where(residual != 0, residual - correctors @ step.T, 0)
        anchor, relearning = Anchor.at(solution, prior), self.relearning
        if relearning.any() and anchor.known.any():
            unlearned = solution.sigma / solution.prior_sigma(prior)
            relearning = relearning & (unlearned[:, anchor.known].mean(axis=1) > 0.5 / ROOM)
        whitening = self.probes.whitening.refit()
        return replace(
            self,
            anchor=anchor,
            tally=self.tally.moved(step),
            history=(residual, correctors, dither),
            probes=replace(
                self.probes, whitening=whitening, echo=None if self.good else self.probes.echo
            ),
            watch=self.watch.anchored(),
            gains=self.gains.anchored(self._held_back),
            streaks=self.streaks.settled(),
            fit=self.probes.timing.fit(self.lag.dynamics),
            relearning=relearning,
            anchored_at=self.samples,
            direct=self.direct or self._leaks(anchor, self.tally.moments),
        )

    def refined(self, dynamics: Dynamics) -> "Dithered":
        """Go over to slightly different time constants.

        The old ones left the whole matrix off by a common factor, so the sums can be kept.
        """
        assert self.tally is not None
        gain = self.probes.timing.gain(self.lag.dynamics, dynamics)
        solution = replace(self.anchor.solution, response=self.anchor.solution.response / gain)
        return replace(
            self,
            anchor=replace(self.anchor, solution=solution),
            lag=replace(self.lag, dynamics=dynamics),
            tally=replace(self.tally, moments=self.tally.moments.with_gain(gain)),
            fit=replace(self.probes.timing.fit(dynamics), better=None),
        )

    def without(self, rows: Bools, prior: Prior) -> "Dithered":
        """Start again for these BPMs alone, from what they were."""
        assert self.tally is not None
        last = self.anchor.solution
        last = replace(last, row_doubt=np.where(rows, last.row_doubt.clip(ROOM), last.row_doubt))
        sigma = np.where(rows[:, None], last.prior_sigma(prior), last.sigma)
        solution = replace(last, sigma=sigma, noise=np.where(rows, np.nan, last.noise))
        return replace(
            self,
            centre=np.where(rows[:, None], last.response, self.centre),
            anchor=Anchor.at(solution, prior),
            tally=replace(self.tally, moments=self.tally.moments.without(rows)),
            watch=self.watch.without(rows),
            gains=self.gains.without(rows),
            relearning=self.relearning | rows,
        )

    def _drifted(self, retention: float) -> "Dithered":
        """The prior follows a proven estimate, so a memory forgets certainty and not values."""
        if retention == 1 or not self.good or self.tally is None:
            return self
        way = (self.anchor.solution.response - self.centre) * self.tally.moments.dithered
        return replace(self, centre=self.centre + (1 - retention) * way)

    def _leaks(self, anchor: Anchor, moments: Moments) -> bool:
        """Whether the feedback answers the dither with correctors that are never dithered.

        Their unknown columns would then leak into the others.
        """
        dithered = moments.dithered
        if dithered.all() or self.steps < 32 + 4 * dithered.sum():
            return False
        answers = anchor.errors[~dithered] ** 2 @ moments.cross[~dithered][:, dithered] ** 2
        own = (anchor.errors * moments.cross.diagonal())[dithered] ** 2
        return bool(np.mean(answers / np.maximum(own, 1e-300)) > 0.1)
