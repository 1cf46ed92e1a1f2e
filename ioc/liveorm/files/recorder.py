"""Records the IOC's frames in a bounded folder of segments, each of which can be replayed alone."""

import errno
import math
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from liveorm.estimation.pairs import Frames
from liveorm.files import state as state_file
from liveorm.files import stored
from liveorm.files.recordings.recording import rows_of
from liveorm.files.segment import Layout, SegmentWriter, frame_bytes, segment_name, segments_in
from liveorm.files.state import SavedState

LEAD_IN = 2
"""Frames that a segment repeats from the one before it: all that a `Pairer` remembers."""

_USUAL_SEGMENT_BYTES = 64e6
_LAYOUT_BYTES = 16_384


class Recorder:
    """Writes frames beside the state from which the estimator took them. For one thread."""

    def __init__(self, folder: Path, megabytes: float) -> None:
        self.folder = folder
        self._budget = megabytes * 1e6
        self._segment: SegmentWriter | None = None
        self._recent: deque[Frames] = deque(maxlen=LEAD_IN)

    @property
    def path(self) -> Path | None:
        """The segment that is being written."""
        return None if self._segment is None else self._segment.path

    def start(self, saved_state: SavedState) -> None:
        """Begin a segment whose frames go to an estimator in this state, by a new `Pairer`."""
        self._recent.clear()
        self._roll(saved_state, frames_waiting=1)

    def write(self, frames: Frames, state: Callable[[], SavedState]) -> None:
        """Record frames that the estimator is about to see. `state` serves a new segment.

        After an `OSError` nothing that was written is lost, and the next call begins a segment.
        """
        if not len(frames):
            return
        try:
            segment = self._segment
            if segment is None or segment.room < len(frames):
                segment = self._roll(state(), len(frames))
            segment.append(frames)
        except OSError:
            if self._segment is not None:
                self._segment.abandon()
                self._segment = None
            raise
        finally:
            self._recent.extend(rows_of(frames, [t]) for t in range(len(frames))[-LEAD_IN:])

    def flush(self) -> None:
        """Make what was written safe from a power cut. It is safe from SIGKILL already."""
        if self._segment is not None:
            self._segment.flush()

    def close(self) -> None:
        """Finish the segment."""
        segment, self._segment = self._segment, None
        if segment is not None:
            segment.close()

    def _roll(self, state: SavedState, frames_waiting: int) -> SegmentWriter:
        self.close()
        layout = self._lay_out(state, frames_waiting)
        self.folder.mkdir(parents=True, exist_ok=True)
        old = segments_in(self.folder)
        sizes = {path: path.stat().st_size for path in old.values()}
        # Closing a segment early copies it, so there must be room for two.
        excess = sum(sizes.values()) + 2 * layout.size - self._budget
        for path, size in sizes.items():
            if excess > 0:
                path.unlink()
                excess -= size
        name = segment_name(max(old, default=0) + 1, state.time)
        self._segment = SegmentWriter(self.folder / name, layout)
        for frame in self._recent:
            self._segment.append(frame)
        return self._segment

    def _lay_out(self, state: SavedState, frames_waiting: int) -> Layout:
        fixed: stored.Arrays = {"state": np.frombuffer(state_file.encode(state), np.uint8)}
        for key, values in stored.device_fields(state.bpms, state.correctors).items():
            array = np.asarray(values)
            fixed[key] = np.char.encode(array, "utf-8") if array.dtype.kind == "U" else array
        shape = state.bpms.count, state.correctors.count
        overhead = _LAYOUT_BYTES + sum(array.nbytes for array in fixed.values())
        wanted = min(max(_USUAL_SEGMENT_BYTES, 8 * overhead), self._budget / 8)
        capacity = max(int(wanted / frame_bytes(*shape)), LEAD_IN + frames_waiting)
        needed = 2 * (overhead + capacity * frame_bytes(*shape))
        if needed > self._budget:
            least = math.ceil(1.5 * needed / 1e6)
            message = f"storage.recording_megabytes is too small; expected at least {least}"
            raise OSError(errno.EFBIG, message, str(self.folder))
        return Layout(shape, capacity, len(self._recent), fixed)
