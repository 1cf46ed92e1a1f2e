"""Chooses the reader for a recording."""

from pathlib import Path

import h5py

from liveorm.errors import InputError
from liveorm.files.recordings import archive, arrays, segments
from liveorm.files.recordings.columns import Selection
from liveorm.files.recordings.recording import Recording
from liveorm.files.segment import segments_in
from liveorm.files.stored import about
from liveorm.files.text import open_binary


def open_recording(path: Path, selection: Selection | None = None) -> Recording:
    """Open a file, a folder of segments, or a state folder that has one.

    `selection` tells the columns of a CSV apart. Raises `InputError`, here or when frames are read.
    """
    path, selection = Path(path), selection or Selection()
    with about(path):
        return _open_arrays(path) or archive.read(path, selection)


def _open_arrays(path: Path) -> Recording | None:
    if path.is_dir():
        found = segments_in(path) or segments_in(path / "recordings")
        if not found:
            raise InputError("a folder without recording-*.h5 files")
        return segments.read(list(found.values()))
    with open_binary(path) as stream:
        head = stream.read(4)
    if not head:
        raise InputError("the file is empty")
    if head == b"PK\x03\x04" or path.suffix.lower() == ".npz":
        return arrays.read_npz(path)
    if h5py.is_hdf5(path) or path.suffix.lower() in (".h5", ".hdf5"):
        return segments.read([path]) if segments.is_segment(path) else arrays.read_hdf5(path)
    return None
