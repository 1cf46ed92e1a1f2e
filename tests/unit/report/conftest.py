import json

import numpy as np
import pytest
from typer.testing import CliRunner

from liveorm.cli import app
from liveorm.config import load_config
from liveorm.dither.patterns import Pattern
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairer
from liveorm.files.snapshots import Snapshots
from liveorm.files.state import SavedState, StateFolder
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import paper_ring
from liveorm_sim.ring import Ring

CONFIG = """
prefix = "T:"
state_dir = "state"
reference.file = "model.npy"
timing = {{ period = 0.5, settle = 0.1 }}
bpms = [{{ waveform = "X", count = 10, unit = "mm", names = {names} }}]
correctors = [{{ pvs = {pvs}, unit = "mrad", max_dither = 0.05 }}]
dither.wiring = "accumulating"
"""
AWKWARD_NAMES = ["<script>alert(1)</script>", "$\\nosuch{$ 監", "=1+1", "@A", "+B", "-C"]


@pytest.fixture
def liveorm(tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return run


@pytest.fixture(scope="package")
def site(tmp_path_factory):
    """A configuration and its state folder, after 8,000 samples of 20 µrad round robin.

    The readout noise is 0.05 mm. BPMs 0 and 1 are off scale, and corrector 4 is reversed.
    """
    folder = tmp_path_factory.mktemp("site")
    optics = paper_ring(seed=1)
    np.save(folder / "model.npy", optics.model)
    names, pvs = [*AWKWARD_NAMES, *"WXYZ"], [f"COR{k}" for k in range(10)]
    text = CONFIG.format(names=json.dumps(names), pvs=json.dumps(pvs))
    (folder / "ring.toml").write_text(text, encoding="utf-8")
    config = load_config(folder / "ring.toml")
    devices = config.bpm_devices, config.corrector_devices

    ring = Ring(optics, Noise(readout=0.05), Feedback(0.3, 0.01, unused=(4,)), seed=1)
    ring.bpm_gain[:2], ring.corrector_gain[4] = (1.4, 0.7), -1
    pattern = Pattern("Round robin", ring.model, np.full(10, 0.02), None, np.random.default_rng(1))
    estimator, pairer = make_estimator(ring.model, config.settings), Pairer()
    for step in range(4):
        frames = ring.run(2000, pattern)
        estimator.update(pairer.pair(frames))
        time = float(frames.time[-1])
        if step < 3:
            Snapshots(config.state_dir / "snapshots").save(
                estimator.estimate(), *devices, time, True
            )
    StateFolder(config.state_dir).save(
        SavedState(*devices, config.settings, *[ring.model] * 3, estimator.state(), {}, time)
    )
    return folder
