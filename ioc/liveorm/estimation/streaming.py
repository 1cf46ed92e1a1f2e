"""What both estimators share: blocks, a memory, and a state that can be saved."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import exp, isfinite
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from liveorm.arrays import MAX_DEVICES, Floats
from liveorm.errors import InputError
from liveorm.estimation.blocks import Backlog, Block
from liveorm.estimation.estimate import Estimate, Settings
from liveorm.estimation.packing import Packed, pack, unpack
from liveorm.estimation.pairs import Pairs

STATE_VERSION = 1

Learned = TypeVar("Learned")


class StreamingEstimator(ABC, Generic[Learned]):
    """Folds blocks of pairs into an immutable value, and solves that for the matrix.

    Since the value is never changed in place, `estimate` can fold in the pairs that do not yet
    fill a block and throw the result away. Asking therefore has no effect on what is learned.
    """

    method: ClassVar[str]
    _learned: Learned

    def __init__(self, reference: Floats, settings: Settings, longest_block: int) -> None:
        self._reference = np.array(reference, dtype=float)
        _check(self._reference, settings)
        self._reference.flags.writeable = False
        self._settings = settings
        self._longest_block = longest_block
        self._backlog = self._empty_backlog()
        self.memory = settings.memory

    @property
    def memory(self) -> float | None:
        """Samples after which data have 1/e of their weight. None: never forget."""
        return self._memory

    @memory.setter
    def memory(self, samples: float | None) -> None:
        if samples is not None and not samples >= 1:
            raise InputError(f"expected a memory of at least 1 sample, got {samples}")
        self._memory = samples if samples is not None and isfinite(samples) else None

    def update(self, pairs: Pairs) -> None:
        """Learn from more pairs."""
        for block in self._backlog.blocks(pairs, self._block_length):
            self._learned = self._review(self._absorb(self._learned, block))

    def estimate(self) -> Estimate:
        """Solve for the matrix, with every pair so far."""
        waiting = self._backlog.waiting
        return self._solve(self._absorb(self._learned, waiting) if len(waiting) else self._learned)

    def state(self) -> Packed:
        """A copy of all that was learned, as arrays of plain numbers or text."""
        return {
            "version": np.array(STATE_VERSION),
            "method": np.array(self.method),
            "shape": np.array(self._reference.shape),
            "offsets": self._backlog.offsets.copy(),
            "dithering": np.array(self._backlog.dithering),
            **pack(self._backlog.waiting, "waiting"),
            **pack(self._learned, "learned"),
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Carry on from the `state` of an estimator with the same reference and settings."""
        try:
            if (version := int(state["version"])) != STATE_VERSION:
                raise InputError(
                    f"the estimator's state has version {version},"
                    f" and this liveorm reads version {STATE_VERSION}"
                )
            saved = str(state["method"]), tuple(state["shape"].tolist())
            if saved != (self.method, self._reference.shape):
                raise InputError(
                    f"the state is that of method {saved[0]!r} for a {saved[1]} matrix,"
                    f" not of {self.method!r} for {self._reference.shape}"
                )
            learned = unpack(type(self._learned), state, "learned")
            backlog = self._empty_backlog()
            backlog.append(unpack(Block, state, "waiting"))
            backlog.offsets = np.array(state["offsets"])
            backlog.dithering = bool(state["dithering"])
        except KeyError as error:
            raise InputError(f"the estimator's state lacks {error}") from None
        self._learned, self._backlog = learned, backlog

    def _empty_backlog(self) -> Backlog:
        shape = self._reference.shape
        return Backlog(shape, self._longest_block, keep_dither=self.method == "auto")

    def _retention(self, samples: int) -> float:
        """The weight that data keep while so many samples pass."""
        return 1.0 if self.memory is None else exp(-samples / self.memory)

    def _block_length(self, dithering: bool) -> int:
        return self._longest_block

    @abstractmethod
    def _absorb(self, learned: Learned, block: Block) -> Learned:
        """Add a block, whole or not, to the sums."""

    @abstractmethod
    def _review(self, learned: Learned) -> Learned:
        """Take the decisions that are due after a whole block."""

    @abstractmethod
    def _solve(self, learned: Learned) -> Estimate: ...


def _check(reference: Floats, settings: Settings) -> None:
    if reference.ndim != 2 or not 0 < min(reference.shape) <= max(reference.shape) <= MAX_DEVICES:
        raise InputError(
            f"expected a reference of 1 to {MAX_DEVICES} rows and columns, got {reference.shape}"
        )
    if not np.isfinite(reference).all():
        raise InputError("expected a reference without NaN or infinity")
    for name, value in (("prior", settings.prior), ("p0", settings.p0)):
        if value is not None and not (isfinite(value) and value > 0):
            raise InputError(f"expected a positive {name}, got {value}")
    if settings.p0 is not None and settings.method != "paper":
        raise InputError("expected p0 only with method 'paper'")
    groups = settings.bpm_groups, settings.corrector_groups
    for name, lengths, size in zip(("BPM", "corrector"), groups, reference.shape, strict=True):
        if lengths is not None and (sum(lengths) != size or min(lengths) < 1):
            raise InputError(f"expected {name} groups that add up to {size}, got {lengths}")
    if settings.dynamics and not all(0 <= x < np.inf for x in vars(settings.dynamics).values()):
        raise InputError(f"expected delay and times of zero or more, got {settings.dynamics}")
