"""`liveorm replay` and `liveorm convert`, as a user calls them."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from liveorm.cli import main
from liveorm.files.formats import read_matrix, write_matrix
from liveorm.files.state import StateFolder
from tests.support.matrices import (
    BPMS,
    CORRECTORS,
    MODEL,
    TRUTH,
    RecordingIoc,
    frames,
    saved_state,
    two_planes,
)

DATA = frames(1500)
CONFIG = f"""
prefix = "ORM:"
state_dir = "state"
bpms = [{{pvs = {list(BPMS.pvs)}, names = {list(BPMS.names)}, unit = "mm"}}]
correctors = [{{pvs = {list(CORRECTORS.pvs)}, unit = "mrad", offset_pvs = ["T1", "T2", "T3"]}}]
reference = {{file = "model.npy"}}
timing = {{period = 0.125, settle = 0.02}}
"""


@pytest.fixture
def liveorm(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with a recording and a model, and returns what it said."""
    monkeypatch.chdir(tmp_path)
    np.save("model.npy", MODEL)
    save("data.npz", DATA)

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["liveorm", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        said = "".join(capsys.readouterr())
        assert stopped.value.code == code, said
        return said

    return run


def save(path, data, **more):
    np.savez(path, **{k: v for k, v in vars(data).items() if v is not None} | more)


def test_the_result_has_the_fixed_keys_and_a_verdict(liveorm):
    said = liveorm("replay data.npz --reference model.npy --out result.npz")
    with np.load("result.npz") as result:
        assert np.all(np.abs(result["B"] - TRUTH) < 5 * result["sigma"])
        assert result["sigma"].max() < 0.01
        assert (result["bpm_gain"].shape, result["corrector_gain"].shape) == ((4,), (3,))
        assert result["trust"] == "Good"
    assert "Trust        Good" in said
    history = read_matrix("result.npz").history
    assert history.samples[[0, -1]].tolist() == [0, 1499]
    assert history.sigma_rms[-1] < history.sigma_rms[0] / 10


def test_paper_is_regularised_least_squares(liveorm):
    liveorm("replay data.npz --reference model.npy --out b.npy --method paper --p0 2")
    u, dx = np.diff(DATA.correctors, axis=0), np.diff(DATA.orbit, axis=0)
    batch = MODEL + (dx - u @ MODEL.T).T @ u @ np.linalg.inv(np.eye(3) / 2 + u.T @ u)
    assert_allclose(np.load("b.npy"), batch, rtol=1e-9)


def test_memory_follows_a_change(liveorm):
    orbit = np.vstack([DATA.orbit[:500], frames(1500, truth=1.05 * TRUTH).orbit[500:]])
    save("data.npz", DATA, orbit=orbit)
    liveorm("replay data.npz --out b.npy --method paper --p0 1e6 --memory 100")
    assert_allclose(np.load("b.npy"), 1.05 * TRUTH, atol=0.03)


def test_a_reversed_corrector_is_named(liveorm):
    model = np.random.default_rng(2).normal(size=(12, 8))
    np.save("model.npy", model)
    data = frames(1500, truth=model * [1, 1, -1, 1, 1, 1, 1, 1])
    save("data.npz", data, corrector_names=[f"H{k}" for k in range(8)])
    assert "Suspects     H2: reversed" in liveorm(
        "replay data.npz --reference model.npy --out b.npz"
    )
    assert read_matrix("b.npz").gains.corrector[2] == pytest.approx(-1, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        "--config ring.toml",
        "--reference model.npy --bpms bpms.txt --correctors *:SP --trims T?",
    ],
)
def test_a_csv_gives_what_the_same_arrays_give(liveorm, tmp_path, options):
    (tmp_path / "ring.toml").write_text(CONFIG)
    (tmp_path / "bpms.txt").write_text("\n".join(BPMS.pvs))
    header = ",".join(["time", *CORRECTORS.pvs, "T1", "T2", "T3", *BPMS.pvs[::-1]])
    columns = [DATA.time, DATA.correctors - DATA.dither, DATA.dither, DATA.orbit[:, ::-1]]
    np.savetxt("data.csv", np.column_stack(columns), delimiter=",", header=header)
    liveorm(f"replay data.csv {options} --out from-csv.npy")
    liveorm("replay data.npz --reference model.npy --out from-npz.npy")
    assert_allclose(np.load("from-csv.npy"), np.load("from-npz.npy"), rtol=1e-8)


def test_one_plane_of_a_reference_lends_its_names_and_is_converted(liveorm):
    write_matrix("both.mat", two_planes())
    truth = 1000 * two_planes().in_plane("y").response
    save("data.npz", frames(300, truth=truth))
    liveorm("replay data.npz --reference both.mat --plane y --unit um/mrad --out b.npz")
    result = read_matrix("b.npz")
    assert_allclose(result.estimate.reference, truth)
    assert (result.unit, result.correctors.names) == ("um/mrad", ("V1", "V2"))


def test_the_state_folder_serves_replay_and_convert_alike(liveorm, tmp_path):
    ioc = RecordingIoc(tmp_path / "state" / "recordings", saved=saved_state(100))
    ioc.take(DATA)
    ioc.recorder.close()
    StateFolder(tmp_path / "state").save(ioc.state())
    assert "The IOC's own estimate" in liveorm("replay state --reference model.npy --out a.npz")
    for source in ("state", "state/state.npz"):
        liveorm(f"convert {source} b.mat")
        assert_allclose(read_matrix("b.mat").response, read_matrix("a.npz").response, rtol=1e-12)
    assert "because the IOC had another method" in liveorm("replay state --method auto --out a.npz")
    assert "an IOC's state" in liveorm("convert state state/state.npz", code=2)


def test_convert_takes_a_plane_and_converts_units(liveorm):
    write_matrix("both.mat", two_planes())
    assert "3 BPMs × 2 correctors" in liveorm("convert both.mat y.npy --plane y")
    assert_array_equal(np.load("y.npy"), two_planes().response[3:, 2:])
    liveorm("convert y.npy y.out --plane y --unit mm/A --to-unit µm/A --format mml")
    again = read_matrix("y.out")
    assert_allclose(again.response, 1000 * np.load("y.npy"))
    assert (again.unit, set(again.bpms.planes)) == ("um/A", {"y"})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("convert absent.mat b.npz", "absent.mat: cannot be read"),
        ("convert model.npy b.xlsx", "b.xlsx: expected a name that ends in .npz"),
        ("convert model.npy nowhere/b.npz", "folder that exists"),
        ("convert model.npy model.npy", "also an input"),
        ("convert model.npy b.npz --to-unit m/rad", "states no unit"),
        ("convert model.npy b.npz --unit mm/A --to-unit m/rad", "calibration"),
        ("convert model.npy b.h5", "give --plane"),
        ("convert data.npz b.npz", "is a recording"),
        ("convert . b.npz", "without a saved state"),
        ("replay data.npz --out data.npz", "also an input"),
        ("replay data.npz --out b.npz --p0 1", "only with --method paper"),
        ("replay data.npz --out b.npz --method paper --p0 nan", "positive --p0"),
        ("replay data.npz --out b.npz --memory -5", "--memory of 0, or of at least 1"),
        ("replay data.npz --out b.json --unit mm/A", "calibration"),
        ("replay data.npz --out b.npz --bpms X*", "only a CSV has columns"),
        ("replay model.npy --out b.npz", "model.npy: "),
        ("replay . --out b.npz", "without recording"),
    ],
)
def test_refusals_write_nothing(liveorm, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in liveorm(line, code=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"orbit": DATA.orbit.T}, "orbit (4, 1500)"),
        ({"orbit": DATA.orbit[:, :2]}, "the matrix is 4 × 3, but 2 × 3 is needed"),
        ({"time": DATA.time.astype(str)}, "real numbers in time"),
        (
            {"correctors": DATA.correctors * [1, np.nan, 1]},
            "every corrector; there is none for no. 2",
        ),
        ({k: v[:1] for k, v in vars(DATA).items() if v is not None}, "at least two frames"),
        ({k: v[:0] for k, v in vars(DATA).items() if v is not None}, "at least two frames"),
    ],
)
def test_wrong_recordings(liveorm, arrays, message):
    save("data.npz", DATA, **arrays)
    assert message in liveorm("replay data.npz --reference model.npy --out b.npz", code=2)
