"""One update of an input PV, free of the client library that delivered it."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Reading(NamedTuple):
    """What a monitor delivered."""

    value: Any
    """A float, or a 1-D array for a waveform."""
    stamp: float
    """Unix seconds, by the clock of the IOC that serves the PV."""
    arrival: float
    """Seconds on this process's monotonic clock."""
    valid: bool
    """False for an INVALID alarm, and for a record that was never processed."""


Handler = Callable[[Reading | None], None]
"""Takes each update of one PV, in order, and None when it disconnects."""
