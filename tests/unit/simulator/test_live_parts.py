"""The parts of the simulator IOC that need no network."""

import numpy as np
import pytest
from typer.testing import CliRunner

from liveorm.arrays import rms
from liveorm.config import load_config
from liveorm.errors import InputError
from liveorm_sim import pvs
from liveorm_sim.cli import app
from liveorm_sim.feedback import Feedback
from liveorm_sim.live.knobs import Knobs
from liveorm_sim.live.steering import Steering
from liveorm_sim.live.wiring import Wiring
from liveorm_sim.noise import Noise
from liveorm_sim.optics import fodo, paper_ring
from liveorm_sim.ring import Ring


def run(*options):
    return CliRunner().invoke(app, ["run", "--duration", "0", *map(str, options)])


def test_knobs_act_on_the_chosen_device_and_mend_undoes_them():
    ring = Ring(paper_ring())
    knobs, healthy = Knobs(ring), ring.response
    assert set(knobs.positions()) == {pv.name for pv in pvs.KNOBS}
    turns = {"QUAD:INDEX": 4, "QUAD:ERROR": 3, "BPM:INDEX": 2, "BPM:GAIN": 1.1, "BPM:FAULT": 2}
    turns |= {"COR:INDEX": 9, "COR:GAIN": -1, "NOISE:READOUT": 0.5, "NOISE:SPIKES": 1, "BEAM": 0}
    for name, value in turns.items():
        knobs.turn(name, value)
    assert {name: knobs.positions()[name] for name in turns} == pytest.approx(turns)
    assert knobs.faults() == [
        "No beam",
        "Quadrupole 4: +3 %",
        "BPM 2: gain 1.1",
        "Corrector 9: gain -1",
        "BPM 2: stuck",
    ]
    added = ring.optics.quadrupole_errors - paper_ring().quadrupole_errors
    assert added == pytest.approx(0.03 * np.eye(20)[4])
    knobs.turn("BPM:INDEX", 3)
    assert knobs.positions()["BPM:GAIN"] == 1
    knobs.turn("MEND", 1)
    assert knobs.faults() == [] and ring.noise == Noise()
    assert np.array_equal(ring.response, healthy)


@pytest.mark.parametrize(
    ("name", "value"),
    [("BPM:INDEX", 10), ("COR:INDEX", -1), ("QUAD:ERROR", -100), ("NOISE:ORBIT", -1)],
)
def test_a_senseless_turn_is_refused_and_changes_nothing(name, value):
    ring = Ring(paper_ring())
    knobs = Knobs(ring)
    before = knobs.positions()
    with pytest.raises(InputError):
        knobs.turn(name, value)
    assert knobs.positions() == before
    assert np.array_equal(ring.response, paper_ring().response)


def test_an_unstable_feedback_stops_and_goes_back_to_a_good_orbit():
    ring = Ring(paper_ring(), Noise(orbit=0.001, readout=0.001), Feedback(gain=0.3))
    steering = Steering(ring, drive_limit=1.0)
    for sample in range(300):
        ring.corrector_gain[3] = 1 if sample < 100 else -1
        steering.answer(ring.read())
        assert np.abs(ring.setpoints).max() <= 1
    assert not steering.enabled and "drive limit" in steering.message
    assert rms(ring.read()) < 0.1


@pytest.mark.parametrize("elements", [np.zeros(99), np.full(100, np.nan)])
def test_an_unfit_suggestion_is_refused(elements):
    with pytest.raises(InputError, match="10 × 10 finite"):
        Steering(Ring(fodo()), 5.0).adopt(elements)


@pytest.mark.parametrize(
    ("options", "wiring", "dither"),
    [
        ([], Wiring(), "offset"),
        (["--no-trims", "--feedback", "overwriting"], Wiring(trims=False), "overwriting"),
        (["--bpm-pvs", "waveform", "--plane", "xy"], Wiring(bpm_pvs="waveform"), "offset"),
        (["--corrector-pvs", "waveform", "--bpms", 7], Wiring(corrector_pvs="waveform"), None),
        (["--prefix", 'A{"}:', "--feedback-every", 3], Wiring(prefix='A{"}:'), "offset"),
    ],
)
def test_written_configuration_is_valid_and_names_served_pvs(tmp_path, options, wiring, dither):
    assert run("--write-config", tmp_path, *options).exit_code == 0
    config = load_config(tmp_path / "liveorm.toml")
    shape = np.load(config.reference.file).shape
    assert shape == (config.bpm_devices.count, config.corrector_devices.count)
    assert (config.dither and config.dither.wiring) == dither
    named = {config.feedback.pv, config.publish.true_matrix_pv, config.timing.gate.pv}
    for group in (*config.bpms, *config.correctors):
        named |= {*(group.pvs or [group.waveform]), *(getattr(group, "offset_pvs", None) or ())}
    assert named <= {wiring.prefix + pv.name for pv in wiring.served(*shape)}


def test_only_its_own_configuration_is_overwritten(tmp_path):
    assert run("--write-config", tmp_path).exit_code == 0
    assert run("--write-config", tmp_path).exit_code == 0
    (tmp_path / "liveorm.toml").write_text("mine")
    assert isinstance(run("--write-config", tmp_path).exception, InputError)
    assert (tmp_path / "liveorm.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--drift inf", "finite"),
        ("--drive-limit 0", "more than 0"),
        ("--cells 5000", "1 to 2048"),
        ("--cells 5 --lattice soleil", "only one of"),
        ("--bpms 11", "at most the 10"),
        ("--errors 1", "unstable"),
        ("--working-point -6", "--drive-limit"),
        ("--model m.npy", "beside --matrix"),
    ],
)
def test_wrong_options_name_the_cause(options, cause):
    result = run(*options.split())
    assert result.exit_code != 0
    assert cause in result.output + str(result.exception)
    assert isinstance(result.exception, InputError | SystemExit)


def test_descriptions_fit_the_desc_field():
    assert all(
        len(pv.description) <= 39 and pv.description.isascii() for pv in pvs.ALL_PVS.values()
    )
