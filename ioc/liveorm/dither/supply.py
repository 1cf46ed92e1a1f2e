"""What a corrector's PV will take."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

Storage = Literal["double", "float", "integer", "other"]


@dataclass(frozen=True)
class Supply:
    """The properties of one PV, as its IOC reports them."""

    low: float = -math.inf
    high: float = math.inf
    writable: bool = True
    storage: Storage = "double"
    """`other` is anything but one number: text, an enum or an array."""

    def stored(self, value: float) -> float:
        """What the PV would hold after a put of this value, drive limits aside."""
        if self.storage == "float":
            return float(np.float32(value))
        return float(round(value)) if self.storage == "integer" else value

    def toward(self, base: float, offset: float) -> float:
        """The value nearest to base + offset that the PV can hold and that is no further out."""
        value = self.stored(base + offset)
        if abs(value - base) <= abs(offset):
            return value
        if self.storage == "integer":
            return value - math.copysign(1, value - base)
        if self.storage == "float":
            inward = np.float32(math.copysign(math.inf, base - value))
            return float(np.nextafter(np.float32(value), inward))
        return math.nextafter(value, base)
