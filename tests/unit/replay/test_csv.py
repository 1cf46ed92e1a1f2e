"""Recordings as an archiver exports them."""

from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.recordings import Selection, open_recording
from liveorm.files.recordings.times import Clock
from tests.support.matrices import DATE

LISTED = Selection(bpms=["B*"], correctors=["H*"])
NAN = np.nan


def read(folder, text, selection=LISTED):
    """The recording, and its frames as rows of time, orbit and correctors."""
    (folder / "data.csv").write_text(text)
    recording = open_recording(folder / "data.csv", selection)
    blocks = [frames for stretch in recording.stretches(False) for frames, _ in stretch.blocks]
    rows = np.vstack([np.column_stack([f.time, f.orbit, f.correctors]) for f in blocks])
    return recording, rows, blocks[0]


@pytest.mark.parametrize(
    "text",
    [
        "time,B1,B2,H1\n1772366400,1.5,2,3\n1772366400.5,4,5,6.25\n",
        "H1,B1,Timestamp,B2,\n3,1.5,1772366400000,2,\n6.25,4,1772366400500,5,\n",
        "Shift of 1 March\n\nZeit;B1;B2;H1\n01.03.2026 12:00:00;1,5;2;3\n"
        "01.03.2026 12:00:00,5;4;5;6,25\n;;;\n",
        "# Created by an archiver, as a table\n# Time\tB1 Value\tB2 Value\tH1 Value\n"
        "2026-03-01 12:00:00.0\t1.5\t2\t3\n# a remark\n2026-03-01 12:00:00.5\t4\t5\t6.25\n",
        "Date,Time,B1,B2,H1\n2026-03-01,12:00:00,1.5,2,3\n2026-03-01,12:00:00.5,4,5,6.25\n",
        "time B1 B2 H1\n2026-03-01 12:00:00 1.5 2 3\n2026-03-01 12:00:00.5 4 5 6.25\n",
        ",B1,B2,H1\n2026-03-01T13:00:00+01:00,1.5,2,3\n2026-03-01T12:00:00.5Z,4,5,6.25\n",
        "t,B1,B2,H1,SEVR\n1772366400,1.5,2,3,OK\nt,B1,B2,H1,SEVR\n1772366400.5,4,5,6.25,OK\n17723",
    ],
)
def test_layouts(tmp_path, text):
    recording, rows, _ = read(tmp_path, text)
    assert_array_equal(rows, [[DATE, 1.5, 2, 3], [DATE + 0.5, 4, 5, 6.25]])
    assert recording.bpms.names == ("B1", "B2")


@pytest.mark.parametrize("header", ["t,B1 [µm],B2 (μm),H1 [A]", "t,B1,B2,H1\ns,um,µm,Ampere"])
def test_units_in_the_header(tmp_path, header):
    recording, rows, _ = read(tmp_path, f"{header}\n0,1,2,3\n")
    assert (recording.bpms.units, recording.correctors.units, len(rows)) == (
        ("um", "um"),
        ("A",),
        1,
    )


def test_empty_cells_hold_their_value_and_nan_does_not(tmp_path):
    _, rows, _ = read(tmp_path, "t,B1,B2,H1\n0,1,2,\n1,3,,7\n2,4,#N/A,\n3,5,,8\n4,6,9,\n")
    expected = [[0, 1, 2, NAN], [1, 3, 2, 7], [2, 4, NAN, 7], [3, 5, NAN, 8], [4, 6, 9, 8]]
    assert_array_equal(rows, expected)


@pytest.mark.parametrize("filled", [False, True])
@pytest.mark.parametrize("tick", [0.01, 0])
def test_a_row_for_each_update_gives_whole_frames(tmp_path, filled, tick):
    """The corrector moves, and only then do the BPMs answer, one by one."""
    lines, held = ["t,B1,B2,H1"], ["", "", ""]
    for step in range(8):
        for k, (column, value) in enumerate([(2, step), (0, 10 * step), (1, 20 * step)]):
            held = held if filled else ["", "", ""]
            held[column] = str(value)
            lines.append(",".join([str((step if tick else step // 4) + tick * k), *held]))
    _, rows, _ = read(tmp_path, "\n".join(lines))
    assert_array_equal(rows[:, 1:], np.outer(range(8), [10, 20, 1]))


def test_unsettled_and_gated_frames_make_no_pair(tmp_path):
    text = "t,B1,H1,I\n0,1,0,5\n0.99,,1,\n1,2,,\n2,3,,\n3,4,,0\n4,5,,5\n5,6,,\n"
    selection = Selection(["B1"], ["H1"], gate=("I", lambda current: current > 1), settle=0.1)
    _, rows, frames = read(tmp_path, text, selection)
    assert (rows[:, 0].tolist(), frames.follows.tolist()) == ([0, 2, 4, 5], [1, 0, 0, 1])


def test_trims_add_and_dither_does_not(tmp_path):
    text = "t,B1,H1 [A],H2 [A],H2:T [mA]\n0,1,5,6,250\n"
    for offsets, total in (({"trims": ["", "H2:T"]}, 6.25), ({"dither": ["", "H2:T"]}, 6)):
        _, _, frames = read(tmp_path, text, Selection(["B1"], ["H*"], **offsets))
        assert (frames.correctors.tolist(), frames.dither.tolist()) == ([[5, total]], [[0, 0.25]])


@pytest.mark.parametrize("header", ["t,H1,B2,DCCT,B1", "t,R:H1:SP,R:B2:X,R:DCCT,R:B1:X"])
def test_columns_by_the_references_names(tmp_path, header):
    reference = Devices(2, ("B1", "B2")), Devices(1, ("H1",))
    recording, rows, _ = read(tmp_path, f"{header}\n0,1,2,3,4\n", Selection(reference=reference))
    assert_array_equal(rows, [[0, 4, 2, 1]])
    assert "DCCT" in recording.notes[0]


def test_columns_by_their_look_are_told(tmp_path):
    selection = Selection(reference=(Devices(2), Devices(1)))
    recording, rows, _ = read(tmp_path, "t,PS7,BPM1,BPM2\n0,1,2,3\n", selection)
    assert_array_equal(rows, [[0, 2, 3, 1]])
    assert recording.notes[1] == "taken as correctors, in this order: PS7"
    with pytest.raises(InputError, match=r"line 1: cannot tell.*--bpms"):
        read(tmp_path, "t,a,b,c\n0,1,2,3\n", selection)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,B1,H1\n0,1,2\n1,x,2\n", "line 3: expected a number, not 'x'"),
        ("t,B1,H1\n0,1,2\n1,2\n2,3,4\n", "line 3: expected 3 cells, not 2"),
        ("t,B1,H1\n0,1,2\n1,2,5,3\n", "line 3: expected 3 cells as in the header, not 4"),
        ("t,B1,H1\n5,1,2\n4,1,2\n", "line 3: 4 is earlier than 5"),
        ("t,B1,H1\n0,1,2\nTotal,1,2\n", "line 3: expected a time"),
        ("t,B1,H1\n0,1,2\n,1,2\n", "line 3: expected a time"),
        ("t,B1,B1,H1\n0,1,2,3\n", "line 1: the column B1 stands"),
        ("t,X1,H1\n0,1,2\n", r"line 1: no column is B\*"),
        ("0,1,2\n1,2,3\n", "line 1: expected a header"),
    ],
)
def test_what_cannot_be_read_names_the_line(tmp_path, text, message):
    with pytest.raises(InputError, match=f"data.csv, {message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "cell",
    [
        "2026/03/14 15:30:00.250000000",
        "14/03/2026 15:30:00.25",
        "03/14/2026 3:30:00.25 PM",
        "14.3.26 15:30:00,25",
        "14-Mar-2026 15:30:00.25",
        "Mar 14, 2026 16:30:00.25 +01:00",
        "Sat Mar 14 15:30:00.25 UTC 2026",
        "1773502200250000000",
    ],
)
def test_date_spellings(cell):
    expected = datetime(2026, 3, 14, 15, 30, 0, 250_000, UTC).timestamp()
    assert Clock().read(cell) == pytest.approx(expected, abs=1e-5)


def test_day_or_month_first(tmp_path):
    text = "t,B1,H1\n12/03/2026 23:59:59,1,2\n"
    recording, _, _ = read(tmp_path, text)
    assert "line 2: 12/03/2026 23:59:59 is read with the month first" in recording.notes[0]
    recording, rows, _ = read(tmp_path, text + "13/03/2026 00:00:00,2,3\n")
    assert (rows[-1, 0], recording.notes) == (DATE + 11.5 * 86400, [])
    _, rows, _ = read(tmp_path, text, Selection(["B1"], ["H1"], day_first=True))
    assert rows[0, 0] == DATE + 11.5 * 86400 - 1


def test_the_end_of_summer_time():
    clock = Clock()
    times = [clock.read(f"2026-10-25 {time}") for time in ("02:59:59", "02:00:00", "02:00:01")]
    assert_allclose(np.diff(times), 1)


def test_rows_are_read_only_as_they_are_needed(tmp_path):
    rows = "".join(f"{t},{t},{t}\n" for t in range(9000))
    (tmp_path / "data.csv").write_text(f"t,B1,H1\n{rows}not a row\n1,2,3\n")
    (stretch,) = open_recording(tmp_path / "data.csv", LISTED).stretches(False)
    assert 0 < next(stretch.blocks)[1] < 0.6
    with pytest.raises(InputError, match="line 9002"):
        list(stretch.blocks)
