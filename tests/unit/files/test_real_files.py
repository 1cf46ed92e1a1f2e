"""Matrices of the ALS and NSLS-II, from the Matlab Middle Layer's repository.

They have no licence, so they are not part of this project. The tests look for them in
`$LIVEORM_TEST_DATA`, or else in `shared/data` beside the checkout.
"""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from liveorm.arrays import rms
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.formats import read_matrix
from liveorm.files.reference import load_reference

DATA = Path(os.environ.get("LIVEORM_TEST_DATA", Path(__file__).parents[4] / "shared" / "data"))
MEASURED, MODEL, NSLS2 = (
    DATA / f"{name}.mat"
    for name in (
        "als_measured_GoldenBPMResp",
        "als_model_GoldenBPMResp",
        "nsls2_model_GoldenBPMResp_v73",
    )
)

pytestmark = pytest.mark.skipif(
    not MEASURED.exists(), reason=f"the facilities' .mat files are not in {DATA}"
)


@pytest.mark.parametrize(
    ("path", "x", "y"),
    [
        (MEASURED, (122, 95), (122, 73)),
        (MODEL, (122, 97), (122, 73)),
        (NSLS2, (180, 180), (180, 180)),
    ],
)
def test_shapes_and_units(path, x, y):
    matrix = read_matrix(path)
    assert (matrix.in_plane("x").response.shape, matrix.in_plane("y").response.shape) == (x, y)
    assert matrix.unit == "mm/A"
    assert len(matrix.correctors.device_list) == x[1] + y[1]


def test_blocks_are_where_scipy_finds_them():
    rmat = scipy.io.loadmat(MEASURED)["Rmat"]
    blocks = [[rmat[i, j]["Data"] for j in (0, 1)] for i in (0, 1)]
    assert_array_equal(read_matrix(MEASURED).response, np.block(blocks))


def test_v73_planes_are_in_order():
    matrix = read_matrix(NSLS2)
    assert matrix.bpms.planes == matrix.correctors.planes == ("x",) * 180 + ("y",) * 180
    assert matrix.bpms.device_list[:2] == ((30, 1), (30, 2))
    assert rms(matrix.response[:180, 180:]) < 1e-3 * rms(matrix.response[:180, :180])


def test_the_model_is_matched_to_the_measurement_by_device_list():
    measured = read_matrix(MEASURED, plane="x")
    model, notes = load_reference(MODEL, measured.bpms, measured.correctors)
    by_position = read_matrix(MODEL, plane="x").response[:, :95]
    assert rms(model - measured.response) < 0.2 * rms(model) < rms(by_position - measured.response)
    assert len(notes) == 1
    assert "extra correctors (2)" in notes[0]


def test_correctors_that_were_not_measured_are_reported():
    model = read_matrix(MODEL, plane="x")
    response, notes = load_reference(MEASURED, model.bpms, model.correctors)
    assert np.count_nonzero(~response.any(axis=0)) == 2
    assert "missing correctors (2)" in notes[0]


def test_units_are_converted_or_refused():
    def load(unit):
        bpms, correctors = Devices(122, units=("um",) * 122), Devices(73, units=(unit,) * 73)
        return load_reference(MODEL, bpms, correctors, plane="y")[0]

    assert_allclose(load("A"), 1000 * read_matrix(MODEL, plane="y").response)
    with pytest.raises(InputError, match="calibration"):
        load("mrad")
