import itertools
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from liveorm import cli
from liveorm.errors import InputError
from liveorm.pvs import ALL_PVS
from liveorm.site.screens import DITHER_SCREEN, OVERVIEW_SCREEN, screens, write_screens
from liveorm_sim import cli as simulator_cli
from liveorm_sim import pvs as simulator
from liveorm_sim.panel import PANEL_SCREEN, all_screens
from tests.support import phoebus

SAVED_BY_PHOEBUS = Path(__file__).parents[4] / "shared/data/phoebus-widget-properties.bob"

TEXTS = all_screens()
DISPLAYS = {name: ElementTree.fromstring(text) for name, text in TEXTS.items()}
each_screen = pytest.mark.parametrize("name", DISPLAYS)


def channels(name):
    return {use.channel for widget in DISPLAYS[name].iter("widget") for use in phoebus.uses(widget)}


@each_screen
def test_phoebus_knows_every_property(name):
    for widget in (DISPLAYS[name], *DISPLAYS[name].iter("widget")):
        assert phoebus.unknown_properties(widget) == [], widget.findtext("name")


def test_a_misspelt_property_is_found_at_any_depth():
    widget = ElementTree.fromstring(
        """<widget type="xyplot" version="3.0.0"><legend/>
        <traces><trace><y_pv/><error_pv/></trace></traces>
        <rules><rule prop_id="x_axis.max"/></rules>
        <actions><action type="write_pv"><pv/></action></actions></widget>"""
    )
    expected = ["legend", "traces/trace/error_pv", "x_axis.max", "pv"]
    assert phoebus.unknown_properties(widget) == expected


@pytest.mark.skipif(not SAVED_BY_PHOEBUS.exists(), reason="needs a display saved by Phoebus")
def test_the_list_of_properties_agrees_with_what_phoebus_saves():
    saved = ElementTree.parse(SAVED_BY_PHOEBUS).getroot()
    kinds = {kind for kind, _ in phoebus.PROPERTIES}
    widgets = [saved, *(each for each in saved.iter("widget") if each.get("type") in kinds)]
    assert len(widgets) > 8
    for widget in widgets:
        assert phoebus.unknown_properties(widget) == []
        known = phoebus.PROPERTIES[phoebus.kind_of(widget)]
        assert [path for path in known if widget.find(path) is None] == []


@each_screen
def test_a_screen_needs_no_script_and_no_macro_but_its_prefix(name):
    macros = {"P", "IOC"} if name == PANEL_SCREEN else {"P"}
    assert set(re.findall(r"\$\((\w+)", TEXTS[name])) == macros
    assert all(re.fullmatch(r"\$\(\w+\)[A-Z_:]+", channel) for channel in channels(name))
    assert DISPLAYS[name].find(".//script") is None


@each_screen
def test_links_lead_to_screens(name):
    files = [file.text for file in DISPLAYS[name].findall(".//action/file")]
    assert files
    assert set(files) <= set(DISPLAYS) - {name, PANEL_SCREEN}


@each_screen
def test_widgets_with_pvs_lie_on_the_page_and_apart(name):
    def corners(widget):
        x, y, width, height = (
            int(widget.findtext(key, 0)) for key in ("x", "y", "width", "height")
        )
        return x, y, x + width, y + height

    *_, page_right, page_bottom = corners(DISPLAYS[name])
    boxes = [corners(widget) for widget in DISPLAYS[name].iter("widget") if phoebus.uses(widget)]
    for left, top, right, bottom in boxes:
        assert 0 <= left < right <= page_right
        assert 0 <= top <= bottom - 20 <= page_bottom - 20
    for a, b in itertools.combinations(boxes, 2):
        assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1], (a, b)


def test_every_control_and_alarm_is_on_a_screen():
    shown = set().union(*(channels(name) for name in screens("X:")))
    needed = {f"$(P){pv.name}" for pv in ALL_PVS.values() if pv.writable or pv.alarm}
    assert needed - shown == set()
    knobs = {f"$(P){pv.name}" for pv in (*simulator.KNOBS, *simulator.FEEDBACK) if pv.writable}
    assert knobs - channels(PANEL_SCREEN) == set()


def test_enabling_dither_asks_first_and_stopping_it_does_not():
    writers = {
        (name, widget.findtext(".//action/value"), widget.findtext("show_confirm_dialog"))
        for name, display in DISPLAYS.items()
        for widget in display.iter("widget")
        if any(use.writes and use.channel.endswith("DITHER:ENABLE") for use in phoebus.uses(widget))
    }
    assert writers == {
        (DITHER_SCREEN, "1", "true"),
        (DITHER_SCREEN, "0", "false"),
        (OVERVIEW_SCREEN, "0", "false"),
    }


def test_the_difference_is_white_at_zero_and_follows_the_ring():
    image = DISPLAYS[OVERVIEW_SCREEN].find("widget[@type='image']")
    rules = {
        rule.get("prop_id"): (rule.findtext("exp/expression"), rule.findtext("pv_name"))
        for rule in image.iter("rule")
    }
    assert rules == {
        "data_width": ("pvInt0", "$(P)NCOR"),
        "data_height": ("pvInt0", "$(P)NBPM"),
        "minimum": ("-pv0", "$(P)BHAT:DIFF:RANGE"),
        "maximum": ("pv0", "$(P)BHAT:DIFF:RANGE"),
    }
    assert image.findtext("autoscale") == "false"
    middle = image.find("color_map/section[@value='128']")
    assert [middle.get(colour) for colour in ("red", "green", "blue")] == ["255"] * 3


def test_the_prefix_is_only_a_fallback_and_stays_text(tmp_path):
    result = CliRunner().invoke(cli.app, ["screens", str(tmp_path / "a/b"), "--prefix", "SR{<&>}"])
    assert result.exit_code == 0
    paths = result.output.splitlines()
    assert len(paths) == 3
    for path in paths:
        assert ElementTree.parse(path).findtext("macros/P") == "$(P=SR{<&>})"


def test_both_commands_write_the_screens_of_the_demo(tmp_path):
    for app in (simulator_cli.app, cli.app):
        assert CliRunner().invoke(app, ["screens", str(tmp_path)]).exit_code == 0
    assert {path.name: path.read_text("utf-8") for path in tmp_path.iterdir()} == TEXTS


@pytest.mark.parametrize("prefix", ["SR ORM", "$(Q)", "SR)", "SR\n", "µ:"])
def test_a_prefix_that_would_break_the_macro_is_refused(prefix):
    with pytest.raises(InputError, match="expected a prefix"):
        screens(prefix)


def test_an_edited_screen_is_kept_unless_forced(tmp_path):
    edited = tmp_path / DITHER_SCREEN
    edited.write_text("mine")
    with pytest.raises(InputError, match=f"{DITHER_SCREEN} exists and differs; --force"):
        write_screens(tmp_path, TEXTS)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    write_screens(tmp_path, TEXTS, force=True)
    assert edited.read_text("utf-8") == TEXTS[DITHER_SCREEN]
