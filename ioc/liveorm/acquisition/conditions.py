"""Masks, which switch devices off, and gates, which switch all frames off."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from liveorm.acquisition.sources import Source
from liveorm.arrays import Bools
from liveorm.config.sources import Condition, Group, Mask
from liveorm.readings import Handler, Reading


class Masks:
    """Which BPMs, or which correctors, are enabled.

    Both arrays are replaced and never changed, so a reading can keep the one that it was made with.
    """

    def __init__(self, groups: Sequence[Group], on_change: Callable[[], None] = lambda: None):
        self.enabled: Bools = np.concatenate([np.full(g.size, g.mask is None) for g in groups])
        """False while a mask is unknown."""
        self.disabled: Bools = np.zeros_like(self.enabled)
        """False while a mask is unknown, too."""
        self.handlers: list[tuple[Source, Handler]] = []
        self._on_change = on_change
        first = 0
        for group in groups:
            if mask := group.mask:
                sources = [Source(pv, first + k) for k, pv in enumerate(mask.pvs or ())]
                for source in sources or [Source(mask.waveform or "", first, mask, group.size)]:
                    self.handlers.append((source, partial(self._update, source, mask)))
            first += group.size

    def _update(self, source: Source, mask: Mask, reading: Reading | None) -> None:
        enabled, disabled = self.enabled.copy(), self.disabled.copy()
        values = source.values(reading)
        if values is None:
            enabled[source.devices] = disabled[source.devices] = False
        else:
            on = (values != 0) == (mask.enabled == "nonzero")
            enabled[source.devices] = on & np.isfinite(values)
            disabled[source.devices] = ~on & np.isfinite(values)
        if (enabled != self.enabled).any() or (disabled != self.disabled).any():
            self.enabled, self.disabled = enabled, disabled
            self._on_change()


class Gate(Source):
    """A condition without which no frame is used."""

    def __init__(self, condition: Condition, on_close: Callable[[], None]) -> None:
        super().__init__(condition.pv)
        self.open = False
        self._condition = condition
        self._on_close = on_close
        self._value: float | None = None

    def __str__(self) -> str:
        return super().__str__() if self._value is None else f"{self.pv} is {self._value:g}"

    def update(self, reading: Reading | None) -> None:
        """Take an update of its PV."""
        self._value = self.value(reading)
        self.open = self._value is not None and self._condition.holds(self._value)
        if not self.open:
            self._on_close()
