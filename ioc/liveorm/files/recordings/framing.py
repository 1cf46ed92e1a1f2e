"""Makes frames of an archiver's rows, in which a cell is empty until its PV posts again."""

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

    def __init__(self, bpms: int, settings: int, settle: float, filled: bool) -> None:
        self.merged = 0
        """Rows that did not become a frame of their own."""
        self._bpms, self._settings = slice(bpms), slice(bpms, bpms + settings)
        self._settle, self._filled = settle, filled

    def frames(self, updates: Iterable[Update]) -> Iterator[tuple[float, Floats, bool]]:
        """Each frame's time and values, and whether it had settled."""
        held: Floats | None = None
        pending: Bools | None = None
        time, settled, changed_at, coarse_times = 0.0, True, -np.inf, False
        for update in updates:
            held = np.full(len(update.values), np.nan) if held is None else held
            changed = update.given & ~_same(update.values, held)
            fresh = (changed if self._filled else update.given)[self._bpms]
            moves, reads = changed[self._settings].any(), fresh.any()
            if pending is not None:
                again = bool((fresh & pending).any())
                coarse_times |= again and update.time == time
                if again or (moves and (update.time > time or coarse_times)):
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


def is_filled(updates: Sequence[Update], bpms: int) -> bool:
    """Whether an export repeats values where nothing was posted, so that few BPMs change a row."""
    if len(updates) < 10 or not all(update.given.all() for update in updates[-5:]):
        return False
    orbit = np.array([update.values[:bpms] for update in updates])
    repeats = _same(orbit[1:], orbit[:-1])
    alive = ~repeats.all(axis=0)
    return bool(alive.any() and repeats[:, alive].mean() > 0.4)


def _same(new: Floats, old: Floats) -> Bools:
    same: Bools = (new == old) | (np.isnan(new) & np.isnan(old))
    return same
