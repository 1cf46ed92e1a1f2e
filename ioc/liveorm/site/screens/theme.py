"""Colours and fonts. Green, amber and red are kept for what is good, doubtful and wrong."""

from liveorm.site.screens.bob import Colour, Font

PAGE = Colour(232, 236, 240)
CARD = Colour(255, 255, 255)
EDGE = Colour(205, 212, 220)
FIELD = Colour(243, 245, 248)
ENTRY = Colour(226, 240, 253)
BUTTON = Colour(222, 227, 233)
BANNER = Colour(28, 48, 74)
INK = Colour(24, 30, 38)
MUTED = Colour(88, 98, 112)

GOOD = Colour(178, 226, 186)
ACTIVE = Colour(176, 212, 245)
MINOR = Colour(255, 214, 128)
MAJOR = Colour(250, 156, 148)
INVALID = Colour(226, 184, 236)

BLUE = Colour(33, 102, 172)
RED = Colour(178, 24, 43)
ORANGE = Colour(224, 120, 20)
GREY = Colour(140, 148, 158)

DIVERGING = {
    0: Colour(5, 48, 97),
    64: Colour(67, 147, 195),
    127: CARD,
    128: CARD,
    191: Colour(214, 96, 77),
    255: Colour(103, 0, 31),
}
SEQUENTIAL = {0: CARD, 128: Colour(158, 154, 200), 255: Colour(63, 0, 125)}

SMALL = Font(12)
LIST = Font(13)
BODY = Font(14)
STRONG = Font(14, bold=True)
HEADING = Font(15, bold=True)
LARGE = Font(22, bold=True)
