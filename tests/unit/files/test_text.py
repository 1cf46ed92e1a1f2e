import pytest

from liveorm.errors import InputError
from liveorm.files.atomic import write_atomically
from liveorm.files.text import read_names, read_text
from tests.support.matrices import disk_full_beyond

NAMES = ["SR:C01-BI{BPM:1}X", "SR:BPM#2"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (path := tmp_path / "a.txt").write_bytes(f'unit = "µm"{end}b{end}'.encode(encoding))
    assert read_text(path) == 'unit = "µm"\nb\n'


@pytest.mark.parametrize(
    "text",
    [
        "{0}\n{1}",
        "\n  {0}  \n\n\t{1}\n\n",
        "# our BPMs\n{0}  # by the door\n{1}\n",
        "PV\n{0}\n{1}\n",
        "Horizontal BPMs of the ring:\n\nPV name\n{0}\n{1}\n",
        '"{0}",\n"{1}",\n',
        "{0};;\n{1};;\n;;\n",
    ],
)
def test_lists_as_people_write_them(tmp_path, text):
    (path := tmp_path / "pvs.txt").write_text(text.format(*NAMES))
    assert read_names(path, pvs=True) == NAMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"SR:A SR:B\nSR:C\n", "line 1: expected one PV name"),
        (b"SR:A\nSR:B,SR:C\n", "line 2: expected one PV name"),
        (b"SR:A\n\nSR:B is broken\n", "line 3: expected one PV name"),
        (b"SR:A\nSR:B\nSR:A\n", "line 3: SR:A is already on line 1"),
        (b"# nothing\n", "there are none"),
        (b"\x93NUMPY\x01\x00v\x00", "binary"),
    ],
)
def test_lists_that_cannot_be_used(tmp_path, content, message):
    (path := tmp_path / "pvs.txt").write_bytes(content)
    with pytest.raises(InputError, match=f"pvs.txt.*{message}"):
        read_names(path, pvs=True)


def test_device_names_may_have_spaces(tmp_path):
    (path := tmp_path / "names.txt").write_text("BPM 1\nBPM 2\nlast\n")
    assert read_names(path, pvs=False) == ["BPM 1", "BPM 2", "last"]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    write_atomically(path := tmp_path / "file", b"old")
    with disk_full_beyond(100), pytest.raises(OSError) as caught:
        write_atomically(path, bytes(1000))
    assert caught.value.filename == str(path)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"old")]
