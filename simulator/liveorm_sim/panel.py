"""A Phoebus panel on which to break the simulated ring, and to watch the IOC find the fault."""

from liveorm.estimation.estimate import Trust
from liveorm.pvs import ALL_PVS as IOC_PVS
from liveorm.site.screens import OVERVIEW_SCREEN, screens, theme, widgets
from liveorm.site.screens.bob import Box, Display
from liveorm.site.screens.layout import Card, bands, page
from liveorm.site.screens.plots import Trace, strip_chart, waveform_plot
from liveorm_sim.pvs import DEFAULT_IOC_PREFIX, DEFAULT_PREFIX, FIXED_PVS

PANEL_SCREEN = "liveorm-simulator.bob"


def all_screens() -> dict[str, str]:
    """The panel and the IOC's screens that it links to, by file name, with the demo's prefixes."""
    return {PANEL_SCREEN: panel().text(), **screens(DEFAULT_IOC_PREFIX)}


def panel() -> Display:
    """The macro `P` is the simulator's prefix, and `IOC` that of the IOC which watches it."""
    prefixes = {"P": (DEFAULT_PREFIX, FIXED_PVS), "IOC": (DEFAULT_IOC_PREFIX, IOC_PVS)}
    display = page("Simulated ring", prefixes)
    link = Box(1070, 9, 200, 30)
    widgets.link(display, link, "Open the IOC's overview", OVERVIEW_SCREEN, {"P": "$(IOC)"})
    knobs, story, plots = bands(276, 236)
    for fill, box in zip((_devices, _beam, _feedback), knobs.columns(3), strict=True):
        fill(display, box)
    for fill, box in zip((_spoiled, _verdict, _suspects), story.columns(3), strict=True):
        fill(display, box)

    orbit, errors = plots.columns(2)
    positions = Trace("Orbit", "ORBIT", theme.BLUE, bars=True)
    waveform_plot(display, Card(display, orbit, "Orbit").rest(), "BPM", "NBPM", positions)
    strip_chart(
        display,
        Card(display, errors, "How far the IOC is from the truth, rms").rest(),
        Trace("True error", "IOC/DISCREPANCY:TRUE", theme.ORANGE),
        Trace("Its own error bar", "IOC/SIGMA_RMS", theme.BLUE),
        log=True,
    )
    return display


def _devices(display: Display, box: Box) -> None:
    card = Card(display, box, "Break a device")
    widgets.spinner(display, card.captioned("Quadrupole", 230), "QUAD:INDEX", "NQUAD")
    card.show("QUAD:ERROR", width=230)
    card.row(4)
    widgets.spinner(display, card.captioned("BPM", 230), "BPM:INDEX", "NBPM")
    card.show("BPM:GAIN", width=230)
    card.show("BPM:FAULT", width=230)
    card.row(4)
    widgets.spinner(display, card.captioned("Corrector", 230), "COR:INDEX", "NCOR")
    card.show("COR:GAIN", width=230)


def _beam(display: Display, box: Box) -> None:
    card = Card(display, box, "Beam and noise")
    for name in ("BEAM", "PERMIT", "BEAM_OK", "NOISE:ORBIT", "NOISE:DRIFT", "NOISE:READOUT"):
        card.show(name)
    card.show("NOISE:SPIKES")


def _feedback(display: Display, box: Box) -> None:
    card = Card(display, box, "Orbit feedback")
    card.show("FB:ENABLE")
    card.show("FB:GAIN")
    card.show("ORBIT:RMS", "Orbit, rms")
    card.show("FB:ADAPT", "Keep adopting the suggestion")
    adopt, revert = card.row(30).columns(2)
    widgets.button(display, adopt, "Adopt it once", "FB:ADOPT")
    widgets.button(display, revert, "Back to the model", "FB:REVERT")
    widgets.remark(display, card.rest(), "FB:MESSAGE")


def _spoiled(display: Display, box: Box) -> None:
    card = Card(display, box, "What you broke")
    widgets.listing(display, card.row(154), "FAULTS")
    widgets.button(display, card.rest(), "Mend everything", "MEND")


def _verdict(display: Display, box: Box) -> None:
    card = Card(display, box, "What the IOC makes of it")
    widgets.badge(display, card.row(36), "IOC/TRUST", {Trust.GOOD: theme.GOOD})
    for name in ("IOC/CHANGED", "IOC/OPTICS:CHANGE"):
        card.show(name, width=170)
    card.show("IOC/DITHER:STATE", "Dither", 170)
    widgets.remark(display, card.rest(), "IOC/MESSAGE")


def _suspects(display: Display, box: Box) -> None:
    widgets.listing(display, Card(display, box, "Whom it suspects").rest(), "IOC/SUSPECTS")
