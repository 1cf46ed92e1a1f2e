"""`liveorm replay` at 500 × 500 against the paper's loop, and its memory at ten times the length.

The command runs as a process of its own, so its time includes starting, reading, the diagnosis
and writing the result. Recordings are written to a temporary folder first: 1.2 GB by default.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import h5py
import numpy as np

from liveorm.arrays import Floats, rms
from liveorm.devices import Devices
from liveorm.estimation.estimate import Settings
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Frames, Pairer
from liveorm.files.recorder import Recorder
from liveorm.files.state import SavedState

SIZE = 500
BLOCK = 500
SETTINGS = Settings(method="paper")

# The kernel's own count for a child starts from its parent's size, so the child reports itself.
_COMMAND = """
import atexit
from liveorm.cli import main
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
main()
"""


class Cost(NamedTuple):
    """What one run of the command took."""

    seconds: float
    megabytes: float


def blocks(truth: Floats, count: int) -> Iterator[Frames]:
    """Frames of a ring whose correctors are all dithered."""
    rng = np.random.default_rng(1)
    for start in range(0, count, BLOCK):
        dither = rng.choice([-0.05, 0.05], (min(BLOCK, count - start), SIZE))
        orbit = dither @ truth.T + 0.01 * rng.standard_normal(dither.shape)
        yield Frames(1.7e9 + (start + np.arange(len(dither))) / 1000, orbit, dither, dither)


def papers_loop(truth: Floats, model: Floats) -> float:
    """Seconds a sample for the paper's recursion in NumPy: the best of three runs."""
    pairs, best = Pairer().pair(next(blocks(truth, BLOCK))), np.inf
    for _ in range(3):
        b, p, start = model.copy(), np.eye(SIZE), time.perf_counter()
        for u, dx in zip(pairs.corrector_change, pairs.orbit_change, strict=True):
            pu = p @ u
            gain = pu / (1 + u @ pu)
            b += np.outer(dx - b @ u, gain)
            p -= np.outer(pu, gain)
        best = min(best, (time.perf_counter() - start) / len(pairs))
    return best


def write_plain(folder: Path, truth: Floats, model: Floats, count: int) -> Path:
    """One HDF5 file, as a user's script would write it."""
    with h5py.File(folder / "plain.h5", "w") as file:
        file["time"] = 1.7e9 + np.arange(count) / 1000
        for key in ("orbit", "correctors", "dither"):
            file.create_dataset(key, (count, SIZE), float)
        for k, frames in enumerate(blocks(truth, count)):
            for key in ("orbit", "correctors", "dither"):
                file[key][k * BLOCK : k * BLOCK + len(frames)] = getattr(frames, key)
    return folder / "plain.h5"


def write_segments(folder: Path, truth: Floats, model: Floats, count: int) -> Path:
    """A folder of segments, as the IOC writes it."""
    estimator, pairer, devices = make_estimator(model, SETTINGS), Pairer(), Devices(SIZE)

    def state() -> SavedState:
        return SavedState(devices, devices, SETTINGS, *[model] * 3, estimator.state(), {}, 1.7e9)

    recorder = Recorder(folder / "recordings", megabytes=1e5)
    recorder.start(state())
    for frames in blocks(truth, count):
        recorder.write(frames, state)
        estimator.update(pairer.pair(frames))
    recorder.close()
    return recorder.folder


def replay(recording: Path, truth: Floats, model: Floats) -> Cost:
    """Run the command twice, and check that it learned the matrix. The quicker run counts."""
    reference, out = recording.parent / "model.npy", recording.parent / "result.npz"
    np.save(reference, model)
    options = ["--reference", reference, "--out", out, "--method", "paper", "--afresh"]
    costs = []
    for _ in range(2):
        start = time.perf_counter()
        command = [sys.executable, "-c", _COMMAND, "replay", recording, *options]
        said = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        costs.append(Cost(time.perf_counter() - start, int(said.split()[-1]) * 1024 / 1e6))
    with np.load(out) as result:
        if rms(result["B"] - truth) > rms(model - truth) / 2:
            raise SystemExit(f"replay of {recording.name} did not learn the matrix")
    return min(costs)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100_000, help="of the longer recording")
    frames = parser.parse_args().frames
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((SIZE, SIZE))
    model = truth + 0.1 * rng.standard_normal(truth.shape)
    loop = papers_loop(truth, model)
    print("| Work | Figure | Baseline | Target |\n|---|---|---|---|")
    for name, write in (("one HDF5 file", write_plain), ("the IOC's segments", write_segments)):
        costs = []
        for count in (frames // 10, frames):
            with tempfile.TemporaryDirectory() as folder:
                costs.append(replay(write(Path(folder), truth, model, count), truth, model))
        short, long = costs
        each = long.seconds / frames
        print(
            f"| `replay --method paper`, {SIZE} × {SIZE}, {frames:,} frames from {name} "
            f"| {each * 1e6:.0f} µs a frame: {loop / each:.1f} times the loop "
            f"| The paper's loop: {loop * 1e6:.0f} µs | ≥ 10 times |\n"
            f"| Its peak memory | {long.megabytes:.0f} MB "
            f"| At {frames // 10:,} frames: {short.megabytes:.0f} MB | Flat |",
            flush=True,
        )


if __name__ == "__main__":
    main()
