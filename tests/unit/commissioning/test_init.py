"""`liveorm init`."""

import re

import pytest
from typer.testing import CliRunner

from liveorm.cli import app
from liveorm.config import load_config
from liveorm.errors import InputError


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, ["init", *words], catch_exceptions=False)


def test_the_file_is_valid_as_written_and_writes_to_nothing(init, tmp_path):
    assert init().exit_code == 0
    assert load_config(tmp_path / "liveorm.toml").dither is None


def test_every_commented_key_is_valid_too(init, tmp_path):
    init()
    path = tmp_path / "liveorm.toml"
    path.write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", path.read_text()))
    (tmp_path / "trims.txt").write_text("A\nB\n")
    config = load_config(path)
    assert config.dithered_groups[0].offset_pvs == ["A", "B"]
    assert config.reference is not None
    assert config.timing.gate is not None


def test_lists_are_found_from_a_file_in_another_folder(init, tmp_path):
    (tmp_path / 'odd "name".txt').write_text("SR:C01{BPM:1}\n")
    (tmp_path / "x").mkdir()
    (tmp_path / "x/c.txt").write_text("C1\nC2\n")
    init("x/a.toml", "--bpms", 'odd "name".txt', "--correctors", "x/c.txt", "--prefix", "SR{ORM}")
    config = load_config(tmp_path / "x/a.toml")
    assert (config.prefix, config.bpms[0].pvs) == ("SR{ORM}", ["SR:C01{BPM:1}"])
    assert 'file = "c.txt"' in (tmp_path / "x/a.toml").read_text()


def test_a_file_is_replaced_only_by_force(init, tmp_path):
    (path := tmp_path / "liveorm.toml").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        init()
    assert path.read_text() == "mine"
    init("--force")
    assert "[timing]" in path.read_text()
