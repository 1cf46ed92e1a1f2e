"""Small matrices, states and recordings for the tests of files and of replay."""

import contextlib
import resource
from dataclasses import replace

import numpy as np

from liveorm.devices import Devices
from liveorm.estimation.estimate import Settings
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Frames, Pairer
from liveorm.files.matrix import Matrix
from liveorm.files.recorder import Recorder
from liveorm.files.recordings.recording import rows_of
from liveorm.files.state import SavedState

DATE = 1_772_366_400.0
"""2026-03-01 12:00 UTC."""

BPMS = Devices(
    4,
    names=("B1", "B2", "B3", "B4"),
    units=("mm",) * 4,
    planes=("x",) * 4,
    pvs=tuple(f"SR:C0{k}-BI{{BPM:1}}X" for k in range(1, 5)),
)
CORRECTORS = Devices(
    3,
    names=("H1", "H2", "H3"),
    units=("mrad",) * 3,
    planes=("x",) * 3,
    pvs=tuple(f"SR:CH{k}:SP" for k in range(1, 4)),
)
TRUTH = np.array([[5.0, -2.0, 1.0], [1.5, 6.0, -3.0], [-2.5, 1.0, 4.0], [3.0, 2.0, -5.5]])
MODEL = TRUTH + 0.1 * np.cos(np.arange(12).reshape(4, 3))


def two_planes(rf=False):
    """3 BPMs in both planes by 2 + 2 correctors, and maybe RF, with all that a file can say."""
    m = 4 + rf
    response = np.arange(1, 6 * m + 1).reshape(6, m) / 7 * (-1) ** np.arange(m)
    bpms = Devices(
        6,
        names=("B1", "B2", "B3") * 2,
        units=("mm",) * 6,
        planes=tuple("xxxyyy"),
        device_list=((1, 1), (1, 2), (2, 1)) * 2,
        pvs=tuple(f"SR:{{B{k}}}{plane}" for plane in "XY" for k in (1, 2, 3)),
    )
    correctors = Devices(
        m,
        names=("H1", "H2", "V1", "V2", "RF")[:m],
        units=("mrad", "mrad", "mrad", "mrad", "Hz")[:m],
        planes=("x", "x", "y", "y", "rf")[:m],
    )
    sigma = np.abs(response) / 100
    return Matrix(response, bpms, correctors, sigma, trust="Good", date=DATE, samples=1234)


def frames(count, seed=0, start=DATE, truth=TRUTH):
    """A dithered ring without feedback, away from zero, with a little readout noise."""
    rng = np.random.default_rng(seed)
    n, m = truth.shape
    dither = 0.02 * rng.choice([-1.0, 1.0], (count, m))
    correctors = 0.5 + 0.01 * rng.standard_normal((count, m)) + dither
    orbit = correctors @ truth.T + 1e-3 * rng.standard_normal((count, n))
    return Frames(start + np.arange(count) / 8, orbit, correctors, dither)


class RecordingIoc:
    """An estimator and its recorder, called in the order in which the IOC calls them."""

    def __init__(self, folder, megabytes=100, settings=None, saved=None):
        self.recorder = Recorder(folder, megabytes)
        self.saved = saved or saved_state(0, settings or Settings(method="paper", p0=1e4))
        self.estimator, self.pairer = self.saved.resume(), Pairer()
        self.recorder.start(self.state())

    def state(self):
        return replace(self.saved, estimator=self.estimator.state())

    def take(self, data, block=37):
        for start in range(0, len(data), block):
            part = rows_of(data, slice(start, start + block))
            try:
                self.recorder.write(part, self.state)
            finally:
                self.estimator.update(self.pairer.pair(part))


def saved_state(count=50, settings=None, time=DATE):
    """The state after so many frames."""
    settings = settings or Settings(method="paper", p0=1e4)
    estimator = make_estimator(MODEL, settings)
    estimator.update(Pairer().pair(frames(count, seed=99)))
    operator = {"MEMORY": 0.0, "DITHER:PATTERN": 1}
    return SavedState(
        BPMS, CORRECTORS, settings, MODEL, MODEL, MODEL, estimator.state(), operator, time
    )


@contextlib.contextmanager
def disk_full_beyond(size):
    """The kernel refuses to write past this many bytes of any file, as a full disk would."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
