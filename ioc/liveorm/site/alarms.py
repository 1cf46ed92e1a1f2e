"""The alarm tree of one IOC, as the Phoebus alarm server imports it."""

from pathlib import Path
from urllib.parse import quote_plus, urlsplit
from xml.etree.ElementTree import Element, SubElement

from liveorm.config import Config
from liveorm.errors import InputError
from liveorm.pvs import GROUPS
from liveorm.pvs.spec import PV, Guidance
from liveorm.site.screens import DITHER_SCREEN, OVERVIEW_SCREEN
from liveorm.site.xmltext import xml_text

_SCREENS = {"Estimate": OVERVIEW_SCREEN, "Diagnosis": OVERVIEW_SCREEN}


def alarm_tree(config: Config, name: str, screens: str | None = None) -> str:
    """XML with each alarm, its meaning and what to do.

    `name` is that of the alarm server's configuration. `screens` is the folder or URL at which
    the control room finds the screens; with it, each alarm links to the one that explains it.
    """
    for text in (name, screens):
        if text is not None and not (text and text.isprintable()):  # XML has no way to write it
            raise InputError(f"expected a name or location in printable characters, not {text!r}")
    root = Element("config", name=name)
    ioc = SubElement(root, "component", name=f"liveorm {config.prefix}")
    for title, pvs in GROUPS.items():
        alarms = [(pv, pv.alarm) for pv in pvs if pv.alarm and is_live(pv, config)]
        if not alarms:
            continue
        component = SubElement(ioc, "component", name=title)
        for pv, guidance in alarms:
            entry = _entry(config.prefix, pv, guidance)
            if screens is not None:
                link = _link(screens, _SCREENS.get(title, DITHER_SCREEN), config.prefix)
                _titled(entry, "display", "Screen", link)
            component.append(entry)
    return xml_text(root, "Written by `liveorm alarms`.")


def is_live(pv: PV, config: Config) -> bool:
    """False for a PV that this configuration leaves INVALID for good."""
    return config.feedback is not None or pv.name not in ("LOOP:RADIUS", "ORBIT:CORRECTABLE")


def _entry(prefix: str, pv: PV, guidance: Guidance) -> Element:
    entry = Element("pv", name=prefix + pv.name)
    SubElement(entry, "description").text = f"Response matrix IOC: {guidance.title}"
    SubElement(entry, "enabled").text = "true"
    SubElement(entry, "latching").text = str(guidance.latching).lower()
    SubElement(entry, "annunciating").text = str(guidance.annunciating).lower()
    SubElement(entry, "delay").text = str(guidance.delay)
    _titled(entry, "guidance", "What it means", guidance.meaning)
    _titled(entry, "guidance", "What to do", guidance.action)
    return entry


def _titled(parent: Element, tag: str, title: str, details: str) -> None:
    element = SubElement(parent, tag)
    SubElement(element, "title").text = title
    SubElement(element, "details").text = details


def _link(folder: str, screen: str, prefix: str) -> str:
    if not urlsplit(folder).scheme:  # Phoebus takes macros only in a URL
        folder = Path(folder).absolute().as_uri()
    return f"{folder.rstrip('/')}/{screen}?P={quote_plus(prefix)}"
