"""`liveorm-sim run` as a process, alone and beside `liveorm run`, seen by an independent client."""

import contextlib
import itertools
import signal
import tomllib

import numpy as np
import pytest

from liveorm.arrays import rms
from liveorm_sim.pvs import FIXED_PVS
from tests.support import network
from tests.support.client import Client, Refused
from tests.support.ioc import Ioc
from tests.support.processes import Processes, script
from tests.support.waiting import wait_until

QUIET = ("--orbit-noise", 0, "--readout-noise", 0)


class Simulator(Client):
    """The simulator's process, and a client for its PVs."""

    def __init__(self, processes, *options):
        self.port = network.new_port()
        super().__init__(self.port, prefix="SIM:")
        self.ioc_port = network.new_port()
        env = network.environment(self.port, [self.ioc_port])
        self.process = processes.start("ring", [script("liveorm-sim"), "run", *options], env=env)
        self.process.wait_for_output("Serving")

    def wait_for_readings(self, count):
        goal = self.get("CYCLE") + count
        wait_until(lambda: self.get("CYCLE") >= goal)

    def matrix(self, name="BTRUE"):
        return self.get(name).reshape(self.get("NBPM"), self.get("NCOR"))


@contextlib.contextmanager
def ring_and_ioc(processes, folder, *options):
    """Both IOCs, with the configuration that the simulator writes and patience for a busy host."""
    with Simulator(processes, "--write-config", folder, *options) as ring:
        config = tomllib.loads((folder / "liveorm.toml").read_text())
        config["timing"]["stale_after"] = 10.0
        config["dither"] |= {"put_timeout": 10.0, "seed": 1}
        config["publish"]["interval"] = 0.25
        with Ioc(processes, folder, config, [ring.port]) as ioc:
            ioc.port, ioc.ports = ring.ioc_port, (ring.ioc_port,)
            yield ring, ioc.start()


@pytest.fixture(scope="module")
def quiet_ring(tmp_path_factory):
    with (
        Processes(tmp_path_factory.mktemp("ring")) as processes,
        Simulator(processes, *QUIET, "--rate", 50, "--drive-limit", 1) as ring,
    ):
        yield ring


@pytest.fixture
def ring(quiet_ring):
    """The noiseless ring, mended, with its feedback off and every corrector at zero."""
    quiet_ring.put_many(["FB:ENABLE", "MEND"], [0, 1])
    quiet_ring.put_many(["SETPOINTS", "TRIMS"], np.zeros((2, 10)))
    quiet_ring.wait_for_readings(1)
    return quiet_ring


def test_every_declared_pv_is_served_and_valid(ring):
    wait_until(lambda: not any(sample.severity for sample in ring.read_many(FIXED_PVS)))
    control = ring.control("COR0:SP")
    assert (control.lower_ctrl_limit, control.upper_ctrl_limit, control.units) == (-1, 1, b"mrad")


def test_a_put_shows_in_exactly_the_readings_that_are_dated_after_it(ring):
    orbit, trim = ring.monitor("ORBIT"), ring.monitor("COR3:TRIM")
    rest, column = orbit.values[0], ring.matrix()[:, 3]
    for step in range(1, 41):
        ring.put("COR3:TRIM", step / 100)
        ring.wait_for_readings(step % 2)
    wait_until(lambda: len(trim.samples) == 41 and orbit.samples[-1].stamp > trim.samples[-1].stamp)
    for reading in list(orbit.samples):
        before = [put.value for put in trim.samples if put.stamp < reading.stamp]
        assert reading.value - rest == pytest.approx(before[-1] * column, abs=1e-9)


def test_scalars_and_waveforms_agree_and_are_clamped(ring):
    ring.put("COR2:SP", 7)
    assert ring.get("COR2:SP") == ring.get("SETPOINTS")[2] == 1
    ring.put("TRIMS", np.linspace(-2, 0, 10))
    trims = ring.get_many(f"COR{j}:TRIM" for j in range(10))
    assert trims == pytest.approx(np.linspace(-2, 0, 10).clip(-1))
    ring.wait_for_readings(1)
    assert ring.get("BPM4:POS") == ring.get("ORBIT")[4] != 0
    with pytest.raises(Refused):
        ring.put("COR2:SP", np.nan)


def test_the_feedback_writes_after_each_reading_and_cancels_a_trim(ring):
    orbit, setpoints = ring.monitor("ORBIT"), ring.monitor("SETPOINTS")
    correction = ring.matrix("FB:K")
    ring.put_many(["COR5:TRIM", "FB:ENABLE"], [0.1, 1])
    wait_until(lambda: abs(ring.get("COR5:SP") + 0.1) < 1e-4)
    writes, readings = list(setpoints.samples)[:10], list(orbit.samples)
    for before, after in itertools.pairwise(writes):
        answered = [each.value for each in readings if each.stamp < after.stamp][-1]
        assert after.value - before.value == pytest.approx(-correction @ answered)


def test_knobs_spoil_the_ring(ring):
    healthy = ring.matrix()
    ring.put_many(["BPM:INDEX", "BPM:FAULT", "COR:INDEX", "COR:GAIN"], [2, 1, 4, 0.5])
    assert ring.matrix()[:, 4] == pytest.approx(0.5 * healthy[:, 4])
    assert ring.get("FAULTS") == "Corrector 4: gain 0.5\nBPM 2: dead"
    ring.wait_for_readings(1)
    assert ring.read("BPM2:POS").severity == 3 and ring.read("BPM1:POS").severity == 0
    with pytest.raises(Refused):
        ring.put("BPM:INDEX", 10)
    ring.put("BEAM", "Lost")
    assert (ring.get("BEAM_OK"), ring.get("CURRENT")) == ("No", 0)
    wait_until(lambda: ring.read("ORBIT").severity == 3)


@pytest.mark.parametrize(
    "options", [(), ("--no-trims", "--bpm-pvs", "waveform", "--bpms", 8, "--working-point", 0.5)]
)
def test_the_ioc_publishes_the_true_matrix(processes, tmp_path, options):
    with ring_and_ioc(processes, tmp_path, *options) as (ring, ioc):
        truth = ring.matrix()
        assert rms(ioc.matrix("BREF") - truth) == pytest.approx(0.3, rel=0.1)
        ioc.put_many(["DITHER:AMPLITUDE", "DITHER:ENABLE"], [0.02, 1])
        ioc.wait_for("TRUST", "Good")
        ioc.wait_for("SIGMA_RMS", lambda sigma: sigma < 0.03)
        ioc.put("PAUSE", 1)
        error = ioc.matrix() - truth
        assert rms(error) < 0.05
        assert 0.5 < rms(error / ioc.matrix("BHAT:SIGMA")) < 1.6
        wait_until(lambda: ioc.get("DISCREPANCY:TRUE") == pytest.approx(rms(ioc.matrix() - truth)))
        assert ioc.process.stop() == 0
        assert ring.get("FB:ENABLE") == "On"
        assert ring.process.stop(signal.SIGINT) == 0
        assert "Traceback" not in ring.process.output


def test_a_poor_feedback_corrects_better_after_adopting_the_suggestion(processes, tmp_path):
    def left_after_one_correction():
        """Of a bump, by the feedback's own next write."""
        orbit = ring.monitor("ORBIT")
        ring.put("TRIMS", np.random.default_rng(0).normal(0, 0.2, 10))
        ring.wait_for_readings(10)
        sizes = np.array([rms(reading) for reading in orbit.values])
        ring.put("TRIMS", np.zeros(10))
        ring.wait_for_readings(10)
        first = np.argmax(sizes > 0.5)
        return sizes[first + 1] / sizes[first]

    options = ("--errors", 0.05, "--gain", 1, "--regularisation", 0)
    with ring_and_ioc(processes, tmp_path, *options) as (ring, ioc):
        poor = left_after_one_correction()
        ioc.put("CORRECTION:REG", 0)
        with pytest.raises(Refused):
            ring.put("FB:ADOPT", 1)
        ring.put("FB:ADAPT", 1)
        wait_until(lambda: "not Good" in ring.get("FB:MESSAGE"))
        assert ring.matrix("FB:K") == pytest.approx(np.linalg.inv(ring.matrix("BMODEL")))

        ioc.put_many(["DITHER:AMPLITUDE", "DITHER:ENABLE"], [0.02, 1])
        ioc.wait_for("TRUST", "Good")
        ioc.wait_for("SIGMA_RMS", lambda sigma: sigma < 0.03)
        ioc.put("PAUSE", 1)
        wait_until(lambda: not ring.get("TRIMS").any())
        wait_until(lambda: np.array_equal(ring.get("FB:K"), ioc.get("CORRECTION")))
        assert left_after_one_correction() < poor / 4
