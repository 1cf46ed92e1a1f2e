"""Makes frames of an archiver's rows, in which a cell is empty until its PV posts again."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from liveorm.arrays import Bools, Floats


class Update(NamedTuple):
    """One row: the BPMs first, then the other columns."""

    time: float
    values: Floats
    given: Bools
    """False for an empty cell."""


class Framer:
    """Holds each column's last value, and tells when the BPMs have given one whole reading.

    A row without BPM values is no frame: the orbit has not answered its correctors yet. Rows that
    each bring other BPMs, with no corrector change between them, are one frame.
    """

    def __init__(self, bpms: int, settings: int, settle: float, head: Sequence[Update]) -> None:
        """`head` is the first rows, which show what kind of export this is."""
        self.filled = _is_filled(head, bpms)
        """Whether values are repeated where nothing was posted, so that only changes count."""
        self.merged = 0
        """Rows that did not become a frame of their own."""
        self._bpms, self._settings = slice(bpms), slice(bpms, bpms + settings)
        self._settle = settle
        # Where a BPM reads twice at one time, equal times do not mean the same moment.
        self._coarse_times = False
        deque(self.frames(head), maxlen=0)
        self.merged = 0

    def frames(self, updates: Iterable[Update]) -> Iterator[tuple[float, Floats, bool]]:
        """Each frame's time and values, and whether it had settled."""
        held: Floats | None = None
        pending: Bools | None = None
        time, settled, changed_at = 0.0, True, -np.inf
        for update in updates:
            held = np.full(len(update.values), np.nan) if held is None else held
            changed = update.given & ~_same(update.values, held)
            fresh = (changed if self.filled else update.given)[self._bpms]
            moves, reads = changed[self._settings].any(), fresh.any()
            if pending is not None:
                again = bool((fresh & pending).any())
                self._coarse_times |= again and update.time == time
                if again or (moves and (update.time > time or self._coarse_times)):
                    yield time, held.copy(), settled
                    pending = None
            np.copyto(held, update.values, where=update.given)
            if moves and not reads and pending is None:
                changed_at = update.time
            if reads and pending is None:
                pending, settled = fresh.copy(), update.time >= changed_at + self._settle
            else:
                self.merged += 1
            if reads and pending is not None:
                pending |= fresh
                time = update.time
        if held is not None and pending is not None:
            yield time, held, settled


def _is_filled(updates: Sequence[Update], bpms: int) -> bool:
    if len(updates) < 10 or not all(update.given.all() for update in updates[-5:]):
        return False
    orbit = np.array([update.values[:bpms] for update in updates])
    repeats = _same(orbit[1:], orbit[:-1])
    alive = ~repeats.all(axis=0)
    return bool(alive.any() and repeats[:, alive].mean() > 0.4)


def _same(new: Floats, old: Floats) -> Bools:
    same: Bools = (new == old) | (np.isnan(new) & np.isnan(old))
    return same
