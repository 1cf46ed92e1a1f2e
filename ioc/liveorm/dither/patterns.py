"""The sequences of offsets that dither puts on the correctors."""

import numpy as np

from liveorm.arrays import Floats
from liveorm.errors import InputError
from liveorm.states import PatternName

_WEAKEST = 0.003
"""Singular values count as at least this share of the largest, since a model's are not exact."""
_CREST = 4.0
"""Peak over rms that a shaped offset is given room for."""


class Pattern:
    """Bounded offsets with random signs, one set for each step.

    Round robin moves one corrector at a time. Shaped moves all at once, more strongly in the
    combinations that the orbit hardly sees: for a given orbit disturbance Tr(B Z Bᵀ), the error
    Tr(Z⁻¹) is least where the covariance Z of the offsets is proportional to (BᵀB)^(−1/2).

    Args:
        response: (n, m) the best matrix at hand. Zeros make shaped offsets independent.
        limits: (m,) peak offsets. Zero leaves a corrector out.
        budget: The most rms orbit that the offsets may cause through `response`.
        after: The pattern that this one replaces, so that a round robin keeps its turn.
    """

    covariance: Floats
    """(m, m) of the offsets, averaged over steps."""
    orbit_rms: float
    """The rms orbit that the offsets cause through `response`, before a feedback answers."""

    def __init__(
        self,
        name: PatternName,
        response: Floats,
        limits: Floats,
        budget: float | None,
        rng: np.random.Generator,
        after: "Pattern | None" = None,
    ) -> None:
        self.name = PatternName(name)
        self.limits = np.array(limits, dtype=float)
        _check(response, self.limits, budget)
        self._rng = rng
        self._active = np.flatnonzero(self.limits)
        # Shared, because the old pattern goes on stepping while this one is built.
        self._last_turn: list[int] = [-1] if after is None else after._last_turn

        peaks = self.limits[self._active]
        at_limits = response[:, self._active] * peaks
        if self.name is PatternName.SHAPED and len(peaks):
            self._mixing = _shape(at_limits)
            relative = self._mixing @ self._mixing.T
        else:
            relative = np.eye(len(peaks)) / max(len(peaks), 1)
        orbit = float(np.sqrt(abs(np.vdot(at_limits @ relative, at_limits)) / len(response)))
        self._scale = 1.0 if budget is None or orbit <= budget else budget / orbit
        self._peaks = self._scale * peaks
        self.orbit_rms = self._scale * orbit
        self.covariance = np.zeros((len(self.limits),) * 2)
        self.covariance[np.ix_(self._active, self._active)] = relative * np.outer(
            self._peaks, self._peaks
        )

    def next(self) -> Floats:
        """(m,) the offsets for the next step."""
        offsets = np.zeros(len(self.limits))
        count = len(self._active)
        if not count:
            return offsets
        if self.name is PatternName.SHAPED:
            relative = self._mixing @ np.where(self._rng.random(count) < 0.5, -1.0, 1.0)
            # Shrink the whole step. Clipping one corrector would unbalance it, and cost orbit.
            offsets[self._active] = self._peaks * (relative / max(1.0, np.abs(relative).max()))
        else:
            turn = int(self._active.searchsorted(self._last_turn[0], side="right")) % count
            self._last_turn[0] = corrector = int(self._active[turn])
            peak = self._peaks[turn]
            offsets[corrector] = -peak if self._rng.random() < 0.5 else peak
        return offsets


def _shape(at_limits: Floats) -> Floats:
    """(m, m) turns random signs into offsets, as shares of the limits."""
    squares, modes = np.linalg.eigh(at_limits.T @ at_limits)
    if squares[-1] <= 0:
        return np.eye(len(squares))
    strengths = np.sqrt(np.maximum(squares / squares[-1], 0))
    mixing = (modes / np.sqrt(strengths + _WEAKEST)) @ modes.T
    peaks = np.minimum(np.abs(mixing).sum(axis=1), _CREST * np.linalg.norm(mixing, axis=1))
    return np.asarray(mixing / peaks.max())


def _check(response: Floats, limits: Floats, budget: float | None) -> None:
    if response.ndim != 2 or limits.shape != response.shape[1:]:
        raise InputError(
            f"expected a dither limit for each column of a {response.shape} matrix,"
            f" got {limits.shape}"
        )
    if not (np.isfinite(limits).all() and (limits >= 0).all()):
        raise InputError("expected dither limits that are finite and not negative")
    if not np.isfinite(response).all():
        raise InputError("expected a finite response matrix to size the dither by")
    if budget is not None and not budget >= 0:
        raise InputError(f"expected an orbit budget of zero or more, got {budget}")
