"""Reads the IOC's own segments, even one that was cut off or is still being written."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.pairs import Frames
from liveorm.files import segment, stored
from liveorm.files import state as state_file
from liveorm.files.recordings.arrays import devices_of, frames_of, open_hdf5
from liveorm.files.recordings.recording import Blocks, Recording, Stretch, block_length, rows_of
from liveorm.files.state import SavedState

_KIND = "a recording"


def is_segment(path: Path) -> bool:
    """Whether the IOC wrote this HDF5 file."""
    with stored.about(path, "HDF5"), open_hdf5(path) as file:
        return stored.as_text(file.attrs.get("format")) == segment.FORMAT


class _Head(NamedTuple):
    """What a segment holds besides its own frames."""

    devices: tuple[Devices, Devices]
    state: SavedState | None
    first: int
    lead_in: Frames | None


def read(paths: list[Path]) -> Recording:
    """Segments, oldest first. Those that are damaged, or of other devices, are noted and left."""
    notes: list[str] = []
    paths, latest = list(paths), None
    while latest is None:
        with ExitStack() as stack:
            try:
                latest = _open(paths[-1], stack, with_state=True)[1]
            except InputError as error:
                if len(paths) == 1:
                    raise
                _leave_out(paths.pop(), error, notes)
    devices = latest.devices

    def stretches(with_states: bool) -> Iterator[Stretch]:
        for done, path in enumerate(paths):
            with ExitStack() as stack:
                try:
                    file, head = _open(path, stack, with_states)
                except InputError as error:
                    _leave_out(path, error, notes)
                    continue
                if cause := state_file.mismatch(head.devices, devices):
                    notes.append(f"{path.name} is left out: {cause}")
                    continue
                blocks = _blocks(path, file, head.first, notes)
                shares = ((frames, (done + share) / len(paths)) for frames, share in blocks)
                yield Stretch(shares, head.state, head.lead_in)

    return Recording(*devices, stretches, latest.state, notes=notes)


def _open(path: Path, stack: ExitStack, with_state: bool) -> tuple[Any, _Head]:
    with stored.about(path, _KIND):
        file = stack.enter_context(open_hdf5(path))
        stored.check_version(_KIND, file.attrs["version"], segment.VERSION)
        state = state_file.decode(file["state"][()].tobytes(), path) if with_state else None
        first = int(file.attrs["lead_in"])
        lead_in = _checked(file, slice(first), after_loss=False)[0] if first else None
        return file, _Head(devices_of(file), state, first, lead_in)


def _leave_out(path: Path, error: InputError, notes: list[str]) -> None:
    if isinstance(error, stored.NewerVersionError):
        raise error
    notes.append(f"left out {error}" if path.exists() else f"{path.name} was deleted meanwhile")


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
