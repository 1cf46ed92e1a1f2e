"""The arithmetic of one dithered PV: what is on it, and the values that a put may have."""

import math

from liveorm.dither.supply import Supply
from liveorm.states import Wiring


class Books:
    """A PV's value, and its `base`: the value that it would hold had dither never run.

    The base is kept for both kinds of feedback, since that may turn out to be of the other kind.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.value = math.nan
        self.accumulated = math.nan
        """The base if the feedback keeps dither, and the base of a trim."""
        self.overwritten = math.nan
        """The base if the feedback erases dither: its last write."""

    @property
    def base(self) -> float:
        """What the PV would hold without dither."""
        return self.overwritten if self.wiring == "overwriting" else self.accumulated

    @property
    def offset(self) -> float:
        """The dither that is on the PV."""
        offset = self.value - self.base
        return offset if math.isfinite(offset) else 0.0

    def rebase(self, value: float) -> None:
        """The PV holds this value, and no dither that the books answer for."""
        self.value = self.accumulated = self.overwritten = value

    def follow(self, value: float) -> None:
        """The feedback wrote this value."""
        self.accumulated = value - (self.value - self.accumulated)
        self.value = self.overwritten = value

    def round_off(self, supply: Supply) -> None:
        """Drop a remainder that is finer than the PV can hold."""
        if self.value != supply.stored(self.base):
            return
        if self.wiring == "overwriting":
            self.overwritten = self.value
        else:
            self.accumulated = self.value

    def with_dither(
        self, wanted: float, amplitude: float, limit: float, supply: Supply
    ) -> float | None:
        """The value that brings the dither to `wanted`, within all limits. None: have none on."""
        amplitude = min(amplitude, limit)
        if not (math.isfinite(wanted) and amplitude > 0) or abs(self.offset) > limit:
            return None
        # On a shared setpoint the steps add up to `wanted`, and none is beyond the limit. That
        # holds the limit under either kind of feedback, and if a step is lost.
        step = _clip(wanted, amplitude) - (self.value - self.accumulated)
        if self.wiring != "offset":
            step = _clip(step, limit)
        offset = _clip(self.offset + step, amplitude)
        if not abs(offset) > 1e-9 * amplitude:
            return None
        value = supply.toward(self.base, offset)
        return value if supply.low <= value <= supply.high else None

    def without_dither(self, supply: Supply) -> float | None:
        """The value that takes dither off, as far as the drive limits let it. None: no nearer."""
        self.round_off(supply)
        value = supply.stored(min(max(self.base, supply.low), supply.high))
        return value if abs(value - self.base) < abs(self.offset) else None


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
