"""Our exports in the loaders of the programs that they are for, and their files in ours."""

import numpy as np
import pysdds
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from liveorm.files.formats import read_matrix, write_matrix
from tests.support.matrices import two_planes

pytestmark = pytest.mark.filterwarnings("ignore")  # Their imports warn.

MATRIX = two_planes(rf=True)
MAGNETS, RF = MATRIX.response[:, :4], MATRIX.response[:, 4] / 1000


def test_pyaml_opens_our_export(tmp_path):
    from pyaml.tuning_tools.orbit_response_matrix_data import OrbitResponseMatrixData

    write_matrix(tmp_path / "orm.json", MATRIX)
    theirs = OrbitResponseMatrixData.load(str(tmp_path / "orm.json"))
    assert_allclose(theirs.matrix, MAGNETS, rtol=1e-15)
    assert_allclose(theirs.rf_response, RF, rtol=1e-15)
    assert theirs.observable_names == ["B1", "B2", "B3"] * 2
    assert theirs.variable_names == ["H1", "H2", "V1", "V2"]
    assert (theirs.observable_planes, theirs.variable_planes) == (list("HHHVVV"), list("HHVV"))


def test_pysc_opens_our_export(tmp_path):
    from pySC.apps.response_matrix import ResponseMatrix

    write_matrix(tmp_path / "orm.pysc.json", MATRIX)
    theirs = ResponseMatrix.from_json(str(tmp_path / "orm.pysc.json"))
    assert_allclose(theirs.matrix, MAGNETS, rtol=1e-15)
    assert_allclose(theirs.matrix_v, MAGNETS[3:, 2:], rtol=1e-15)
    assert_allclose(theirs.rf_response, RF, rtol=1e-15)
    assert theirs.input_names == ["H1", "H2", "V1", "V2"]


def test_we_open_what_pysc_saves(tmp_path):
    from pySC.apps.response_matrix import ResponseMatrix

    ResponseMatrix(matrix=MAGNETS).to_json(str(tmp_path / "orm.json"))
    assert_array_equal(read_matrix(tmp_path / "orm.json").response, MAGNETS)
    assert_array_equal(read_matrix(tmp_path / "orm.json", plane="y").response, MAGNETS[3:, 2:])


def test_pysdds_opens_our_export(tmp_path):
    write_matrix(tmp_path / "orm.sdds", MATRIX)
    theirs = pysdds.read(str(tmp_path / "orm.sdds"))
    assert theirs.column_names == ["BPMName", "s", "H1", "H2", "V1", "V2", "RF"]
    assert_array_equal(theirs.columns_to_df().iloc[:, 2:].to_numpy(), MATRIX.response)
    assert list(theirs.col("BPMName").data[0]) == ["B1", "B2", "B3"] * 2
    assert [theirs.col(name).nm["units"] for name in ("H1", "RF")] == ["mm/mrad", "mm/Hz"]
    assert_array_equal(theirs.array("Sigma").data[0], MATRIX.sigma)


def test_an_export_that_sdds_tools_have_cut_is_read_by_its_columns(tmp_path):
    write_matrix(tmp_path / "orm.sdds", MATRIX)
    theirs = pysdds.read(str(tmp_path / "orm.sdds"))
    del theirs.columns[2]
    theirs.n_columns -= 1
    pysdds.write(theirs, str(tmp_path / "cut.sdds"))
    ours = read_matrix(tmp_path / "cut.sdds")
    assert ours.correctors.names == ("H2", "V1", "V2", "RF")
    assert_array_equal(ours.response, MATRIX.response[:, 1:])


def test_numpy_opens_our_text(tmp_path):
    write_matrix(tmp_path / "orm.txt", MATRIX)
    assert_array_equal(np.loadtxt(tmp_path / "orm.txt"), MATRIX.response)
