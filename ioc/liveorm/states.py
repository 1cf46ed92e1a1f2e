"""The words in which the IOC tells what it is doing. Their order is that of the enum PVs."""

from enum import StrEnum
from typing import Literal

Wiring = Literal["offset", "accumulating", "overwriting"]
"""How dither meets the feedback."""


class State(StrEnum):
    """`STATE`."""

    CONNECTING = "Connecting"
    RUNNING = "Running"
    PAUSED = "Paused"
    GATED = "Gated"
    DROPPING = "Dropping frames"
    STALE = "Stale input"
    STOPPING = "Stopping"


class PatternName(StrEnum):
    """`DITHER:PATTERN`."""

    ROUND_ROBIN = "Round robin"
    SHAPED = "Shaped"


class DitherState(StrEnum):
    """`DITHER:STATE`. A Channel Access enum has room for no more than these 16."""

    OFF = "Off"
    RUNNING = "Running"
    NOT_CONFIGURED = "Not configured"
    DRY_RUN = "Dry run"
    AT_TARGET = "At target"
    WAITING = "Waiting"
    RESTORING = "Taking it off"
    PAUSED = "Paused by operator"
    PAUSED_PERMIT = "Paused by permit"
    TRIP_PERMIT = "Tripped: permit"
    TRIP_STALE = "Tripped: stale input"
    TRIP_ORBIT = "Tripped: orbit"
    TRIP_PUT = "Tripped: put"
    TRIP_FEEDBACK = "Tripped: feedback"
    TRIP_JOURNAL = "Tripped: journal"
    TRIP_INTERNAL = "Tripped: internal error"

    @property
    def tripped(self) -> bool:
        """Whether this is a trip, which latches."""
        return self.name.startswith("TRIP_")


class Drop(StrEnum):
    """Why a frame was not used. Each has a `DROPS:` PV."""

    INCOMPLETE = "incomplete"
    UNSETTLED = "unsettled"
    TORN = "torn"
    REPEATED = "repeated"
    LOST = "lost"
    READBACK = "readback"
    GATED = "gated"
    SKEW = "skew"
    OVERLOAD = "overload"
