"""One write to a corrector, and how long things may take."""

import math
from dataclasses import dataclass
from typing import Self

from liveorm.config import Config
from liveorm.readings import Reading


@dataclass(frozen=True)
class Timeouts:
    """In seconds."""

    feedback_period: float
    put: float
    max_age: float
    removal: float
    """How long a put that takes dither off waits for a safe moment."""

    @classmethod
    def of(cls, config: Config) -> Self:
        """As configured, or by default."""
        dither, period = config.dither, config.timing.period
        cycle = config.timing.feedback_period or period
        # A race with an overwriting feedback shows in the updates, and the next put mends it.
        overwriting = dither is not None and dither.wiring == "overwriting"
        return cls(
            feedback_period=cycle,
            put=(dither and dither.put_timeout) or max(period, 0.5),
            max_age=dither.journal_max_age if dither else 0.0,
            removal=1.2 * period if overwriting else 3 * cycle,
        )


@dataclass
class Put:
    """One write, from its planning until the PV shows it."""

    value: float
    before: float
    planned: float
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
    disowned: bool = False
    """Its outcome has been reported as unknown, so it is not booked."""
    echo: Reading | None = None
    in_time: bool = False

    @property
    def unanswered(self) -> bool:
        """Whether it may be waiting in an IOC that is frozen."""
        return self.sent is not None and self.accepted is None

    @property
    def landed_at(self) -> float:
        """When the PV was seen to take its value."""
        return -math.inf if self.echo is None else self.echo.arrival

    def seconds_until(self, later: Reading) -> float:
        """From its landing to a later update: by the clock of the PV's IOC, if that moves."""
        stamped = later.stamp - self.echo.stamp if self.echo else 0.0
        return stamped if stamped > 0 else later.arrival - self.landed_at
