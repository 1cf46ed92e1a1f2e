"""Reads the IOC's own segments, even one that was cut off or is still being written."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from liveorm.errors import InputError
from liveorm.estimation.pairs import Frames
from liveorm.files import segment, stored
from liveorm.files import state as state_file
from liveorm.files.recordings.arrays import frames_of, open_hdf5
from liveorm.files.recordings.recording import Blocks, Recording, Stretch, block_length, rows_of
from liveorm.files.state import SavedState

_KIND = "a recording"


def is_segment(path: Path) -> bool:
    """Whether the IOC wrote this HDF5 file."""
    with stored.about(path, "HDF5"), open_hdf5(path) as file:
        return stored.as_text(file.attrs.get("format")) == segment.FORMAT


def read(paths: list[Path]) -> Recording:
    """Segments, oldest first. Those that are damaged, or of other devices, are noted and left."""
    notes: list[str] = []
    paths = list(paths)
    while (last := _open(paths[-1], notes if len(paths) > 1 else None)) is None:
        paths.pop()
    file, latest = last
    file.close()

    def stretches() -> Iterator[Stretch]:
        for done, path in enumerate(paths):
            if (opened := _open(path, notes)) is None:
                continue
            file, state = opened
            with file:
                if cause := state_file.difference(state, latest.bpms, latest.correctors):
                    notes.append(f"{path.name} is left out: {cause}")
                    continue
                with stored.about(path, _KIND):
                    first = int(file.attrs["lead_in"])
                    lead_in = _checked(file, slice(first), False)[0] if first else None
                blocks = _blocks(path, file, first, notes)
                shares = ((frames, (done + share) / len(paths)) for frames, share in blocks)
                yield Stretch(shares, state, lead_in)

    return Recording(latest.bpms, latest.correctors, stretches, latest, notes=notes)


def _open(path: Path, notes: list[str] | None) -> tuple[Any, SavedState] | None:
    """A segment and its state. If it is unfit: None and a note, or without `notes` an error."""
    file = None
    try:
        with stored.about(path, _KIND):
            file = open_hdf5(path)
            stored.check_version(_KIND, file.attrs["version"], segment.VERSION)
            return file, state_file.decode(file["state"][()].tobytes(), path)
    except InputError as error:
        if file is not None:
            file.close()
        if notes is None or isinstance(error, stored.NewerVersionError):
            raise
        notes.append(f"left out {error}" if path.exists() else f"{path.name} was deleted meanwhile")
        return None


def _blocks(path: Path, file: Any, first: int, notes: list[str]) -> Blocks:
    with stored.about(path, _KIND):
        datasets = dict(file)
        count = min(int(datasets["count"][()]), len(datasets["time"]))
        step = block_length(datasets["orbit"].shape[1], datasets["correctors"].shape[1])
    lost, after_loss = 0, False
    for start in range(first, count, step):
        stop = min(start + step, count)
        with stored.about(path, _KIND):
            frames, sound = _checked(datasets, slice(start, stop), after_loss)
        lost, after_loss = lost + stop - start - len(frames), not sound
        yield frames, stop / count
    if lost:
        notes.append(f"{path.name}: {lost} frames are damaged, as by a power cut, and are left out")


def _checked(datasets: Any, rows: slice, after_loss: bool) -> tuple[Frames, bool]:
    """The rows whose checksum fits, with no pair across any other, and whether the last fits."""
    frames = frames_of(datasets, rows)
    if frames.dither is not None and not frames.dither.view(np.uint64).any():
        frames = replace(frames, dither=None)
    sound = segment.checksum(frames) == datasets["checksum"][rows]
    if after_loss or not sound.all():
        follows = np.append(not after_loss, sound[:-1]) & np.asarray(frames.follows)
        frames = rows_of(replace(frames, follows=follows), sound)
    return frames, bool(sound[-1])
