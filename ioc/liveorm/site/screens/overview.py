"""For an operator: can I trust it, what does dither cost, and has anything changed?"""

from liveorm.estimation.estimate import Trust
from liveorm.site.screens import theme, widgets
from liveorm.site.screens.bob import Box, Display
from liveorm.site.screens.dither import dither_badge, stop_button
from liveorm.site.screens.layout import OVERVIEW_SCREEN, Card, bands, ioc_page
from liveorm.site.screens.plots import Trace, strip_chart


def overview(prefix: str) -> Display:
    """The screen."""
    display = ioc_page(OVERVIEW_SCREEN, prefix)
    answers, message, details = bands(208, 62)
    for fill, box in zip((_trust, _dither, _change), answers.columns(3), strict=True):
        fill(display, box)
    _message(display, message)

    left, right = details.split(626)
    Card(display, left, "Estimate minus reference").heat_map("BHAT:DIFF", "BHAT:DIFF:RANGE")

    upper, lower = right.stack(296)
    strip_chart(
        display,
        Card(display, upper, "Discrepancy and error bar, rms").rest(),
        Trace("Discrepancy from the reference", "DISCREPANCY", theme.ORANGE),
        Trace("Error bar", "SIGMA_RMS", theme.BLUE),
    )
    card = Card(display, lower, "Suspects, worst first")
    card.beside_title("BPM:BAD", "BPMs missing or stuck", 50)
    widgets.listing(display, card.rest(), "SUSPECTS")
    return display


def _trust(display: Display, box: Box) -> None:
    card = Card(display, box, "Can I trust it?")
    widgets.badge(display, card.row(44), "TRUST", {Trust.GOOD: theme.GOOD})
    card.show("SIGMA_REL", "Error bar")
    card.show("TARGET", "Target (0: none)")
    widgets.optional_reading(display, card.captioned("Time to target"), "TIME_TO_TARGET")
    card.show("SAMPLES", "Samples")


def _dither(display: Display, box: Box) -> None:
    card = Card(display, box, "Is dither on, and what does it cost?")
    state, stop = card.row(44).split(box.width - 100)
    dither_badge(display, state)
    stop_button(display, stop, "Stop")
    card.show("DITHER:ORBIT", "Orbit added by dither, rms")
    card.show("ORBIT:RMS", "Latest orbit reading, rms")
    widgets.remark(display, card.rest(), "DITHER:REASON")


def _change(display: Display, box: Box) -> None:
    card = Card(display, box, "Has anything changed?")
    state, clear = card.row(44).split(box.width - 100)
    widgets.badge(display, state, "CHANGED", {"No": theme.GOOD})
    widgets.button(display, clear, "Clear", "CHANGED:CLEAR")
    card.show("DISCREPANCY:REL", "Discrepancy from the reference", 120)
    card.show("OPTICS:CHANGE", "Of that, a change of the optics", 120)
    card.show("SUSPECTS:COUNT", "Suspect devices", 120)
    radius = card.captioned("Loop radius (stable below 1)", 120)
    widgets.optional_reading(display, radius, "LOOP:RADIUS")


def _message(display: Display, box: Box) -> None:
    widgets.rectangle(display, box, theme.CARD, theme.EDGE)
    state, message = Box(box.x + 12, box.y + 9, box.width - 24, box.height - 18).split(210)
    widgets.badge(display, state, "STATE", {})
    widgets.remark(display, message, "MESSAGE", theme.BODY)
