"""What is believed of the matrix before the data speak, stated without units."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.estimation.blocks import HUGE
from liveorm.estimation.estimate import Settings

_LIKE_THE_MATRIX = 0.5
_UNKNOWN = 3.0
"""Without a reference, elements may be this many times orbit motion over corrector motion."""


@dataclass(frozen=True)
class Prior:
    """Element (i, j) is `centre[i, j] ± rows[i] · columns[j]`.

    The product form lets all rows share one eigendecomposition, whatever their noise.
    """

    centre: Floats
    rows: Floats
    columns: Floats
    """(m,) zero where there is no reference, until the corrector's group has moved."""
    correlation: Floats
    """(m, m) between the errors along a row."""
    sized: bool = False
    """Whether the orbit has been seen to move, which tells how the BPM groups' units compare."""

    @classmethod
    def stated(cls, reference: Floats, settings: Settings, motion: Floats | None = None) -> Self:
        """`settings.prior` times the rms of the reference, in each block of groups.

        A block that is small beside its neighbours, as coupling is, gets their uncertainty.
        `motion` is the rms orbit change of each BPM group.
        """
        bpms, correctors = groups(reference, settings)
        sizes = np.sqrt(_means(_means(reference**2, bpms).T, correctors).T)
        seed = np.ones(len(sizes)) if motion is None else motion
        columns = (sizes / seed[:, None]).max(axis=0)
        rows = (sizes / np.where(columns > 0, columns, np.inf)).max(axis=1)
        rows = np.where(rows > 0, rows, seed / (settings.prior if columns.any() else 1))
        correlation = error_correlation(reference / rows[bpms, None])
        widths = settings.prior * columns[correctors]
        return cls(reference, rows[bpms], widths, correlation, motion is not None)

    @property
    def widths(self) -> Floats:
        """(m,) `columns`, with a stand-in where nothing is known."""
        return np.where(self.columns > 0, self.columns, self.columns.max() or 1.0)

    @property
    def sigma(self) -> Floats:
        """(n, m)"""
        return np.outer(self.rows, self.widths)

    def root(self, doubt: Floats, excited: Bools) -> Floats:
        """(m, m) rows that, each times a unit normal, add up to the error of a row of B.

        `doubt` (m,) widens columns. Nothing is inferred of those, or of any that is not `excited`,
        from the others.
        """
        alike = excited & (doubt == doubt.min())
        correlation = self.correlation * np.outer(alike, alike)
        np.fill_diagonal(correlation, 1)
        return np.asarray(np.linalg.cholesky(correlation).T * (self.widths * doubt))

    def informed(self, settings: Settings, correctors: Floats, orbit: Floats) -> "Prior":
        """Take the scales that the reference leaves open from a block of changes."""
        if self.sized and self.columns.all():
            return self
        bpm_group, corrector_group = groups(self.centre, settings)
        power = np.where(np.abs(orbit) < HUGE, orbit, 0) ** 2
        motion = np.sqrt(_means(power.mean(axis=0)[:, None], bpm_group)[:, 0])
        if not motion.any():
            return self
        prior = self
        if not self.sized:
            motion = np.where(motion > 0, motion, motion.max())
            prior = self.stated(self.centre, settings, motion)
        moved = np.sqrt(np.bincount(corrector_group, (correctors**2).mean(axis=0)))[corrector_group]
        if not moved[prior.columns == 0].any():
            return prior
        size = _UNKNOWN * np.sqrt(np.mean(power / prior.rows**2))
        guess = size / np.where(moved > 0, moved, np.inf)
        return replace(prior, columns=np.where(prior.columns > 0, prior.columns, guess))


def error_correlation(reference: Floats) -> Floats:
    """(m, m) how the errors of a row's elements are expected to correlate.

    A wrong tune, beating and BPM gains all give errors that look like the matrix itself: they lie
    in its few strong modes. So half of the prior's variance is spread as the reference's is.
    """
    norms = np.linalg.norm(reference, axis=0)
    columns = reference / np.where(norms > 0, norms, 1)
    correlation = _LIKE_THE_MATRIX * (columns.T @ columns)
    np.fill_diagonal(correlation, 1)
    return np.asarray(correlation)


def groups(reference: Floats, settings: Settings) -> tuple[Ints, Ints]:
    """The number of the group of each BPM, and of each corrector."""
    n, m = reference.shape
    bpms, correctors = settings.bpm_groups or (n,), settings.corrector_groups or (m,)
    return np.repeat(np.arange(len(bpms)), bpms), np.repeat(np.arange(len(correctors)), correctors)


def _means(values: Floats, group: Ints) -> Floats:
    return np.array([values[group == number].mean(axis=0) for number in range(group[-1] + 1)])
