"""The conditions without which there is no dither."""

from collections.abc import Callable, Sequence
from functools import partial

from liveorm.config.sources import Permit
from liveorm.readings import Handler, Reading

_GIVEN, _UNHEARD = "given", "not connected"


class Permits:
    """The present state of each permit. `on_change` is called at once, so no glitch is missed."""

    def __init__(self, permits: Sequence[Permit], on_change: Callable[[], None]) -> None:
        self._permits = permits
        self._on_change = on_change
        self._states = [_UNHEARD] * len(permits)
        self._pausing = [False] * len(permits)
        self.lost = ""
        """The first permit whose loss is a trip, and why. Empty if there is none."""
        self.withheld = ""
        """The same for transient permits, which only pause."""
        self.handlers: list[tuple[str, Handler]] = [
            (permit.pv, partial(self._update, index)) for index, permit in enumerate(permits)
        ]
        self._summarise()

    @property
    def lines(self) -> list[str]:
        """Each permit with its state."""
        return [f"{p.pv}: {state}" for p, state in zip(self._permits, self._states, strict=True)]

    @property
    def refused(self) -> bool:
        """Whether a permit is lost in another way than by having yet to connect."""
        states = zip(self._states, self._pausing, strict=True)
        return any(state not in (_GIVEN, _UNHEARD) and not pausing for state, pausing in states)

    def _update(self, index: int, reading: Reading | None) -> None:
        permit, pausing = self._permits[index], False
        if reading is None:
            state = "disconnected"
        elif not reading.valid:
            state = "INVALID"
        elif not isinstance(reading.value, int | float):
            state = "an array, not one number"
        elif permit.holds(reading.value):
            state = _GIVEN
        else:
            state, pausing = f"withheld, reads {reading.value:g}", permit.transient
        if state != self._states[index]:
            self._states[index], self._pausing[index] = state, pausing
            self._summarise()
            self._on_change()

    def _summarise(self) -> None:
        missing = [
            (line, pausing)
            for line, state, pausing in zip(self.lines, self._states, self._pausing, strict=True)
            if state != _GIVEN
        ]
        self.lost = next((line for line, pausing in missing if not pausing), "")
        self.withheld = next((line for line, pausing in missing if pausing), "")
