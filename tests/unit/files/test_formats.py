import json
import pickle
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from liveorm.errors import InputError
from liveorm.files.formats import read_matrix, write_matrix
from liveorm.files.matrix import Matrix
from tests.support.matrices import two_planes

WHOLE = [".npz", ".mat", ".sdds", ".csv", ".tsv", ".txt"]
SI_ONLY = [".json", ".pysc.json", ".h5"]


def through(path, matrix):
    write_matrix(path, matrix)
    return read_matrix(path)


@pytest.mark.parametrize("suffix", WHOLE)
@pytest.mark.parametrize("part", ["both", "rf", "y", "one element"])
def test_formats_that_keep_everything(tmp_path, suffix, part):
    matrix = two_planes(rf=part == "rf")
    if part in ("y", "one element"):
        matrix = matrix.in_plane("y") if part == "y" else matrix.take([0], [0])
    back = through(tmp_path / f"m{suffix}", matrix)
    assert_array_equal(back.response, matrix.response)
    assert_array_equal(back.sigma, matrix.sigma)
    for field in ("bpms", "correctors", "date", "trust", "samples"):
        assert getattr(back, field) == getattr(matrix, field)


@pytest.mark.parametrize("suffix", [*WHOLE, ".npy", ".json", ".pysc.json"])
@pytest.mark.parametrize("shape", [(4, 3), (1, 3), (3, 1)])
def test_bare_numbers_stay_bare(tmp_path, suffix, shape):
    matrix = Matrix.plain(np.random.default_rng(0).normal(size=shape))
    back = through(tmp_path / f"m{suffix}", matrix)
    assert_array_equal(back.response, matrix.response)
    assert (back.bpms.names, back.correctors.names, back.bpms.device_list) == (None, None, None)


@pytest.mark.parametrize("suffix", SI_ONLY)
@pytest.mark.parametrize("plane", [None, "x", "y"])
def test_formats_in_metres_per_radian(tmp_path, suffix, plane):
    matrix = two_planes().assuming("um/mrad")
    matrix = matrix.in_plane(plane) if plane else matrix
    back = through(tmp_path / f"m{suffix}", matrix)
    assert back.unit == "m/rad"
    assert_allclose(back.response, matrix.response / 1000, rtol=1e-15)
    assert (back.bpms.names, back.bpms.planes) == (matrix.bpms.names, matrix.bpms.planes)


@pytest.mark.parametrize("suffix", SI_ONLY)
def test_amperes_do_not_pass_for_radians(tmp_path, suffix):
    with pytest.raises(InputError, match=r"mm/A.*m/rad.*calibration"):
        write_matrix(tmp_path / f"m{suffix}", two_planes().assuming("mm/A"))
    assert not list(tmp_path.iterdir())


def test_assumptions_of_an_export_are_told(tmp_path):
    notes = write_matrix(tmp_path / "m.json", Matrix.plain(np.eye(2)))
    assert ["--unit" in notes[0], "--plane" in notes[1]] == [True, True]


@pytest.mark.parametrize("suffix", SI_ONLY)
def test_device_lists_survive_formats_that_know_only_names(tmp_path, suffix):
    matrix = two_planes()
    matrix = replace(matrix, bpms=replace(matrix.bpms, names=None, pvs=None))
    assert through(tmp_path / f"m{suffix}", matrix).bpms.device_list == matrix.bpms.device_list


@pytest.mark.parametrize("suffix", [".mat", ".h5"])
def test_interleaved_planes_are_regrouped_with_their_names(tmp_path, suffix):
    back = through(tmp_path / f"m{suffix}", two_planes().take([0, 3, 1, 4, 2, 5], [0, 2, 1, 3]))
    assert_allclose(back.response, two_planes().response)
    assert back.correctors.names == ("H1", "H2", "V1", "V2")


def test_mml_as_a_feedback_loads_it(tmp_path):
    matrix = two_planes().assuming("mm/A")
    write_matrix(tmp_path / "m.mat", matrix)
    rmat = scipy.io.loadmat(tmp_path / "m.mat", struct_as_record=False, squeeze_me=True)["Rmat"]
    assert rmat.shape == (2, 2)
    assert_array_equal(rmat[0, 1].Data, matrix.response[:3, 2:])
    vertical = rmat[1, 1]
    assert_array_equal(vertical.Data, matrix.response[3:, 2:])
    assert (vertical.Units, vertical.UnitsString) == ("Hardware", "mm/A")
    assert (vertical.Monitor.FamilyName, vertical.Actuator.FamilyName) == ("BPMy", "VCM")
    assert_array_equal(vertical.Monitor.DeviceList, [[1, 1], [1, 2], [2, 1]])


def test_mat_v73_is_stored_transposed(tmp_path):
    whole = two_planes().response
    with h5py.File(tmp_path / "m.mat", "w", userblock_size=512) as file:
        file.create_group("Rmat").attrs["MATLAB_class"] = np.bytes_("struct")
        data = file.create_dataset("Rmat/Data", (2, 2), h5py.ref_dtype)
        for i, j in np.ndindex(2, 2):
            file[f"#refs#/{i}{j}"] = whole[3 * i : 3 * i + 3, 2 * j : 2 * j + 2].T
            data[j, i] = file[f"#refs#/{i}{j}"].ref
    matrix = read_matrix(tmp_path / "m.mat")
    assert_array_equal(matrix.response, whole)
    assert matrix.correctors.planes == tuple("xxyy")


def test_a_mat_file_with_one_array(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"ORM": np.arange(6).reshape(2, 3), "note": "text"})
    assert_array_equal(read_matrix(tmp_path / "m.mat").response, [[0, 1, 2], [3, 4, 5]])


def test_pyloco_orbit_differences_are_divided_by_the_kicks(tmp_path):
    response, kicks = two_planes().response, np.array([1e-4, 2e-4, -1e-4, 5e-5])
    with h5py.File(tmp_path / "orm.h5", "w") as file:
        file["response_matrix"] = response * kicks
        file.attrs["response_matrix_unit"] = "m"
        file["kicks/horizontal/actual"], file["kicks/vertical/actual"] = kicks[:2], kicks[2:]
    assert_allclose(read_matrix(tmp_path / "orm.h5", plane="y").response, response[3:, 2:])


def test_pyloco_without_kicks_is_not_taken_for_a_response(tmp_path):
    with h5py.File(tmp_path / "orm.h5", "w") as file:
        file["response_matrix"] = np.eye(2)
    with pytest.raises(InputError, match="no /kicks"):
        read_matrix(tmp_path / "orm.h5")
    assert read_matrix(tmp_path / "orm.h5", unit="mm/A").unit == "mm/A"


def test_sdds_as_elegant_writes_it(tmp_path):
    (path := tmp_path / "ring.vrm").write_text(
        "SDDS1\n&parameter name=CorrectionPlane, type=string, &end\n"
        "&column name=BPMName, type=string, &end\n&column name=s, units=m, type=double, &end\n"
        "&column name=V1, units=m/rad, type=double, &end\n"
        "&column name=V2, units=m/rad, type=double, &end\n&data mode=ascii, &end\n"
        "Vertical\n3\nP1 0.5 1.0 2.0\nP2 1.5 3.0 4.0\nP3 2.5 5.0 6.0\n"
    )
    matrix = read_matrix(path)
    assert_array_equal(matrix.response, [[1, 2], [3, 4], [5, 6]])
    assert (matrix.bpms.names, matrix.correctors.names) == (("P1", "P2", "P3"), ("V1", "V2"))
    assert (matrix.unit, matrix.bpms.planes) == ("m/rad", ("y",) * 3)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("m.sdds", "pysdds", "sdds"), ("m.m", "at", "lattice")]
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, name, module, extra):
    (tmp_path / name).write_text("content")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'liveorm\[{extra}\]'"):
        read_matrix(tmp_path / name)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[Tripwire()]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", B=objects)
    for name in ("c.npy", "d.pkl"):
        (tmp_path / name).write_bytes(pickle.dumps(objects))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{path.name}.*pickle"):
            read_matrix(path)


@pytest.mark.parametrize("suffix", [".npz", ".npy", ".mat", ".json", ".h5", ".sdds"])
@pytest.mark.parametrize("share", [0, 0.02, 0.5])
def test_a_truncated_file_is_refused_by_name(tmp_path, suffix, share):
    write_matrix(path := tmp_path / f"cut{suffix}", two_planes())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"cut{suffix}"):
        read_matrix(path)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"B": np.ones(3)}, r"shape \(3,\)"),
        ({"B": np.eye(2) * 1j}, "real numbers"),
        ({"B": np.eye(2), "sigma": np.eye(3)}, "2 × 2.*3 × 3"),
        ({"B": np.eye(2), "bpm_names": ["a"]}, "2 entries in bpm_names"),
        ({"time": [0], "orbit": [[0]]}, "is a recording"),
        ({"R": np.eye(2), "K": np.eye(2)}, "no key `B`; it holds R, K"),
    ],
)
def test_wrong_archives(tmp_path, arrays, message):
    np.savez(tmp_path / "m.npz", **arrays)
    with pytest.raises(InputError, match=f"m.npz: .*{message}"):
        read_matrix(tmp_path / "m.npz")


def test_json_with_a_name_too_few(tmp_path):
    (path := tmp_path / "m.json").write_text(json.dumps({"matrix": [[1, 2]], "input_names": ["a"]}))
    with pytest.raises(InputError, match="1 × 2"):
        read_matrix(path)
