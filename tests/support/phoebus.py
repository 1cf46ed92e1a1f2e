"""What Phoebus 5.0.5 knows, which is needed since it passes over a misspelt property in silence."""

from typing import NamedTuple

_ANY = "name class x y width height actions rules scripts"
_WIDGET = f"{_ANY} visible tooltip"
_PV = f"{_WIDGET} pv_name border_alarm_sensitive"
_INK = "font foreground_color background_color horizontal_alignment vertical_alignment"
_NUMBER = "format precision show_units"
_BORDER = "border_width border_color"
_CONFIRM = "enabled show_confirm_dialog confirm_message password"
_PLOT = "foreground_color background_color show_toolbar"
_CHART = f"{_WIDGET} {_PLOT} title title_font show_legend"
_RANGE = "visible title minimum maximum"
_AXIS = f"{_RANGE} autoscale log_scale show_grid"
_FONTS = "title_font scale_font"
_TRACE = "name y_pv axis trace_type color line_width point_type point_size visible"


def _under(path, names):
    return " ".join(f"{path}/{name}" for name in names.split())


_WIDGETS = {
    ("display", "2.0.0"): f"""{_ANY} macros background_color grid_visible grid_color
        grid_step_x grid_step_y""",
    ("label", "2.0.0"): f"""{_WIDGET} {_INK} {_BORDER} macros text transparent rotation_step
        auto_size wrap_words""",
    ("rectangle", "2.0.0"): f"""{_WIDGET} macros line_width line_color line_style
        background_color transparent corner_width corner_height""",
    ("textupdate", "2.0.0"): f"""{_PV} {_INK} {_NUMBER} {_BORDER} transparent wrap_words
        rotation_step interactive""",
    ("textentry", "3.0.0"): f"{_PV} {_INK} {_NUMBER} {_BORDER} wrap_words multi_line enabled",
    ("spinner", "2.0.0"): f"""{_PV} {_INK} {_NUMBER} buttons_on_left minimum maximum
        limits_from_pv increment enabled""",
    ("choice", "2.0.0"): f"{_PV} {_INK} {_CONFIRM} selected_color horizontal items items_from_pv",
    ("action_button", "3.0.0"): f"{_PV} {_INK} {_CONFIRM} text transparent rotation_step",
    ("image", "2.0.0"): f"""{_PV} {_PLOT} color_map limits_from_pv data_width data_height
        interpolation color_mode unsigned autoscale log_scale minimum maximum cursor_info_pv x_pv
        y_pv cursor_crosshair rois {_under("color_bar", "visible bar_size scale_font")}
        {_under("x_axis", f"{_RANGE} {_FONTS}")} {_under("y_axis", f"{_RANGE} {_FONTS}")}""",
    ("xyplot", "3.0.0"): f"""{_CHART} marker {_under("x_axis", f"{_AXIS} {_FONTS}")}
        {_under("y_axes/y_axis", f"{_AXIS} {_FONTS} on_right color")}
        {_under("traces/trace", f"{_TRACE} x_pv err_pv line_style")}""",
    ("stripchart", "2.1.0"): f"""{_CHART} show_grid label_font scale_font start end
        {_under("y_axes/y_axis", f"{_AXIS} color")} {_under("traces/trace", _TRACE)}""",
}
PROPERTIES = {kind: set(names.split()) for kind, names in _WIDGETS.items()}
"""For each type of widget and its version, the path of each property."""

_ACTIONS = {
    "write_pv": {"description", "pv_name", "value"},
    "open_display": {"description", "file", "macros", "target", "name"},
}


def kind_of(widget):
    return widget.get("type", widget.tag), widget.get("version")


def unknown_properties(widget):
    """Those of a widget, or of the display itself, that Phoebus would ignore."""
    known = PROPERTIES[kind_of(widget)]

    def walk(element, path):
        for child in element:
            here = path + child.tag
            if any(name.startswith(f"{here}/") for name in known):
                yield from walk(child, f"{here}/")
            elif here not in known and here != "widget":
                yield here

    unknown = list(walk(widget, ""))
    ruled = [rule.get("prop_id") for rule in widget.findall("rules/rule")]
    paths = {name: name.replace("y_axes[0]", "y_axes.y_axis").replace(".", "/") for name in ruled}
    unknown += [name for name, path in paths.items() if path not in known]
    for action in widget.findall("actions/action"):
        unknown += [child.tag for child in action if child.tag not in _ACTIONS[action.get("type")]]
    return unknown


class Use(NamedTuple):
    """What a widget needs its PV to be."""

    channel: str
    shape: str
    """`number`, `enum`, `scalar` (either, or a string), `text`, `waveform`, `matrix`, or
    `numeric` (anything whose first element is a number)."""
    writes: bool = False


_SHAPES = {
    "textentry": ("number", True),
    "spinner": ("number", True),
    "choice": ("enum", True),
    "image": ("matrix", False),
}


def uses(widget):
    """Every PV that a widget names."""
    kind = widget.get("type")
    found = [Use(pv.text, "numeric") for pv in widget.findall("rules/rule/pv_name")]
    found += [Use(pv.text, "scalar", True) for pv in widget.findall("actions/action/pv_name")]
    plotted = "waveform" if kind == "xyplot" else "number"
    found += [Use(pv.text, plotted) for pv in widget.findall("traces/trace/*") if "_pv" in pv.tag]
    if channel := widget.findtext("pv_name"):
        shown = "text" if widget.findtext("format") == "6" else "scalar"
        found.append(Use(channel, *((shown,) if kind == "textupdate" else _SHAPES[kind])))
    return found
