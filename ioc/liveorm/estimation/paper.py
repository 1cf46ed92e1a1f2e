"""The paper's recursive least squares, in blocks.

The recursion equals regularised batch least squares, B̂ = B₀ + Σ(Δx − B₀u)uᵀ · (I/p0 + Σuuᵀ)⁻¹.
Keeping those two sums costs two matrix products a block, and cannot lose positive definiteness.
"""

from dataclasses import dataclass, replace

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.blocks import HUGE, Block
from liveorm.estimation.dynamics import Lag
from liveorm.estimation.estimate import BpmStatus, Dynamics, Estimate, Settings, Trust
from liveorm.estimation.prior import Prior
from liveorm.estimation.streaming import StreamingEstimator

_UNVERIFIED = "Least squares as in the paper, which BPM readout noise biases unnoticed"


@dataclass(frozen=True)
class Sums:
    """With e = Δx − anchor·u, and e = 0 where a reading is missing."""

    gram: Floats
    """(m, m) Σ u uᵀ."""
    cross: Floats
    """(n, m) Σ e uᵀ."""
    squares: Floats
    """(n,) Σ e²."""
    readings: Floats
    """(n,) how many of them there were."""
    missed: Floats
    """(n,) Σ |u|² over the readings that were missing."""
    anchor: Floats
    """(n, m) zero in rows that never missed a reading, which spares a product. Elsewhere a recent
    estimate, so that it hardly matters that the row's own Gram matrix is not kept."""
    anchored: Bools
    missing: Bools
    """(n,) in the latest pair."""
    lag: Lag
    samples: int = 0
    next_anchor: int = 0


class PaperEstimator(StreamingEstimator[Sums]):
    """`method = "paper"`. Right only where the BPMs have no readout noise."""

    method = "paper"

    def __init__(self, reference: Floats, settings: Settings, block: int = 1024) -> None:
        super().__init__(reference, settings, block)
        n, m = self._reference.shape
        self._p0 = settings.p0 or 1.0
        self._prior_sigma = Prior.stated(self._reference, settings).sigma
        self._learned = Sums(
            gram=np.zeros((m, m)),
            cross=np.zeros((n, m)),
            squares=np.zeros(n),
            readings=np.zeros(n),
            missed=np.zeros(n),
            anchor=np.zeros((n, m)),
            anchored=np.zeros(n, bool),
            missing=np.zeros(n, bool),
            lag=Lag.start(settings.dynamics or Dynamics(), m),
        )

    @property
    def p(self) -> Floats:
        """(m, m) the paper's P, with every pair so far."""
        waiting = self._backlog.waiting
        gram = (self._absorb(self._learned, waiting) if len(waiting) else self._learned).gram
        return np.asarray(np.linalg.inv(gram + np.eye(len(gram)) / self._p0), float)

    def _absorb(self, learned: Sums, block: Block) -> Sums:
        lag, felt, known = learned.lag.apply(block.corrector_change, block.follows)
        errors = block.orbit_change
        weights = known * self._retention(1) ** np.arange(len(block) - 1, -1, -1)
        if not (weights == 1).all():
            root = np.sqrt(weights)[:, None]
            felt = felt * root
            with np.errstate(invalid="ignore"):
                errors = errors * root
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.einsum("ti,ti->i", errors, errors)
        readings, missed = np.full(len(squares), weights.sum()), np.zeros(len(squares))

        anchored = learned.anchored | ~(squares < HUGE**2)
        if (anchored != learned.anchored).any():
            learned = self._anchor(learned, anchored)
        cross = None
        if anchored.any():
            own = errors[:, anchored] - felt @ learned.anchor[anchored].T
            absent = ~(np.abs(own) < HUGE)
            own[absent] = 0
            cross = np.zeros_like(learned.cross)
            cross[anchored], cross[~anchored] = own.T @ felt, errors[:, ~anchored].T @ felt
            squares[anchored] = np.einsum("ti,ti->i", own, own)
            readings[anchored] = weights @ ~absent
            missed[anchored] = np.einsum("tj,tj->t", felt, felt) @ absent

        sums = {
            "gram": felt.T @ felt,
            "cross": errors.T @ felt if cross is None else cross,
            "squares": squares,
            "readings": readings,
            "missed": missed,
        }
        retention = self._retention(len(block))
        for name, new in sums.items():
            old = getattr(learned, name)
            new += old if retention == 1 else retention * old
        return replace(
            learned,
            **sums,
            missing=~np.isfinite(block.orbit_change[-1]),
            lag=lag,
            samples=learned.samples + len(block),
        )

    def _review(self, learned: Sums) -> Sums:
        if learned.anchored.any() and learned.samples >= learned.next_anchor:
            return self._anchor(learned, learned.anchored)
        return learned

    def _anchor(self, sums: Sums, rows: Bools) -> Sums:
        response, _, squares = self._fit(sums)
        step = np.where(rows[:, None], response - sums.anchor, 0)
        return replace(
            sums,
            cross=sums.cross - _shares(sums)[:, None] * (step @ sums.gram),
            squares=np.where(rows, squares, sums.squares),
            anchor=sums.anchor + step,
            anchored=rows,
            next_anchor=sums.samples + min(sums.samples // 4, 16 * len(sums.gram)),
        )

    def _fit(self, sums: Sums) -> tuple[Floats, Floats, Floats]:
        """(n, m) B̂, (n, m) the diagonal of each row's P, and (n,) the squared residuals."""
        shares = _shares(sums)[:, None]
        strengths, modes = np.linalg.eigh(sums.gram)
        strengths = shares * np.maximum(strengths, 0)
        p = 1 / (strengths + 1 / self._p0)
        cross = sums.cross @ modes
        start = (self._reference - sums.anchor) @ modes
        correction = (cross - start * strengths) * p
        step = start + correction
        squares = sums.squares - np.sum(step * (2 * cross - step * strengths), axis=1)
        return self._reference + correction @ modes.T, p @ (modes**2).T, np.maximum(squares, 0)

    def _solve(self, learned: Sums) -> Estimate:
        response, p, squares = self._fit(learned)
        unlearned = p / self._p0
        freedom = learned.readings - np.sum(1 - unlearned, axis=1)
        variance = np.where(freedom >= 1, squares / np.maximum(freedom, 1), np.nan)
        # p0 is no honest prior, so the error has two parts: noise that got in, and the share of
        # the reference's own error that is still there.
        sigma = np.sqrt(
            variance[:, None] * p * np.maximum(1 - unlearned, 0)
            + (unlearned * self._prior_sigma) ** 2
        )
        sigma = np.where(np.isnan(sigma), self._prior_sigma, sigma)
        learning = np.isnan(variance).all() or unlearned.mean() > 0.9
        return Estimate(
            response=response,
            sigma=sigma,
            reference=self._reference,
            prior_sigma=self._prior_sigma,
            samples=learned.samples,
            trust=Trust.LEARNING if learning else Trust.UNVERIFIED,
            message="Too few data to have improved on the reference" if learning else _UNVERIFIED,
            noise=np.sqrt(variance),
            bpm_status=np.where(learned.missing, BpmStatus.MISSING, BpmStatus.OK),
            dynamics=learned.lag.dynamics,
        )


def _shares(sums: Sums) -> Floats:
    """(n,) how much of the excitation each BPM has seen."""
    total = np.trace(sums.gram)
    shares = np.clip(1 - sums.missed / total, 0, 1) if total > 0 else np.ones(len(sums.missed))
    return np.where(sums.readings > 0, shares, 0)
