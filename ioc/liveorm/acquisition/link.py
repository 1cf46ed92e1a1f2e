"""What acquisition may know of the connections, besides the readings that they bring."""

import math
from typing import Protocol


class Link(Protocol):
    """`Subscriptions` is one. All times are on the clock of `Reading.arrival`."""

    overloaded_at: float
    """When events were last left out because they came too fast."""
    saturated: bool
    """Whether this process is so busy that servers may be leaving events out for its sake."""

    def server(self, pv: str) -> str:
        """A name for the server of a connected PV."""

    def heard_until(self) -> float:
        """The time up to which every server was alive, and its events are handled."""


class PerfectLink:
    """One server, which never freezes, and nothing is left out."""

    overloaded_at = -math.inf
    saturated = False

    def server(self, pv: str) -> str:
        """The one server."""
        return ""

    def heard_until(self) -> float:
        """Always up to date."""
        return math.inf
