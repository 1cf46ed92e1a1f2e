import shutil
from pathlib import Path

import numpy as np
import pytest

from liveorm.arrays import rms
from liveorm.errors import InputError
from liveorm.report.plan_output import spell_duration
from liveorm.report.planning import Planner
from liveorm.report.scenario import Given, set_up
from liveorm.states import PatternName

ROUND_ROBIN, SHAPED = PatternName


def test_a_matrix_and_a_few_flags_give_a_table_and_a_plot(liveorm, site):
    flags = "--unit mm/mrad --readout-noise 0.2um --orbit 0.1um --orbit 0.0002 --target 1"
    printed = liveorm("plan", site / "model.npy", *flags.split())
    assert "Time to 1 %" in printed
    shaped = [line.split() for line in printed.splitlines() if "Shaped" in line]
    assert [row[1:3] for row in shaped] == [["0.1", "um"], ["0.2", "um"]]
    slow, quick = (float(row[-3].replace(",", "")) for row in shaped)
    assert slow == pytest.approx(4 * quick, rel=0.02)
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_state_knows_the_noise_and_what_is_learned(site):
    setup = set_up(site / "ring.toml", Given())
    assert setup.period == 0.5
    now = setup.scenario.so_far.sigma_rms / rms(setup.scenario.response)
    option = Planner(setup.scenario).dithered(ROUND_ROBIN, amplitude=0.02)
    assert option.error_after(0) == pytest.approx(now, rel=0.01)
    assert option.samples_to(now / 2) == pytest.approx(3 * 8000, rel=0.25)

    fresh = Planner(set_up(site / "ring.toml", Given(readout_noise="50 µm", fresh=True)).scenario)
    assert fresh.dithered(ROUND_ROBIN, amplitude=0.02).error_after(8000) == pytest.approx(now, 0.25)


def test_max_dither_caps_the_plan(liveorm, site):
    printed = liveorm("plan", site / "ring.toml", "--orbit", "5", "--plot", "plan.svg")
    assert printed.count("50 urad*") == 2 and "max_dither" in printed


def test_a_configuration_needs_no_state(site, tmp_path):
    for name in ("ring.toml", "model.npy"):
        shutil.copy(site / name, tmp_path)
    setup = set_up(tmp_path / "ring.toml", Given(drift="0.01", memory=1000))
    planner = Planner(setup.scenario)
    assert planner.passive().samples_to(0.09) is None
    assert planner.dithered(SHAPED, orbit=0.01).samples_to(0.001) is None
    assert not (tmp_path / "state").exists()


def test_the_answer_does_not_depend_on_units(site, tmp_path):
    np.save(tmp_path / "other.npy", 1e-3 * np.load(site / "model.npy"))
    waits = []
    for path, unit, orbit in (
        (site / "model.npy", "mm/mrad", 1e-3),
        (tmp_path / "other.npy", "m/mrad", 1e-6),
    ):
        planner = Planner(set_up(path, Given(orbit_noise="1um", unit=unit)).scenario)
        waits.append([option.samples_to(0.02) for option in planner.options([orbit])])
    np.testing.assert_allclose(*waits, rtol=0.01)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "needs the noise"),
        ("--readout-noise -1", "--readout-noise: expected a size"),
        ("--readout-noise 1um", "give --unit"),
        ("--readout-noise 1A --unit m/rad", "cannot be converted"),
        ("--readout-noise 1 --target nan", "--target: expected"),
        ("--readout-noise 1 --gain 2.5", "unstable"),
        ("--readout-noise 1 --p0 10", "only with --method paper"),
        ("--readout-noise 1 --plot model.npy", "--plot: expected"),
    ],
)
def test_bad_flags_are_named(liveorm, site, flags, cause):
    with pytest.raises(InputError, match=cause):
        liveorm("plan", site / "model.npy", *flags.split())


def test_durations_are_spelled_for_people():
    seconds = [0, 0.25, 90, 600, 3 * 3600, 3e5, 1e9]
    spelled = ["reached", "0.25 s", "90 s", "10 min", "3 h", "3.5 days", "32 years"]
    assert [spell_duration(each) for each in seconds] == spelled
