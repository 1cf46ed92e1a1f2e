import json
import re
from urllib.parse import parse_qs, urlsplit
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from liveorm import cli
from liveorm.errors import InputError
from liveorm.pvs import ALL_PVS
from liveorm.pvs.spec import Severity
from liveorm.site.screens import screens

PREFIX = "SR{ORM:<&>}"
CONFIG = f"""
prefix = "{PREFIX}"
state_dir = "state"
bpms = [{{ pvs = ["X"], unit = "mm" }}]
correctors = [{{ pvs = ["C"], unit = "A" }}]
timing = {{ period = 1.0, settle = 0.1 }}
"""
FEEDBACK = 'feedback = { pv = "K" }'


@pytest.fixture
def run(tmp_path):
    def run(command, *options, extra=FEEDBACK):
        config = tmp_path / "liveorm.toml"
        config.write_text(CONFIG + extra)
        result = CliRunner().invoke(
            cli.app, [command, str(config), *options], catch_exceptions=False
        )
        assert result.exit_code == 0
        return result.stdout

    return run


def test_each_alarm_has_its_guidance(run):
    tree = ElementTree.fromstring(run("alarms", "--name", 'Ring "A"'))
    assert (tree.tag, tree.get("name")) == ("config", 'Ring "A"')
    entries = {pv.get("name"): pv for pv in tree.findall("component/component/pv")}
    assert set(entries) == {PREFIX + pv.name for pv in ALL_PVS.values() if pv.alarm}
    for name, entry in entries.items():
        alarm = ALL_PVS[name.removeprefix(PREFIX)].alarm
        details = [each.text for each in entry.findall("guidance/details")]
        assert details == [alarm.meaning, alarm.action]
        assert int(entry.findtext("delay")) == alarm.delay
    leftover = entries[PREFIX + "DITHER:LEFTOVER"]
    assert [leftover.findtext(key) for key in ("enabled", "latching")] == ["true", "true"]
    assert tree.find(".//display") is None


@pytest.mark.parametrize(("folder", "scheme"), [("/opi", "file"), ("https://host/opi/", "https")])
def test_each_alarm_links_to_a_screen_that_shows_it(run, folder, scheme):
    tree = ElementTree.fromstring(run("alarms", "--screens", folder))
    texts = screens("X:")
    for entry in tree.iter("pv"):
        link = urlsplit(entry.findtext("display/details"))
        assert (link.scheme, parse_qs(link.query)) == (scheme, {"P": [PREFIX]})
        channel = entry.get("name").replace(PREFIX, "$(P)")
        assert f"<pv_name>{channel}</pv_name>" in texts[link.path.removeprefix("/opi/")]


@pytest.mark.parametrize("option", ["--name", "--screens"])
@pytest.mark.parametrize("text", ["", "a\x01"])
def test_what_xml_cannot_hold_is_refused(run, option, text):
    with pytest.raises(InputError, match="printable"):
        run("alarms", option, text)


def test_guidance_names_only_pvs_that_exist():
    other_words = {"IOC", "BPM", "PV", "LOCO", *Severity.__members__}
    for pv in ALL_PVS.values():
        if pv.alarm:
            words = re.findall(r"\b[A-Z][A-Z_:]*[A-Z]\b", f"{pv.alarm.meaning} {pv.alarm.action}")
            assert set(words) - other_words <= set(ALL_PVS), pv.name


@pytest.mark.parametrize("command", ["alarms", "archive"])
def test_what_would_be_invalid_for_good_is_left_out(run, command):
    assert "LOOP:RADIUS" in run(command)
    assert "LOOP:RADIUS" not in run(command, extra="")


def test_the_archive_misses_no_state_and_takes_no_matrix(run):
    requests = {each.pop("pv").removeprefix(PREFIX): each for each in json.loads(run("archive"))}
    assert requests["TRUST"] == {"samplingperiod": "1", "samplingmethod": "MONITOR"}
    assert requests["BPM:GAIN"] == {"samplingperiod": "600", "samplingmethod": "SCAN"}
    assert {pv.name for pv in ALL_PVS.values() if pv.alarm} <= set(requests)
    assert all(ALL_PVS[name].size != "<matrix>" for name in requests)
