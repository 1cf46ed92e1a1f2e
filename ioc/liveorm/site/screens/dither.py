"""For whoever runs the dither, or asks why the IOC is not learning."""

from liveorm.site.screens import theme, widgets
from liveorm.site.screens.bob import Box, Display
from liveorm.site.screens.layout import DITHER_SCREEN, Card, bands, ioc_page
from liveorm.site.screens.plots import Trace, strip_chart, waveform_plot
from liveorm.states import DitherState, Drop


def dither(prefix: str) -> Display:
    """The screen."""
    display = ioc_page(DITHER_SCREEN, prefix)
    top, bottom = bands(400)
    for fill, box in zip((_switch, _guards, _plots), top.columns(3), strict=True):
        fill(display, box)
    for fill, box in zip((_inputs, _drops, _process), bottom.columns(3), strict=True):
        fill(display, box)
    return display


def dither_badge(display: Display, box: Box) -> None:
    """Blue whenever correctors are moving, or may start to without anyone enabling them."""
    idle = (DitherState.OFF, DitherState.NOT_CONFIGURED, DitherState.DRY_RUN)
    armed = [state for state in DitherState if state not in idle and not state.tripped]
    widgets.badge(display, box, "DITHER:STATE", dict.fromkeys(armed, theme.ACTIVE))


def stop_button(display: Display, box: Box, text: str) -> None:
    """Stopping is always safe, so it asks no question."""
    widgets.button(display, box, text, "DITHER:ENABLE", 0, colour=theme.MAJOR)


def _switch(display: Display, box: Box) -> None:
    card = Card(display, box, "Dither")
    dither_badge(display, card.row(44))
    widgets.remark(display, card.row(56), "DITHER:REASON")
    enable, stop, clear = card.row(40).columns(3)
    question = "Start dither? The IOC $(P) will move the correctors, and with them the beam."
    widgets.button(display, enable, "Enable…", "DITHER:ENABLE", confirm=question)
    stop_button(display, stop, "Stop")
    widgets.button(display, clear, "Clear trip", "DITHER:CLEAR")
    card.show("DITHER:PATTERN", "Pattern", 210)
    card.show("DITHER:AMPLITUDE", "Amplitude, peak", 210)
    card.show("DITHER:LIMIT", "Largest allowed", 210)
    card.show("DITHER:BUDGET", "Orbit budget (0: none)", 210)
    card.show("DITHER:ORBIT", "Orbit added, rms", 210)
    card.show("TARGET", "Wind down at (0: never)", 210)
    steps, late = card.captioned("Steps, and late ones", 210).columns(2)
    widgets.reading(display, steps, "DITHER:STEPS")
    widgets.reading(display, late, "DITHER:LATE")


def _guards(display: Display, box: Box) -> None:
    card = Card(display, box, "Permits and correctors")
    card.show("DITHER:PERMIT", width=70)
    widgets.listing(display, card.row(84), "DITHER:PERMITS")
    card.show("DITHER:SKIPPED", width=70)
    widgets.listing(display, card.row(64), "DITHER:SKIPPED:LIST")
    card.show("DITHER:LEFTOVER", width=70)
    widgets.listing(display, card.row(68), "DITHER:LEFTOVER:LIST")
    question = "Have you checked each of these correctors? The IOC will forget their offsets."
    text = "Acknowledge leftovers…"
    widgets.button(display, card.rest(), text, "DITHER:LEFTOVER:ACK", confirm=question)


def _plots(display: Display, box: Box) -> None:
    upper, lower = box.stack(184)
    offsets = Trace("Offset", "DITHER:OFFSETS", theme.BLUE, bars=True)
    waveform_plot(display, Card(display, upper, "Offsets now").rest(), "Corrector", "NCOR", offsets)
    strip_chart(
        display,
        Card(display, lower, "Orbit, rms").rest(),
        Trace("Latest reading", "ORBIT:RMS", theme.GREY),
        Trace("Added by dither", "DITHER:ORBIT", theme.BLUE),
    )


def _inputs(display: Display, box: Box) -> None:
    card = Card(display, box, "Inputs")
    card.show("STATE")
    widgets.remark(display, card.row(66), "MESSAGE")
    connected, total = card.captioned("PVs connected, of all").columns(2)
    widgets.reading(display, connected, "INPUT:CONNECTED")
    widgets.reading(display, total, "INPUT:TOTAL")
    for name in ("FRAMES:RATE", "FRAMES", "BPM:BAD", "REJECTED", "CLOCK:SKEW", "PAUSE"):
        card.show(name)


def _drops(display: Display, box: Box) -> None:
    card = Card(display, box, "Dropped frames")
    card.show("DROPS", "In all, since the start", 110)
    for drop in Drop:
        card.show(f"DROPS:{drop.name}", width=110)


def _process(display: Display, box: Box) -> None:
    card = Card(display, box, "IOC")
    card.show("HOSTNAME", "Host", 210)
    card.show("UPTIME", "Running for", 210)
    card.show("HEARTBEAT", "Heartbeat", 210)
    card.show("IOC_CPU_LOAD", "Load, of one core", 210)
    card.show("OVERLOAD", "Overloaded", 210)
    card.show("CA_CLNT_CNT", "Clients", 210)
    card.show("RECORD", "Record frames", 210)
    card.show("STORAGE", "State folder", 210)
    widgets.remark(display, card.rest(), "STORAGE:MESSAGE")
