"""How a PV is declared. The server, docs, screens and site files are all made from this."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

Kind = Literal["float", "int", "enum", "string", "text"]
"""`string` holds 39 bytes. `text` is a CHAR array of `size` bytes, for anything longer."""

OFF_ON = ("Off", "On")


class Severity(IntEnum):
    """EPICS alarm severities."""

    NO_ALARM = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


@dataclass(frozen=True)
class Guidance:
    """What an operator needs to know when a PV is in alarm."""

    title: str
    """A few words for the alarm table."""
    meaning: str
    action: str
    latching: bool = False
    annunciating: bool = False
    """Whether it concerns the beam, and so is worth speaking aloud in the control room."""
    delay: int = 0
    """Seconds for which an alarm server should let the alarm stand before it reports it."""


@dataclass(frozen=True)
class PV:
    """One PV, named without its prefix."""

    name: str
    kind: Kind
    description: str
    """The DESC field: at most 39 ASCII characters."""
    help: str = ""
    """More for the reference page, where the description is not enough."""
    unit: str = ""
    """A unit, or a key such as `<response>` that stands for one that depends on the ring."""
    size: int | str = 1
    """Elements, or a key such as `<matrix>` that stands for a size that depends on the ring."""
    precision: int = 3
    states: tuple[str, ...] = ()
    writable: bool = False
    alarm: Guidance | None = None
    archive: float | None = None
    """Seconds between archived samples. None: not archived."""
