"""Cuts the stream of pairs at fixed places, so that no result depends on how it arrived."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.errors import InputError
from liveorm.estimation.pairs import Pairs

HUGE = 1e15
"""A change of this size or more, in any unit, is garbage, and counts as missing."""


@dataclass(frozen=True)
class Block:
    """T pairs, as in `Pairs`, with `follows` filled in and the offsets beside their changes."""

    corrector_change: Floats
    orbit_change: Floats
    follows: Bools
    dither_change: Floats | None = None
    dither: Floats | None = None

    def __len__(self) -> int:
        return len(self.follows)

    @property
    def dithered(self) -> bool:
        """Whether any offset changes."""
        change = self.dither_change
        return change is not None and bool(change[-1:].any() or change.any())

    def __getitem__(self, rows: slice) -> "Block":
        return Block(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]


class Backlog:
    """The pairs that do not yet fill a block."""

    def __init__(self, shape: tuple[int, ...], capacity: int, *, keep_dither: bool) -> None:
        n, m = self._shape = shape
        self._keep_dither = keep_dither
        self._store = Block(
            np.zeros((capacity, m)),
            np.zeros((capacity, n)),
            np.zeros(capacity, dtype=bool),
            np.zeros((capacity, m)) if keep_dither else None,
            np.zeros((capacity, m)) if keep_dither else None,
        )
        self._count = 0
        self.offsets = np.zeros(m)
        """(m,) the dither at the end of the latest pair."""
        self.dithering = False
        """Whether the latest block had dither, or the one being filled began with it."""

    @property
    def waiting(self) -> Block:
        """A view of the pairs that wait, which holds until more arrive."""
        return self._store[: self._count]

    def blocks(self, pairs: Pairs, length: Callable[[bool], int]) -> Iterator[Block]:
        """The blocks that these pairs complete. Each is a view that holds until the next.

        `length` is asked how long a block should be, and told whether dither is under way.
        A block without dither ends where dither begins.
        """
        block = self._checked(pairs)
        start = 0
        while start < len(block):
            if not self._count and block[start : start + 1].dithered:
                self.dithering = True
            wanted = length(self.dithering)
            part = block[start : start + wanted - self._count]
            if not self.dithering and part.dither_change is not None and part.dithered:
                part = part[: int(part.dither_change.any(axis=1).argmax())]
                wanted = self._count + len(part)
            start += len(part)
            if len(part) < wanted:
                self.append(part)
                if self._count < wanted:
                    return
                part, self._count = self.waiting, 0
            self.dithering = part.dithered
            yield part

    def append(self, block: Block) -> None:
        """Let these pairs wait too."""
        rows = slice(self._count, self._count + len(block))
        for name, store in vars(self._store).items():
            if store is not None:
                part = getattr(block, name)
                store[rows] = 0 if part is None else part
        self._count += len(block)

    def _checked(self, pairs: Pairs) -> Block:
        n, m = self._shape
        count = len(pairs)
        orbit = _array("orbit changes", pairs.orbit_change, (count, n))
        follows = np.ones(count, bool) if pairs.follows is None else np.asarray(pairs.follows, bool)
        if follows.shape != (count,):
            raise InputError(f"expected `follows` of shape {(count,)}, got {follows.shape}")
        given = {"corrector changes": pairs.corrector_change}
        if self._keep_dither and pairs.dither_change is not None and count:
            given["dither changes"] = pairs.dither_change
            if pairs.dither is not None:
                given["dither offsets"] = pairs.dither
        parts = []
        for what, values in given.items():
            parts.append(_array(what, values, (count, m)))
            if (absurd := _absurd(what, parts[-1])) is not None:
                parts[-1] = np.where(absurd[:, None], 0, parts[-1])
                orbit, follows = np.where(absurd[:, None], np.nan, orbit), follows & ~absurd
        if len(parts) == 2:
            parts.append(np.cumsum(np.vstack((self.offsets, parts[1])), axis=0)[1:])
        if len(parts) == 3:
            self.offsets = parts[2][-1].copy()
        return Block(parts[0], orbit, follows, *parts[1:])


def _array(what: str, values: Floats, shape: tuple[int, int]) -> Floats:
    array = np.ascontiguousarray(values, dtype=float)
    if array.shape != shape:
        raise InputError(f"expected {what} of shape {shape}, got {array.shape}")
    return array


def _absurd(what: str, values: Floats) -> Bools | None:
    """(T,) the rows with a huge value. None, found in one fast pass, where there is none."""
    with np.errstate(over="ignore", invalid="ignore"):
        if np.vdot(values, values) < HUGE**2:
            return None
    if not np.isfinite(values).all():
        raise InputError(f"expected {what} without NaN or infinity")
    return np.asarray((np.abs(values) >= HUGE).any(axis=1))
