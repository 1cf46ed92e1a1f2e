import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from liveorm.errors import InputError
from liveorm.files.formats import read_matrix, write_matrix
from tests.support.matrices import two_planes

VALUES = [[1.5, -2.25, 3], [4000.5, 5e-3, -6]]


def read(folder, text):
    (folder / "m.csv").write_text(text)
    return read_matrix(folder / "m.csv")


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2.25,3\n4000.5,5e-3,-6",
        "  1.5   -2.25 \t 3\n4000.5 5.0D-03 -6\n",
        "1.5\t-2.25\t3\t\n4000.5\t0.005\t-6\t\n",
        "1,5;-2,25;3\n4000,5;5,0E-03;-6\n",
        "1,5 -2,25 3\n4000,5 0,005 -6\n",
        '"1,5","-2,25",3\n"4.000,5","0,005",-6\n',
        '1.5, −2.25, +3\n"4,000.5", .005, −6\n',
        "sep=;\n1.5;-2.25;3\n4000.5;0.005;-6\n",
        "# measured 2026\n\n1.5,-2.25,3  # first\n\n% second\n4000.5,0.005,-6\n",
        "Response of 3 March 2026,,\n,,\n1.5,-2.25,3\n4000.5,0.005,-6\n,,\n",
        "Orbit response 2026\n1.5 -2.25 3\n4000.5 0.005 -6\n",
        "Orbit response matrix\n1.5 -2.25 3\n4000.5 0.005 -6\n",
        ",1.5,-2.25,3\n,4000.5,0.005,-6\n",
        ",0,1,2\n0,1.5,-2.25,3.0\n1,4000.5,0.005,-6.0\n",
        "0,1,2\n1.5,-2.25,3.0\n4000.5,0.005,-6.0\n",
    ],
)
def test_numbers_as_people_save_them(tmp_path, text):
    matrix = read(tmp_path, text)
    assert_array_equal(matrix.response, VALUES)
    assert (matrix.bpms.names, matrix.correctors.names) == (None, None)


@pytest.mark.parametrize(
    "text",
    [
        "BPM,H1,H2,H3\nB1,1.5,-2.25,3\nB2,4000.5,0.005,-6\n",
        "A title\n;H1;H2;H3\nB1;1,5;-2,25;3\nB2;4000,5;0,005;-6\n",
        "   H1 H2 H3\nB1 1.5 -2.25 3\nB2 4000.5 0.005 -6\n",
        ",,H1,H2,H3\n,B1,1.5,-2.25,3\n,B2,4000.5,0.005,-6\n",
    ],
)
def test_names_beside_the_numbers(tmp_path, text):
    matrix = read(tmp_path, text)
    assert_array_equal(matrix.response, VALUES)
    assert (matrix.bpms.names, matrix.correctors.names) == (("B1", "B2"), ("H1", "H2", "H3"))


@pytest.mark.parametrize(
    "text",
    [
        "# unit: µm/A\n1.5,2\n",
        "Response matrix [μm/Ampere]\n1.5,2\n",
        "BPM,H1,H2\n-,um/A,um/A\nB1,1.5,2\n",
        "BPM,H1,H2\n,A,A\nB1 (um),1.5,2\n",
        "um/A,H1,H2\nB1,1.5,2\n",
        "BPM,H1 (A),H2 (A)\nB1 [µm],1.5,2\n",
    ],
)
def test_a_stated_unit(tmp_path, text):
    assert read(tmp_path, text).unit == "um/A"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,3\n4,5\n", "line 2: expected 3 cells as in line 1, not 2"),
        ("1.5,2\n4,5,6\n7,8,9\n", "line 2: expected 2 cells as in line 1, not 3"),
        ("1.5,,3\n4,5,6\n", "line 1: cell 2 is empty"),
        ("1.5,2,3\n,5,6\n", "line 2: cell 1 is empty"),
        ("1.5,2x,3\n4,5,6\n", "line 1: expected a number, not '2x'"),
        ("1.5x,2,3\n4,5,6\n", "line 1: expected a number, not '1.5x'"),
        ("1.5,2\n\n3,#DIV/0!\n", "line 3: expected a number, not '#DIV/0!'"),
        ("1,5;2\n1.234;4\n", "line 2: 1.234 has a decimal point, but line 1 has a decimal comma"),
        ("1,234\t2\n3\t4,567\n", "line 1: the comma in 1,234 may mark decimals or thousands"),
        ("# mm/A\n# m/rad\n1,2\n", "mm/A in line 1 and m/rad in line 2"),
        ("#DIV/0!,2.5\n3.5,4\n", "line 1: expected a number, not '#DIV/0!'"),
        ("BPM,H1,H2\nB1,1.5,\nB2,2.5,\n", "line 2: expected 3 cells as in the header, not 2"),
        ("BPM,H1\nB1,1.5\nB2,2\nTotal,3.5\n", "line 4: expected a BPM, not Total"),
        ("just words\n", "line 1: expected a matrix of numbers"),
    ],
)
def test_what_cannot_be_read_names_the_line(tmp_path, text, message):
    with pytest.raises(InputError, match=f"m.csv.*{message}"):
        read(tmp_path, text)


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(-1e9, 1e9)),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
)
def test_any_numbers_in_any_dialect(tmp_path_factory, values, dialect):
    separator, mark = dialect
    lines = (separator.join(f"{value:.17e}".replace(".", mark) for value in row) for row in values)
    assert_array_equal(read(tmp_path_factory.getbasetemp(), "\n".join(lines)).response, values)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ("=1+1", "@SUM(A1)", "-x,=2", "007", "1-2", 'a "b" #c')
    matrix = two_planes()
    write_matrix(tmp_path / "m.csv", replace(matrix, bpms=replace(matrix.bpms, names=names)))
    rows = list(csv.reader((tmp_path / "m.csv").read_text().splitlines()))
    assert [row[0][0] for row in rows if not row[0].startswith("#")] == list("B'''''a")
    assert not any(cell.startswith(("=", "@", "+")) for row in rows for cell in row)
    assert read_matrix(tmp_path / "m.csv").bpms.names == names


def test_an_export_survives_a_german_spreadsheet(tmp_path):
    write_matrix(tmp_path / "m.csv", matrix := two_planes())
    text = (tmp_path / "m.csv").read_text().replace(",", ";").replace(".", ",")
    back = read(tmp_path, text.replace("\n", ";;;\n"))
    assert_array_equal(np.array([back.response, back.sigma]), [matrix.response, matrix.sigma])
    assert back.bpms == matrix.bpms


def test_rows_that_were_sorted_do_not_get_other_rows_facts(tmp_path):
    write_matrix(tmp_path / "m.csv", two_planes())
    with pytest.raises(InputError, match="names differ"):
        read(tmp_path, (tmp_path / "m.csv").read_text().replace("\nB1,", "\nB2,", 1))
