"""Widgets for waveforms and histories."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from liveorm.site.screens import theme
from liveorm.site.screens.bob import Box, Colour, Display, Rule, element

_LINE, _STEPS, _ERROR_BARS, _BARS = 1, 2, 3, 5
_NO_POINTS, _CIRCLES = 0, 2
_AXIS_FONTS = {"title_font": theme.SMALL, "scale_font": theme.SMALL}


class Trace(NamedTuple):
    """A PV in a plot: as a line, as points where it has error bars, or as bars."""

    title: str
    name: str
    colour: Colour
    errors: str | None = None
    bars: bool = False


def heat_map(
    display: Display, box: Box, name: str, reach: str | float, *, signed: bool = True
) -> None:
    """An NBPM × NCOR matrix. White is zero, and the scale ends at `reach`, a PV or a number."""
    rules = [
        Rule("data_width", display.channel("NCOR"), "pvInt0"),
        Rule("data_height", display.channel("NBPM"), "pvInt0"),
    ]
    if isinstance(reach, str):
        rules.append(Rule("maximum", display.channel(reach), "pv0"))
        if signed:
            rules.append(Rule("minimum", display.channel(reach), "-pv0"))
        reach = 1
    scale = theme.DIVERGING if signed else theme.SEQUENTIAL
    display.add(
        "image",
        name,
        box,
        pv_name=display.channel(name),
        foreground_color=theme.MUTED,
        color_map=[
            Element("section", {"value": str(level), **colour.attributes})
            for level, colour in scale.items()
        ],
        color_bar={"bar_size": 60, "scale_font": theme.SMALL},
        x_axis={"title": "Corrector", **_AXIS_FONTS},
        y_axis={"title": "BPM", **_AXIS_FONTS},
        limits_from_pv=True,  # the axes follow the shape, with row 0 at the top
        data_width=1,
        data_height=1,
        interpolation=0,
        autoscale=False,
        minimum=-reach if signed else 0,
        maximum=reach,
        rules=rules,
    )


def waveform_plot(display: Display, box: Box, x_title: str, count: str, *traces: Trace) -> None:
    """Waveforms that have as many elements as the PV `count` says, against their index."""
    x_axis = {"title": x_title, "autoscale": False, "minimum": -1}
    room = Rule("x_axis.maximum", display.channel(count), "pv0")
    _xy_plot(display, box, x_axis, _y_axis(log=False), traces, [room])


def spectrum(display: Display, box: Box, *traces: Trace) -> None:
    """Descending values on a log axis, which spans a fixed range below the last trace's first.

    A dead device or a missing reference gives zeros, for which Phoebus would show 300 decades.
    """
    largest = display.channel(traces[-1].name)
    rules = [
        Rule("y_axes[0].maximum", largest, "2 * (pv0 or 1)"),
        Rule("y_axes[0].minimum", largest, "5e-5 * (pv0 or 1)"),
    ]
    y_axis = _y_axis(log=True) | {"autoscale": False}
    _xy_plot(display, box, {"title": "Mode", "autoscale": True}, y_axis, traces, rules)


def _xy_plot(
    display: Display,
    box: Box,
    x_axis: dict[str, Any],
    y_axis: dict[str, Any],
    traces: Sequence[Trace],
    rules: list[Rule],
) -> None:
    display.add(
        "xyplot",
        traces[-1].name,
        box,
        foreground_color=theme.MUTED,
        show_legend=len(traces) > 1,
        x_axis=x_axis | _AXIS_FONTS,
        y_axes=[element("y_axis", y_axis | _AXIS_FONTS)],
        traces=[_trace(display, trace) for trace in traces],
        rules=rules,
    )


def strip_chart(display: Display, box: Box, *traces: Trace, log: bool = False) -> None:
    """Scalars over the last five minutes. `log` is only for those that are never 0."""
    display.add(
        "stripchart",
        traces[0].name,
        box,
        show_toolbar=False,
        foreground_color=theme.MUTED,
        show_legend=True,
        label_font=theme.SMALL,
        scale_font=theme.SMALL,
        start="5 minutes",
        y_axes=[element("y_axis", _y_axis(log))],
        # A value that does not change is not posted, and a line would slope across that time.
        traces=[_trace(display, trace, _STEPS) for trace in traces],
    )


def _y_axis(log: bool) -> dict[str, Any]:
    start = {"minimum": 0.1, "maximum": 1}  # until data come; Phoebus's 0 is no place on a log axis
    return {"title": "", "autoscale": True, "log_scale": log, "color": theme.MUTED, **start}


def _trace(display: Display, trace: Trace, line: int = _LINE) -> Element:
    points = trace.errors is not None
    return element(
        "trace",
        {
            "name": trace.title,
            "y_pv": display.channel(trace.name),
            "err_pv": trace.errors and display.channel(trace.errors),
            "axis": 0,
            "trace_type": _ERROR_BARS if points else _BARS if trace.bars else line,
            "color": trace.colour,
            "line_width": 0 if trace.bars else 1 if points else 2,  # bars of width 0 fill the axis
            "point_type": _CIRCLES if points else _NO_POINTS,
            "point_size": 6,
        },
    )
