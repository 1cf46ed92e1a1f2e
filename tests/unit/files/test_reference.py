from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.formats import write_matrix
from liveorm.files.matrix import Matrix
from liveorm.files.reference import load_correction, load_reference
from tests.support.matrices import BPMS, CORRECTORS, TRUTH, two_planes

WHOLE = two_planes(rf=True).response


def ring(names, unit, plane="", named=True, **more):
    """Devices as a configuration gives them: without names of their own, they bear their PVs."""
    names = tuple(names.split())
    pvs = tuple(f"PV:{k}" for k in range(len(names))) if named else names
    return Devices(len(names), names, (unit,) * len(names), (plane,) * len(names), pvs=pvs, **more)


@pytest.fixture
def file(tmp_path):
    write_matrix(tmp_path / "ref.npz", two_planes(rf=True))
    return tmp_path / "ref.npz"


def test_by_name_in_another_order_with_missing_and_extra(file):
    bpms, correctors = ring("B3 B9 B1", "mm", "y"), ring("V2 V1", "mrad", "y")
    response, notes = load_reference(file, bpms, correctors)
    assert_array_equal(response, [WHOLE[5, [3, 2]], [0, 0], WHOLE[3, [3, 2]]])
    assert notes == [
        "ref.npz: missing BPMs (1), taken as zero: B9",
        "ref.npz: extra BPMs (1), left out: B2",
    ]


def test_by_pv_and_by_device_list(file):
    correctors = ring("H1 H2", "mrad")
    by_pv = ring("SR:{B2}X SR:{B1}X", "mm", named=False)
    by_list = ring("a b", "mm", device_list=((1, 2), (1, 1)))
    assert_array_equal(load_reference(file, by_pv, correctors)[0], WHOLE[[1, 0], :2])
    assert_array_equal(load_reference(file, by_list, correctors, plane="x")[0], WHOLE[[1, 0], :2])


def test_by_the_name_within_a_pv(file):
    bpms = ring("R:B2:POS R:B1:POS R:B3:POS", "mm", "x", named=False)
    response, notes = load_reference(file, bpms, ring("R:H2:I R:H1:I", "mrad", named=False))
    assert_array_equal(response, WHOLE[np.ix_([1, 0, 2], [1, 0])])
    assert "within" in notes[0]


def test_by_position_with_a_note_where_the_ring_has_only_pvs(file):
    bpms, correctors = ring("p q r", "mm", "y", named=False), ring("s t", "mrad", "y", named=False)
    response, notes = load_reference(file, bpms, correctors)
    assert_array_equal(response, WHOLE[3:, 2:4])
    assert "matched by position" in notes[0]


def test_both_planes_and_rf_in_other_units(file):
    bpms = Devices(6, units=("um",) * 3 + ("nm",) * 3, planes=tuple("yyyxxx"))
    correctors = Devices(3, ("master", "H1", "V1"), ("kHz", "urad", "rad"), ("rf", "x", "y"))
    response, notes = load_reference(file, bpms, correctors)
    scale = np.outer([1e3] * 3 + [1e6] * 3, [1e3, 1e-3, 1e3])
    assert_allclose(response, WHOLE[np.ix_([3, 4, 5, 0, 1, 2], [4, 0, 2])] * scale)
    assert "converted from mm/Hz, mm/mrad" in notes[-1]


@pytest.mark.parametrize(
    ("bpms", "correctors", "message"),
    [
        (ring("B1 B2 B3", "mm"), ring("H1 H2", "mrad"), "both planes; say which"),
        (Devices(3), Devices(2), "6 × 5, but 3 × 2 is needed.*x is 3 × 2.*say which plane"),
        (ring("B1 B2 B3", "mm", "x"), ring("H1 H2", "A", "x"), "mm/mrad.*mm/A.*calibration"),
        (ring("P1 P2 P3", "mm", "x"), ring("H1 H2", "mrad", "x"), "none of its BPMs, such as B1"),
        (ring("B1 P2 P3", "mm", "x"), ring("H1 H2", "mrad", "x"), "lacks 2 of the 3 BPMs: P2, P3"),
        (ring("H1 H2", "mm", "x"), ring("B1 B2 B3", "mrad", "x"), "transposed"),
    ],
)
def test_refusals(file, bpms, correctors, message):
    with pytest.raises(InputError, match=f"ref.npz: .*{message}"):
        load_reference(file, bpms, correctors)


def test_the_other_plane_is_refused(tmp_path):
    write_matrix(path := tmp_path / "y.mat", two_planes().in_plane("y"))
    with pytest.raises(InputError, match="its plane y is 3 × 2"):
        load_reference(path, Devices(3), Devices(2), plane="x")


def test_a_bare_file_is_in_the_rings_units_unless_told(tmp_path):
    np.save(path := tmp_path / "m.npy", TRUTH)
    response, notes = load_reference(path, BPMS, CORRECTORS)
    assert (response.tolist(), notes) == (TRUTH.tolist(), [])
    assert_allclose(load_reference(path, BPMS, CORRECTORS, unit="µm/mrad")[0], TRUTH / 1000)
    with_rf = replace(CORRECTORS, units=("urad", "urad", "Hz"), planes=("x", "x", "rf"))
    assert_allclose(load_reference(path, BPMS, with_rf, unit="m/rad")[0], TRUTH * [1e-3, 1e-3, 1e3])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            TRUTH.T,
            r"is 3 × 4, but 4 × 3 is needed \(BPMs × correctors\); it seems to be transposed",
        ),
        (TRUTH[:, :2], r"is 4 × 2, but 4 × 3 is needed \(BPMs × correctors\)$"),
        (np.where(TRUTH == 6, np.nan, TRUTH), "holds nan for BPM B2 and corrector H2"),
        (np.where(TRUTH == 6, np.inf, TRUTH), "holds inf for BPM B2 and corrector H2"),
        (TRUTH * np.nan, "nothing but NaN"),
    ],
)
def test_wrong_bare_files(tmp_path, values, message):
    np.save(tmp_path / "m.npy", values)
    with pytest.raises(InputError, match=message):
        load_reference(tmp_path / "m.npy", BPMS, CORRECTORS)


def test_a_bpm_that_was_not_measured(tmp_path):
    np.save(tmp_path / "m.npy", TRUTH * [[1], [np.nan], [1], [1]])
    response, notes = load_reference(tmp_path / "m.npy", BPMS, CORRECTORS)
    assert_array_equal(response, TRUTH * [[1], [0], [1], [1]])
    assert notes == ["m.npy: BPMs that are all NaN (1), taken as zero: B2"]


def test_the_feedbacks_correction_matrix(tmp_path):
    correction = np.linalg.pinv(TRUTH)
    named = Matrix(correction, CORRECTORS, BPMS).assuming("urad/mm").take([2, 0, 1], range(4))
    write_matrix(tmp_path / "k.csv", named)
    assert_allclose(load_correction(tmp_path / "k.csv", BPMS, CORRECTORS), correction / 1000)
    np.save(tmp_path / "k.npy", correction.T)
    with pytest.raises(InputError, match=r"4 × 3, but 3 × 4 is needed \(correctors × BPMs\)"):
        load_correction(tmp_path / "k.npy", BPMS, CORRECTORS)
