"""One write to a corrector, and how long things may take."""

from dataclasses import dataclass

from liveorm.readings import Reading


@dataclass(frozen=True)
class Timeouts:
    """In seconds."""

    feedback_period: float
    put: float
    max_age: float


@dataclass
class Put:
    """One write, from its planning until the PV shows it."""

    value: float
    before: float
    wanted: float = 0.0
    """The offset that the pattern drew."""
    removal: bool = False
    """It takes dither off, which needs no permit."""
    sent: float | None = None
    accepted: bool | None = None
    """The IOC's answer, once it is there."""
    crossed: bool = False
    """The PV took another value while this was under way."""
    partial: tuple[Reading, float] | None = None
    """An update, with its time, that went part of the way: this put clamped, or another's write."""
    overdue: bool = False
    echo: Reading | None = None
    in_time: bool = False
