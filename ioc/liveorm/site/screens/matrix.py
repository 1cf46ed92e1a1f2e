"""For a physicist: the estimate, how well it is known, and what follows from it."""

from liveorm.estimation.estimate import Trust
from liveorm.site.screens import theme, widgets
from liveorm.site.screens.bob import Box, Display
from liveorm.site.screens.layout import MATRIX_SCREEN, Card, bands, ioc_page
from liveorm.site.screens.plots import Trace, spectrum, waveform_plot

_SIGNIFICANT = 5
"""The end of the scale, in error bars. Noise alone stays pale on it, even in the largest matrix."""


def matrix(prefix: str) -> Display:
    """The screen."""
    display = ioc_page(MATRIX_SCREEN, prefix)
    maps, middle, bottom = bands(282, 242)

    estimate, sigma, significance = maps.columns(3)
    Card(display, estimate, "Estimate").heat_map("BHAT", "BHAT:RANGE")
    Card(display, sigma, "Error bars, 1σ").heat_map("BHAT:SIGMA", "BHAT:SIGMA:RANGE", signed=False)
    card = Card(display, significance, "Estimate minus reference, in error bars")
    card.heat_map("BHAT:SIGNIF", _SIGNIFICANT)

    column, controls = middle.split(836)
    _column(display, column)
    _controls(display, controls)

    bpms, correctors, modes = bottom.columns(3)
    gain = Trace("Gain", "BPM:GAIN", theme.BLUE, errors="BPM:GAIN:SIGMA")
    waveform_plot(display, Card(display, bpms, "BPM gains").rest(), "BPM", "NBPM", gain)
    gain = Trace("Gain", "COR:GAIN", theme.BLUE, errors="COR:GAIN:SIGMA")
    box = Card(display, correctors, "Corrector gains").rest()
    waveform_plot(display, box, "Corrector", "NCOR", gain)
    spectrum(
        display,
        Card(display, modes, "Singular values").rest(),
        Trace("Reference", "SV:BREF", theme.GREY),
        Trace("Estimate", "SV:BHAT", theme.BLUE),
    )
    return display


def _column(display: Display, box: Box) -> None:
    card = Card(display, box, "Response to corrector")
    index, name = card.heading.split(170)[1].split(90)
    widgets.spinner(display, index, "COLUMN:INDEX", "NCOR")
    widgets.reading(display, name, "COLUMN:NAME")
    waveform_plot(
        display,
        card.rest(),
        "BPM",
        "NBPM",
        Trace("Reference", "COLUMN:BREF", theme.GREY),
        Trace("Estimate", "COLUMN:BHAT", theme.BLUE, errors="COLUMN:SIGMA"),
    )


def _controls(display: Display, box: Box) -> None:
    card = Card(display, box, "Estimator")
    widgets.badge(display, card.row(30), "TRUST", {Trust.GOOD: theme.GOOD})
    card.show("MEMORY", "Memory (0: never forget)", 190)
    card.show("CORRECTION:METHOD", "Suggested correction", 190)
    card.show("CORRECTION:REG", "Its regularisation", 190)
    snapshot, adopt, revert, reset = card.row(28).columns(4)
    widgets.button(display, snapshot, "Snapshot", "SNAPSHOT")
    question = "Take the estimate as the reference that it is compared with?"
    widgets.button(display, adopt, "Adopt…", "BREF:ADOPT", confirm=question)
    question = "Compare with the reference of the configuration again?"
    widgets.button(display, revert, "Revert…", "BREF:REVERT", confirm=question)
    question = "Forget what was learned, and start again from the reference?"
    widgets.button(display, reset, "Reset…", "RESET", confirm=question)
    widgets.remark(display, card.rest(), "SNAPSHOT:LAST", theme.SMALL)
