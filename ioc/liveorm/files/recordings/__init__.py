"""Reads recorded frames: the IOC's own segments, plain HDF5 and `.npz`, and an archiver's CSV."""

from liveorm.files.recordings.columns import Selection
from liveorm.files.recordings.opening import open_recording
from liveorm.files.recordings.recording import Recording, Stretch

__all__ = ["Recording", "Selection", "Stretch", "open_recording"]
