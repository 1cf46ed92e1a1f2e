"""The XML of a Phoebus display, with names and versions as Phoebus 5.0.5 reads them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement

from liveorm.pvs.spec import PV
from liveorm.site.xmltext import xml_text

_VERSIONS = {
    "action_button": "3.0.0",
    "stripchart": "2.1.0",
    "textentry": "3.0.0",
    "xyplot": "3.0.0",
}


class Box(NamedTuple):
    """A place on a screen, in pixels from the top left."""

    x: int
    y: int
    width: int
    height: int

    def split(self, width: int, gap: int = 8) -> tuple["Box", "Box"]:
        """The first `width` pixels, and the rest after a gap."""
        rest = self._replace(x=self.x + width + gap, width=self.width - width - gap)
        return self._replace(width=width), rest

    def stack(self, height: int, gap: int = 8) -> tuple["Box", "Box"]:
        """The top `height` pixels, and the rest after a gap."""
        rest = self._replace(y=self.y + height + gap, height=self.height - height - gap)
        return self._replace(height=height), rest

    def columns(self, count: int, gap: int = 8) -> list["Box"]:
        """Equal boxes side by side."""
        step = (self.width + gap) // count
        return [self._replace(x=self.x + k * step, width=step - gap) for k in range(count)]


class Colour(NamedTuple):
    """Red, green and blue, each from 0 to 255."""

    red: int
    green: int
    blue: int

    @property
    def attributes(self) -> dict[str, str]:
        """As attributes of an element."""
        return {name: str(level) for name, level in self._asdict().items()}


class Font(NamedTuple):
    """A size of the family that Phoebus ships."""

    size: int
    bold: bool = False


@dataclass(frozen=True)
class Rule:
    """Sets a property from a PV, which the expressions know as `pv0`, `pvInt0` and `pvSev0`."""

    property: str
    pv: str
    expression: str | None = None
    """What the property becomes. Without it, `cases` decide."""
    cases: Sequence[tuple[str, Any]] = ()
    """Conditions, each with the value that it gives. The first that holds wins."""

    def element(self) -> Element:
        """As XML."""
        computed = self.expression is not None
        rule = Element("rule", name=self.property, prop_id=self.property, out_exp=_text(computed))
        for condition, value in [("true", self.expression)] if computed else self.cases:
            case = SubElement(rule, "exp", bool_exp=condition)
            _fill(case, {"expression" if computed else "value": value})
        _fill(rule, {"pv_name": self.pv})
        return rule


class Display:
    """One screen. `prefixes` maps each macro to its default and to the PVs that follow it."""

    def __init__(
        self,
        title: str,
        size: tuple[int, int],
        background: Colour,
        prefixes: Mapping[str, tuple[str, Mapping[str, PV]]],
    ) -> None:
        self.title = title
        self._prefixes = prefixes
        self._root = Element("display", version="2.0.0")
        # A display's own macro beats the launcher's, so ours is only a fallback.
        macros = {macro: f"$({macro}={default})" for macro, (default, _) in prefixes.items()}
        properties = {"name": title, "macros": macros, "width": size[0], "height": size[1]}
        _fill(self._root, properties | {"background_color": background})

    def pv(self, name: str) -> tuple[str, PV]:
        """The channel and the declaration of `NAME` under the macro P, or of `MACRO/NAME`."""
        macro, _, name = name.rpartition("/")
        return f"$({macro or 'P'}){name}", self._prefixes[macro or "P"][1][name]

    def channel(self, name: str) -> str:
        """The channel of a PV. A name that is not declared raises KeyError."""
        return self.pv(name)[0]

    def add(self, kind: str, name: str, box: Box, **properties: Any) -> None:
        """Add a widget on top of those before it."""
        widget = SubElement(self._root, "widget", type=kind, version=_VERSIONS.get(kind, "2.0.0"))
        _fill(widget, {"name": name, **box._asdict(), **properties})

    def text(self) -> str:
        """The content of a `.bob` file."""
        return xml_text(self._root, "Written by liveorm. Open it with the macro P=prefix.")


def element(tag: str, content: Mapping[str, Any], **attributes: str) -> Element:
    """An entry of a list property, such as a trace, an axis or an action."""
    made = Element(tag, attributes)
    _fill(made, content)
    return made


def _fill(parent: Element, properties: Mapping[str, Any]) -> None:
    for tag, value in properties.items():
        if value is None:
            continue
        child = SubElement(parent, tag)
        if isinstance(value, Colour):
            SubElement(child, "color", value.attributes)
        elif isinstance(value, Font):
            style = "BOLD" if value.bold else "REGULAR"
            SubElement(child, "font", family="Liberation Sans", style=style, size=str(value.size))
        elif isinstance(value, Mapping):
            _fill(child, value)
        elif isinstance(value, list):
            child.extend(item.element() if isinstance(item, Rule) else item for item in value)
        else:
            child.text = _text(value)


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
