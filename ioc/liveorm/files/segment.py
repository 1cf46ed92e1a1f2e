"""One HDF5 file of the IOC's recording.

The HDF5 library corrupts a file if the disk fills or the process dies while it writes. So the
library only lays the file out, in memory, with room for all its frames. Frames then go to their
places by plain writes, and nothing that describes the file changes again: it is valid HDF5 at
every moment, for any reader.
"""

import io
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from liveorm.estimation.pairs import Frames
from liveorm.files import atomic
from liveorm.files.stored import Arrays, date_for_name

FORMAT = "liveorm recording"
VERSION = 1

_NAME = re.compile(r"recording-(\d+)-.*\.h5")


def segments_in(folder: Path) -> dict[int, Path]:
    """The segments in a folder by their number, oldest first."""
    names = ((_NAME.fullmatch(path.name), path) for path in folder.glob("*.h5"))
    return dict(sorted((int(name[1]), path) for name, path in names if name))


def segment_name(number: int, time: float) -> str:
    """The number orders the segments, whatever the clock did."""
    return f"recording-{number:06}-{date_for_name(time)}.h5"


def checksum(frames: Frames) -> NDArray[np.uint64]:
    """(T,) sums of each frame's bits, which show a frame that a power cut kept from the disk."""
    total = np.ones(len(frames), np.uint64)
    for values in (frames.time[:, None], frames.orbit, frames.correctors, frames.dither):
        if values is not None:
            bits = np.ascontiguousarray(values, np.float64).view(np.uint64)
            total += bits.sum(axis=1, dtype=np.uint64)
    return total


def _columns(n: int, m: int) -> dict[str, tuple[str, tuple[int, ...]]]:
    return {
        "time": ("<f8", ()),
        "orbit": ("<f8", (n,)),
        "correctors": ("<f8", (m,)),
        "dither": ("<f8", (m,)),
        "follows": ("u1", ()),
        "checksum": ("<u8", ()),
    }


def _row_bytes(n: int, m: int) -> dict[str, int]:
    return {name: np.dtype(column).itemsize for name, column in _columns(n, m).items()}


def frame_bytes(n: int, m: int) -> int:
    """What one frame of n BPMs and m correctors takes."""
    return sum(_row_bytes(n, m).values())


class _Image(io.RawIOBase):
    """A file in memory in which a gap costs nothing: only what was written is kept."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.length = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.length)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.pieces.append((self._position, piece := bytes(data)))
        self.length = max(self.length, self.seek(len(piece), os.SEEK_CUR))
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        start, content = self._position, bytearray(len(buffer))
        for offset, piece in self.pieces:
            low, high = max(offset, start), min(offset + len(piece), start + len(content))
            if low < high:
                content[low - start : high - start] = piece[low - offset : high - offset]
        memoryview(buffer).cast("B")[:] = content
        return self.seek(len(content), os.SEEK_CUR) - start

    def truncate(self, size: int | None = None) -> int:
        self.length = self._position if size is None else size
        return self.length


class Layout:
    """An empty segment, in memory."""

    def __init__(self, shape: tuple[int, int], capacity: int, lead_in: int, fixed: Arrays) -> None:
        self.shape, self.capacity, self.lead_in, self.fixed = shape, capacity, lead_in, fixed
        image = _Image()
        with h5py.File(image, "w") as file:
            file.attrs.update(format=np.bytes_(FORMAT), version=VERSION, lead_in=lead_in)
            for name, array in fixed.items():
                file[name] = array
            count = file.create_dataset("count", data=0, dtype="<i8")
            datasets = {
                name: file.create_dataset(name, (capacity, *row), dtype, fill_time="never")
                for name, (dtype, row) in _columns(*shape).items()
            }
            self.offsets = {"count": count.id.get_offset()}
            for name, dataset in datasets.items():
                # The first write makes the library reserve the room.
                dataset[(0,) * dataset.ndim] = 0
                self.offsets[name] = dataset.id.get_offset()
        self.size, self._pieces = image.length, image.pieces

    def write_to(self, path: Path) -> None:
        """Make a file of it. Room for frames takes no disk until it is used."""
        with path.open("wb") as file:
            for offset, piece in self._pieces:
                file.seek(offset)
                file.write(piece)
            file.truncate(self.size)


class SegmentWriter:
    """Fills a new segment. After an `OSError`, all frames of earlier calls are still in it."""

    def __init__(self, path: Path, layout: Layout) -> None:
        with atomic.replacing(path) as unfinished:
            layout.write_to(unfinished)
        self.path, self.count = path, 0
        self._layout = layout
        self._row_bytes = _row_bytes(*layout.shape)
        self._file = path.open("r+b", buffering=0)

    @property
    def room(self) -> int:
        """How many more frames fit."""
        return self._layout.capacity - self.count

    def append(self, frames: Frames) -> None:
        """Write frames, then count them, so that a reader never meets half of one."""
        follows = np.ones(len(frames)) if frames.follows is None else frames.follows
        values: Mapping[str, Any] = vars(frames) | {
            "follows": follows,
            "checksum": checksum(frames),
        }
        for name, (dtype, _) in _columns(*self._layout.shape).items():
            if values[name] is not None:
                offset = self._layout.offsets[name] + self.count * self._row_bytes[name]
                self._put(np.asarray(values[name], dtype).tobytes(), offset)
        self._put(_count(self.count + len(frames)), self._layout.offsets["count"])
        self.count += len(frames)

    def flush(self) -> None:
        """Wait until all frames are on the disk."""
        os.fsync(self._file.fileno())

    def abandon(self) -> None:
        """Stop writing, and leave the file as it is."""
        self._file.close()

    def close(self) -> None:
        """Stop writing, and give back the room that was not used."""
        with self._file:
            self.flush()
            if self.count <= self._layout.lead_in:
                self.path.unlink(missing_ok=True)
            elif self.room and self.path.exists():
                self._shrink()

    def _shrink(self) -> None:
        old = self._layout
        new = Layout(old.shape, self.count, old.lead_in, old.fixed)
        with atomic.replacing(self.path) as unfinished:
            new.write_to(unfinished)
            with unfinished.open("r+b") as file:
                file.seek(new.offsets["count"])
                file.write(_count(self.count))
                for name, row_bytes in self._row_bytes.items():
                    file.seek(new.offsets[name])
                    start = old.offsets[name]
                    stop = start + self.count * row_bytes
                    for offset in range(start, stop, 1 << 20):
                        file.write(
                            os.pread(self._file.fileno(), min(1 << 20, stop - offset), offset)
                        )

    def _put(self, data: bytes, offset: int) -> None:
        done = 0
        try:
            while done < len(data):
                done += os.pwrite(self._file.fileno(), data[done:], offset + done)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None


def _count(frames: int) -> bytes:
    return frames.to_bytes(8, "little")
