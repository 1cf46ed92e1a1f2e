"""The feedback as its operator knows it: a switch, a gain, a matrix and a trip."""

from dataclasses import replace

import numpy as np

from liveorm.arrays import Floats, rms
from liveorm.errors import InputError
from liveorm_sim.live.knobs import within
from liveorm_sim.ring import Ring

MAX_LOOP_GAIN = 2.0


class Steering:
    """Runs a ring's feedback within the supplies' drive limit."""

    def __init__(self, ring: Ring, drive_limit: float) -> None:
        self._ring, self._drive_limit = ring, drive_limit
        self._model_correction = ring.correction
        self._good_setpoints, self._good_orbit = ring.setpoints.copy(), np.inf
        self._trip = ""
        self.enabled = True
        self.adoptions = 0

    def answer(self, reading: Floats) -> None:
        """Correct the orbit (n,), or trip if that would take a supply to its limit."""
        ring, valid = self._ring, reading[np.isfinite(reading)]
        if not self.enabled or not len(valid):
            return
        # The bar creeps up, so that the setpoints kept are recent but from before a runaway.
        self._good_orbit *= 1.002
        if (size := rms(valid)) <= self._good_orbit:
            self._good_setpoints, self._good_orbit = ring.setpoints.copy(), size
        ring.correct(reading)
        if (beyond := np.flatnonzero(np.abs(ring.setpoints) > self._drive_limit)).size:
            ring.drive(self._good_setpoints)
            self.enabled = False
            self._trip = f"Stopped: corrector {beyond[0]} reached its drive limit."

    def switch(self, on: bool) -> None:
        """Stop, or start from the setpoints as they are."""
        if on and not self.enabled:
            self._ring.drive(self._ring.setpoints)
            self._good_orbit = np.inf
        self.enabled, self._trip = on, ""

    def set_gain(self, gain: float) -> None:
        """Change the loop gain."""
        gain = within("FB:GAIN", gain, 0, MAX_LOOP_GAIN)
        self._ring.feedback = replace(self._ring.feedback, gain=gain)

    def adopt(self, elements: Floats) -> None:
        """Correct with another matrix, given row by row."""
        m, n = self._model_correction.shape
        if elements.size != m * n or not np.isfinite(elements).all():
            raise InputError(f"expected {m} × {n} finite numbers in CORRECTION")
        self._ring.correction = elements.reshape(m, n).copy()
        self.adoptions += 1

    def revert(self) -> None:
        """Correct with the inverse of the model again."""
        self._ring.correction, self.adoptions = self._model_correction, 0

    @property
    def message(self) -> str:
        """What it is doing, in words."""
        doing = "Running." if self._ring.beam else "Holding: no beam."
        source = f"suggestion {self.adoptions} of the IOC" if self.adoptions else "the model's"
        return f"{self._trip or (doing if self.enabled else 'Off.')} Its matrix is {source}."
