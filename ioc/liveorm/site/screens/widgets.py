"""Widgets for single PVs. The declaration of a PV chooses its widget, format and tooltip."""

from collections.abc import Mapping
from typing import Any

from liveorm.pvs.spec import PV
from liveorm.site.screens import theme
from liveorm.site.screens.bob import Box, Colour, Display, Font, Rule, element

LEFT, CENTRE, RIGHT = range(3)
_TOP, _MIDDLE = range(2)
COMPACT = 5
"""The format that turns to exponents for very small and very large numbers."""
_AS_STRING = 6
_ONE_LINE = 30
"""Boxes higher than this hold several lines of text."""

_ALARM_COLOURS = (
    ("pvSev0 == 1", theme.MINOR),
    ("pvSev0 == 2", theme.MAJOR),
    ("pvSev0 >= 3", theme.INVALID),
)


def label(
    display: Display,
    box: Box,
    text: str,
    font: Font = theme.BODY,
    colour: Colour = theme.MUTED,
    align: int = LEFT,
) -> None:
    """Fixed text."""
    display.add(
        "label",
        text[:40],
        box,
        text=text,
        font=font,
        foreground_color=colour,
        horizontal_alignment=align,
        vertical_alignment=_MIDDLE,
    )


def rectangle(display: Display, box: Box, colour: Colour, edge: Colour) -> None:
    """A background."""
    display.add("rectangle", "Ground", box, line_width=1, line_color=edge, background_color=colour)


def reading(display: Display, box: Box, name: str, **properties: Any) -> None:
    """The value of a PV, with a border in the colour of its alarm."""
    channel, pv = display.pv(name)
    look: dict[str, Any] = {
        "font": theme.BODY,
        "foreground_color": theme.INK,
        "background_color": theme.FIELD,
        "format": _AS_STRING if pv.kind == "text" else None,
        "horizontal_alignment": LEFT if pv.kind == "text" else CENTRE,
        "vertical_alignment": _TOP if box.height > _ONE_LINE else _MIDDLE,
        "wrap_words": box.height > _ONE_LINE,
        "tooltip": _tooltip(channel, pv),
    }
    display.add("textupdate", name, box, pv_name=channel, **look | properties)


def optional_reading(display: Display, box: Box, name: str) -> None:
    """A dash in place of an alarm, for a PV that is INVALID whenever it does not apply."""
    label(display, box, "–", align=CENTRE)
    hidden = Rule("visible", display.channel(name), cases=[("pvSev0 == 3", False)])
    reading(display, box, name, rules=[hidden])


def remark(display: Display, box: Box, name: str, font: Font = theme.LIST) -> None:
    """A sentence or two, which leave no empty field while there is nothing to say."""
    reading(display, box, name, font=font, transparent=True, vertical_alignment=_MIDDLE)


def listing(display: Display, box: Box, name: str) -> None:
    """Lines of text that may be longer than their box, and so scroll."""
    reading(display, box, name, interactive=True, font=theme.LIST)


def badge(display: Display, box: Box, name: str, colours: Mapping[str, Colour]) -> None:
    """An enum in large letters, on the colour of its alarm, or else on that of its state."""
    channel, pv = display.pv(name)
    cases = [(f"pvInt0 == {pv.states.index(state)}", colour) for state, colour in colours.items()]
    reading(
        display,
        box,
        name,
        font=theme.LARGE,
        horizontal_alignment=CENTRE,
        vertical_alignment=_MIDDLE,
        wrap_words=False,
        rules=[Rule("background_color", channel, cases=[*_ALARM_COLOURS, *cases])],
    )


def control(display: Display, box: Box, name: str) -> None:
    """A field for a number, or a button for each state of an enum."""
    channel, pv = display.pv(name)
    shared = {"pv_name": channel, "font": theme.BODY, "tooltip": _tooltip(channel, pv)}
    if pv.kind == "enum":
        colours = {"background_color": theme.BUTTON, "selected_color": theme.ACTIVE}
        display.add("choice", name, box, **shared, **colours)
    else:
        look = {"background_color": theme.ENTRY, "horizontal_alignment": CENTRE}
        display.add("textentry", name, box, **shared, **look)


def spinner(display: Display, box: Box, name: str, count: str) -> None:
    """Steps an index from 0 to one less than the PV `count`."""
    channel, pv = display.pv(name)
    display.add(
        "spinner",
        name,
        box,
        pv_name=channel,
        background_color=theme.ENTRY,
        horizontal_alignment=CENTRE,
        vertical_alignment=_MIDDLE,
        limits_from_pv=False,
        minimum=0,
        rules=[Rule("maximum", display.channel(count), "pv0 - 1")],
        tooltip=_tooltip(channel, pv),
    )


def button(
    display: Display,
    box: Box,
    text: str,
    name: str,
    value: float = 1,
    *,
    confirm: str | None = None,
    colour: Colour = theme.BUTTON,
) -> None:
    """Writes `value`, after the question `confirm` if there is one."""
    channel, pv = display.pv(name)
    action = {"description": text, "pv_name": channel, "value": value}
    display.add(
        "action_button",
        text,
        box,
        actions=[element("action", action, type="write_pv")],
        text=text,
        font=theme.STRONG,
        background_color=colour,
        tooltip=_tooltip(channel, pv),
        show_confirm_dialog=confirm is not None,
        confirm_message=confirm,
    )


def link(
    display: Display, box: Box, text: str, file: str, macros: Mapping[str, str] | None = None
) -> None:
    """Opens another screen: in place of this one, or in a new tab if with other macros."""
    target = "tab" if macros else "replace"
    action = {"description": text, "file": file, "macros": macros, "target": target}
    display.add(
        "action_button",
        text,
        box,
        actions=[element("action", action, type="open_display")],
        text=text,
        font=theme.BODY,
        background_color=theme.BUTTON,
        tooltip=f"Open {file}",
    )


def _tooltip(channel: str, pv: PV) -> str:
    return "\n".join(filter(None, (channel, pv.description, pv.help.replace("`", ""))))
