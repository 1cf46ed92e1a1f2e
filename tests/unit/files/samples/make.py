"""Writes a sample of each stored format, which every later release must still open.

When a format gets a new version, run `python -m tests.unit.files.samples.make NEW_FOLDER` and add
that folder here. Never write an old one again.
"""

import sys
from pathlib import Path

from liveorm.estimation.estimate import Settings
from liveorm.files.formats import write_matrix
from liveorm.files.recordings import open_recording
from liveorm.files.state import encode
from liveorm.replay import replay
from tests.support.matrices import RecordingIoc, frames, saved_state, two_planes

SUFFIXES = (".npz", ".mat", ".h5", ".sdds", ".csv", ".txt")


def main(folder):
    folder.mkdir()
    for suffix in SUFFIXES:
        write_matrix(folder / f"matrix{suffix}", two_planes())
    (folder / "state-paper.npz").write_bytes(encode(saved_state(100)))
    (folder / "state-auto.npz").write_bytes(encode(saved_state(300, Settings())))
    ioc = RecordingIoc(folder, saved=saved_state(20))
    ioc.take(frames(50))
    path = ioc.recorder.path
    ioc.recorder.close()
    recording = path.rename(folder / "recording.h5")
    write_matrix(folder / "result.npz", replay(open_recording(recording)).matrix)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
