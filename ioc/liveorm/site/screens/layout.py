"""A page is a banner over cards, and a card is filled row by row."""

from collections.abc import Mapping

from liveorm.pvs import ALL_PVS
from liveorm.pvs.spec import PV
from liveorm.site.screens import plots, theme, widgets
from liveorm.site.screens.bob import Box, Display

OVERVIEW_SCREEN = "liveorm-overview.bob"
MATRIX_SCREEN = "liveorm-matrix.bob"
DITHER_SCREEN = "liveorm-dither.bob"

_TITLES = {OVERVIEW_SCREEN: "Overview", MATRIX_SCREEN: "Matrix", DITHER_SCREEN: "Dither and health"}
_WIDTH, _HEIGHT = 1280, 820
_BANNER, _MARGIN, _PADDING, _GAP = 48, 10, 12, 5


def page(title: str, prefixes: Mapping[str, tuple[str, Mapping[str, PV]]]) -> Display:
    """An empty screen under a banner with its title and prefix."""
    display = Display(title, (_WIDTH, _HEIGHT), theme.PAGE, prefixes)
    widgets.rectangle(display, Box(0, 0, _WIDTH, _BANNER), theme.BANNER, theme.BANNER)
    widgets.label(display, Box(22, 0, 420, _BANNER), title, theme.LARGE, theme.CARD)
    widgets.label(display, Box(450, 0, 240, _BANNER), "$(P)", colour=theme.EDGE)
    return display


def ioc_page(file: str, prefix: str) -> Display:
    """A page of the IOC, with its clock and with links to the other two."""
    display = page(f"Orbit response: {_TITLES[file].lower()}", {"P": (prefix, ALL_PVS)})
    clock = Box(690, 11, 150, 26)
    widgets.reading(display, clock, "TOD", foreground_color=theme.EDGE, transparent=True)
    for box, (other, title) in zip(Box(860, 9, 410, 30).columns(3), _TITLES.items(), strict=True):
        if other == file:
            widgets.label(display, box, title, theme.STRONG, theme.CARD, widgets.CENTRE)
        else:
            widgets.link(display, box, title, other)
    return display


def bands(*heights: int) -> list[Box]:
    """Strips across the page, from the top, and a last one that takes what is left."""
    boxes, top = [], _BANNER + _MARGIN
    for height in (*heights, None):
        height = height or _HEIGHT - _MARGIN - top
        boxes.append(Box(_MARGIN, top, _WIDTH - 2 * _MARGIN, height))
        top += height + 8
    return boxes


class Card:
    """A titled white box."""

    def __init__(self, display: Display, box: Box, title: str) -> None:
        widgets.rectangle(display, box, theme.CARD, theme.EDGE)
        self._display = display
        self._free = Box(box.x + _PADDING, box.y + 6, box.width - 2 * _PADDING, box.height - 16)
        self.heading = self.row()
        widgets.label(display, self.heading, title, theme.HEADING, theme.INK)

    def row(self, height: int = 24) -> Box:
        """The next free row."""
        free = self._free
        if height > free.height:
            raise ValueError(f"a row of {height} px does not fit into {free}")
        self._free = free._replace(y=free.y + height + _GAP, height=free.height - height - _GAP)
        return free._replace(height=height)

    def rest(self) -> Box:
        """All that is still free."""
        return self.row(self._free.height)

    def beside_title(self, name: str, caption: str, width: int, **look: int) -> None:
        """A PV in small letters, in the top right corner."""
        left, right = self.heading.split(self.heading.width - width - 8)
        widgets.label(self._display, left, caption, theme.SMALL, align=widgets.RIGHT)
        widgets.reading(self._display, right, name, font=theme.SMALL, **look)

    def heat_map(self, name: str, reach: str | float, *, signed: bool = True) -> None:
        """Fill the card with a matrix. The PV `reach` also stands by the title, for its unit."""
        if isinstance(reach, str):
            self.beside_title(reach, "Scale", 130, format=widgets.COMPACT, precision=4)
        plots.heat_map(self._display, self.rest(), name, reach, signed=signed)

    def captioned(self, caption: str, width: int = 150) -> Box:
        """The right end of a row that starts with `caption`."""
        row = self.row()
        left, right = row.split(row.width - width - 8)
        widgets.label(self._display, left, caption)
        return right

    def show(self, name: str, caption: str | None = None, width: int = 150) -> None:
        """A row with a PV, which can be set there if it is writable."""
        pv = self._display.pv(name)[1]
        widget = widgets.control if pv.writable else widgets.reading
        widget(self._display, self.captioned(caption or pv.description, width), name)
