"""Frames, and the pairs of changes that estimators learn from."""

from dataclasses import dataclass

import numpy as np

from liveorm.arrays import Bools, Floats


@dataclass(frozen=True)
class Frames:
    """T readings of a ring. Row t of `orbit` was read with row t of `correctors` set."""

    time: Floats
    """(T,) Unix seconds."""
    orbit: Floats
    """(T, n). NaN is a missing reading."""
    correctors: Floats
    """(T, m) absolute settings, dither included."""
    dither: Floats | None = None
    """(T, m) the offsets that were asked for. None is the same as all zero."""
    follows: Bools | None = None
    """(T,) False where frames were lost just before this one. None is the same as all True."""

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True)
class Pairs:
    """T corrector changes, each with the orbit change that it caused."""

    corrector_change: Floats
    """(T, m) as observed, dither included. Always finite."""
    orbit_change: Floats
    """(T, n). NaN where a BPM gave no reading."""
    dither_change: Floats | None = None
    """(T, m) the change of the offsets that were asked for. None is the same as all zero."""
    follows: Bools | None = None
    """(T,) False where a pair does not start at the frame at which the one before it ended."""
    dither: Floats | None = None
    """(T, m) the offsets asked for at the end of each pair. None: the sum of their changes."""

    def __len__(self) -> int:
        return len(self.corrector_change)


class Pairer:
    """Turns a stream of frames into pairs, the same however the stream is cut into blocks.

    No pair spans a gap, or has an end at which a corrector is unknown.
    """

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats, Floats] | None = None
        self._last_made_pair = False

    def pair(self, frames: Frames) -> Pairs:
        """The pairs that end at these frames."""
        if not len(frames):
            return Pairs(frames.correctors, frames.orbit)
        still = np.zeros(frames.correctors.shape[1])
        orbit, correctors, dither = self._last or (frames.orbit[0], still + np.nan, still)
        corrector_change = _changes(correctors, frames.correctors)
        orbit_change = _changes(orbit, frames.orbit)
        offsets = frames.dither
        if offsets is None and dither.any():
            offsets = np.zeros_like(corrector_change)
        dither_change = None if offsets is None else _changes(dither, offsets)

        usable = np.asarray(np.isfinite(corrector_change).all(axis=1))
        if dither_change is not None:
            usable &= np.isfinite(dither_change).all(axis=1)
        if frames.follows is not None:
            usable &= frames.follows
        follows = np.concatenate(([self._last_made_pair], usable[:-1]))

        last_offsets = still if offsets is None else offsets[-1].copy()
        self._last = frames.orbit[-1].copy(), frames.correctors[-1].copy(), last_offsets
        self._last_made_pair = bool(usable[-1])
        keep = slice(None) if usable.all() else usable
        return Pairs(
            corrector_change[keep],
            orbit_change[keep],
            None if dither_change is None else dither_change[keep],
            follows[keep],
            None if offsets is None else offsets[keep],
        )


def _changes(before: Floats, rows: Floats) -> Floats:
    changes = np.empty(rows.shape)
    with np.errstate(invalid="ignore"):
        np.subtract(rows[0], before, out=changes[0])
        np.subtract(rows[1:], rows[:-1], out=changes[1:])
    return changes
