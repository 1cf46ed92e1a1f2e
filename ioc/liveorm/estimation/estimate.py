"""What goes into an estimator besides data, and the immutable snapshot that comes out."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import Any, Literal, Protocol

from numpy.typing import NDArray

from liveorm.arrays import Bools, Floats, Ints, rms
from liveorm.estimation.pairs import Pairs

Method = Literal["auto", "paper"]


class Trust(StrEnum):
    """How far an estimate can be believed."""

    LEARNING = "Learning"
    """Too few data to have improved on the reference."""
    UNVERIFIED = "Unverified"
    """No check has failed, but nothing proves the estimate either."""
    GOOD = "Good"
    """Identified by dither, and the checks pass."""
    SUSPECT = "Suspect"
    """A check failed."""


class BpmStatus(IntEnum):
    """What a BPM has been giving lately."""

    OK = 0
    MISSING = 1
    STUCK = 2


@dataclass(frozen=True)
class Dynamics:
    """How the orbit follows a corrector, in samples. All zero: it is there by the next reading."""

    delay: int = 0
    supply_time: float = 0.0
    damping_time: float = 0.0


@dataclass(frozen=True)
class Settings:
    """The choices behind an estimator. The defaults need no tuning."""

    method: Method = "auto"
    prior: float = 0.1
    """Uncertainty of the reference, relative to the rms of its elements."""
    p0: float | None = None
    """The paper's P = p0·I, in 1/(corrector unit)², for `paper` only. None: 1, as in the paper."""
    memory: float | None = None
    """Samples after which data have 1/e of their weight. None: never forget."""
    dynamics: Dynamics | None = None
    """None: no dynamics, until dither shows otherwise."""
    bpm_groups: tuple[int, ...] | None = None
    """Lengths of the runs of rows that share a unit and a plane. None: one run."""
    corrector_groups: tuple[int, ...] | None = None
    """The same for columns."""


@dataclass(frozen=True)
class Estimate:
    """The response matrix as known at one moment, in BPM unit per corrector unit."""

    response: Floats
    """(n, m) B̂."""
    sigma: Floats
    """(n, m) its 1σ error bars."""
    reference: Floats
    """(n, m) what it is compared with."""
    prior_sigma: Floats
    """(n, m) the error bars that it would have without data. They are wider than was stated
    where the data contradict the reference."""
    samples: int
    trust: Trust
    message: str
    """Why `trust` is what it is and, where that is Suspect, the cure."""
    noise: Floats
    """(n,) rms noise of one orbit change after whitening, for each BPM. NaN until known."""
    bpm_status: Ints
    """(n,) values of `BpmStatus`."""
    dynamics: Dynamics = Dynamics()
    """As configured, or as identified from dither."""
    dithered_samples: int = 0
    dither_orbit: Floats | None = None
    """(n,) the rms orbit that dither was lately measured to add at each BPM."""
    rejected: int = 0
    """Readings that were set aside as spikes or transients."""
    changes: int = 0
    """How many times the matrix itself was seen to change."""
    proven: Bools | None = None
    """(m,) the columns that dither has identified. Good speaks for these alone."""
    centre: Floats | None = None
    """(n, m) what `response` would be without data: after a change, or with a memory, that is an
    earlier estimate. None: the reference that the estimator started from."""
    whitening: Floats | None = None
    """The taps [1, a₁, a₂, ...] of the filter along time that `noise` is measured after."""

    @property
    def difference(self) -> Floats:
        """(n, m) estimate minus reference."""
        return self.response - self.reference

    @property
    def discrepancy(self) -> float:
        """The rms of `difference`."""
        return rms(self.difference)

    @property
    def sigma_rms(self) -> float:
        """The rms of the error bars, which estimates the rms error."""
        return rms(self.sigma)


class Estimator(Protocol):
    """A streaming estimator of the response matrix.

    What it learns depends on the sequence of pairs alone: neither on how that is cut into calls
    of `update`, nor on when `estimate` is called, nor on a round trip through `state`.
    """

    memory: float | None
    """As in `Settings`. It may be set at any time."""

    def update(self, pairs: Pairs) -> None:
        """Learn from more pairs."""

    def estimate(self) -> Estimate:
        """Solve for the matrix, with every pair so far."""

    def state(self) -> dict[str, NDArray[Any]]:
        """A copy of all that was learned, as arrays of plain numbers or text."""

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Carry on from the `state` of an estimator with the same reference and settings."""
