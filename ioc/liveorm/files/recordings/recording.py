"""What a recording is, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from liveorm.devices import Devices
from liveorm.estimation.pairs import Frames
from liveorm.files.state import SavedState

Blocks = Iterator[tuple[Frames, float]]
"""Frames, each time with the share of the recording that has been read."""


class Stretch(NamedTuple):
    """Frames that one `Pairer` saw."""

    blocks: Blocks
    state: SavedState | None = None
    """The IOC's state before these frames, if it recorded them and that is wanted."""
    lead_in: Frames | None = None
    """The last frames before these, which that state has already learned from."""


@dataclass(frozen=True)
class Recording:
    """A recording that has been opened. Its frames are read as they are asked for."""

    bpms: Devices
    correctors: Devices
    stretches: Callable[[bool], Iterator[Stretch]]
    """Its argument says whether the IOC's states are wanted."""
    state: SavedState | None = None
    """The last state that it holds, if the IOC made it."""
    has_columns: bool = False
    """Whether a `Selection` chose its devices."""
    notes: list[str] = field(default_factory=list)
    """What a user should know of how it was read. It grows while the frames are."""


def block_length(n: int, m: int) -> int:
    """Frames to read at a time: about a megabyte an array, which stays in the cache."""
    return min(4096, max(64, 131_072 // max(n, m)))


def rows_of(frames: Frames, rows: Any) -> Frames:
    """Some of the frames, by a slice, a mask or a list of indices."""
    return replace(frames, **{key: v[rows] for key, v in vars(frames).items() if v is not None})
