"""Recordings that are the arrays `time`, `orbit`, `correctors` and maybe `dither`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.pairs import Frames
from liveorm.files import stored
from liveorm.files.recordings.recording import Blocks, Recording, Stretch, block_length

_REQUIRED = ("time", "orbit", "correctors")


def read_npz(path: Path) -> Recording:
    """An `.npz`, which is read whole."""
    with stored.about(path, "a NumPy archive"), path.open("rb") as stream:
        arrays = stored.load_arrays(stream)
        devices = devices_of(arrays)
    notes: list[str] = []
    return Recording(*devices, lambda _: iter([Stretch(_blocks(path, arrays, notes))]), notes=notes)


def read_hdf5(path: Path) -> Recording:
    """The same arrays as datasets, which are streamed."""
    with stored.about(path, "HDF5"), open_hdf5(path) as file:
        devices = devices_of(file)
    notes: list[str] = []

    def stretches(with_states: bool) -> Iterator[Stretch]:
        with open_hdf5(path) as file:
            yield Stretch(_blocks(path, dict(file), notes))

    return Recording(*devices, stretches, notes=notes)


def open_hdf5(path: Path) -> Any:
    """Open for reading, without a lock, so that it neither waits for a writer nor stops one."""
    return h5py.File(path, "r", locking=False)


def devices_of(arrays: Any) -> tuple[Devices, Devices]:
    """The BPMs and the correctors, once the arrays are seen to fit together."""
    if missing := [key for key in _REQUIRED if key not in arrays]:
        raise InputError(
            f"is not a recording: it lacks {', '.join(missing)}, "
            f"and holds {', '.join(arrays) or 'nothing':.200}"
        )
    shapes = {key: arrays[key].shape for key in (*_REQUIRED, "dither", "follows") if key in arrays}
    time, orbit, correctors = (shapes[key] for key in _REQUIRED)
    if not (
        (len(time), len(orbit), len(correctors)) == (1, 2, 2)
        and time[0] == orbit[0] == correctors[0]
        and (shapes.get("dither", correctors), shapes.get("follows", time)) == (correctors, time)
        and orbit[1] * correctors[1] > 0
    ):
        found = ", ".join(f"{key} {shape}" for key, shape in shapes.items())
        raise InputError(
            f"expected time (T), orbit (T × n), correctors and dither (T × m): {found}"
        )
    for key in shapes:
        if arrays[key].dtype.kind not in "fiub":
            raise InputError(f"expected real numbers in {key}, not {arrays[key].dtype.name}")
    said = {key: arrays[key][()] for key in arrays if key.startswith(("bpm_", "corrector_"))}
    bpms = stored.devices_from(said, "bpm", orbit[1])
    return bpms, stored.devices_from(said, "corrector", correctors[1])


def frames_of(arrays: Any, rows: slice) -> Frames:
    """Some rows of the arrays."""
    time, orbit, correctors = (np.asarray(arrays[key][rows], np.float64) for key in _REQUIRED)
    dither = np.asarray(arrays["dither"][rows], np.float64) if "dither" in arrays else None
    follows = np.asarray(arrays["follows"][rows], bool) if "follows" in arrays else None
    return Frames(time, orbit, correctors, dither, follows)


def _blocks(path: Path, arrays: Any, notes: list[str]) -> Blocks:
    total = len(arrays["time"])
    step = block_length(arrays["orbit"].shape[1], arrays["correctors"].shape[1])
    latest, in_order = -np.inf, True
    for start in range(0, total, step):
        with stored.about(path, "HDF5"):
            frames = frames_of(arrays, slice(start, start + step))
        backwards = np.flatnonzero(frames.time < np.append(latest, frames.time[:-1]))
        if in_order and len(backwards):
            in_order = False
            notes.append(
                f"time runs backwards at row {start + backwards[0]}; rows keep their order"
            )
        latest = frames.time[-1]
        yield frames, (start + len(frames)) / total
