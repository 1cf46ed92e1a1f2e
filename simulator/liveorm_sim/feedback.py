"""The orbit feedback of the simulated ring."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from liveorm.arrays import Floats

Kind = Literal["accumulating", "overwriting"]


@dataclass(frozen=True)
class Feedback:
    """After each reading, setpoint change = −gain · K · orbit. A gain of 0 switches it off."""

    gain: float = 1.0
    regularisation: float = 0.0
    """Tikhonov parameter of K, relative to the largest singular value of the model."""
    kind: Kind = "accumulating"
    """`accumulating` adds to the setpoints as they are. `overwriting` has its own integrator."""
    unused: tuple[int, ...] = ()
    """Correctors that it leaves alone."""

    def correction(self, model: Floats) -> Floats:
        """(m, n) K, without the gain, from a response matrix (n, m)."""
        used = np.delete(np.arange(model.shape[1]), self.unused)
        left, values, right = np.linalg.svd(model[:, used], full_matrices=False)
        largest = values.max(initial=0.0)
        kept = values > 1e-12 * largest
        inverse = values[kept] / (values[kept] ** 2 + (self.regularisation * largest) ** 2)
        correction = np.zeros(model.shape[::-1])
        correction[used] = (right[kept].T * inverse) @ left[:, kept].T
        return correction
