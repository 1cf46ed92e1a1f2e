"""The estimator and its recorder. Every method blocks, and one worker thread calls them all."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from liveorm.arrays import Floats
from liveorm.config import Config
from liveorm.errors import InputError
from liveorm.estimation.estimate import Estimate, Trust
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Frames, Pairer
from liveorm.files.recorder import Recorder
from liveorm.files.state import SavedState

log = logging.getLogger(__name__)


def can_resume(saved: SavedState, config: Config) -> bool:
    """Whether the saved sums were made in the way that the configuration asks for."""
    return replace(saved.settings, memory=None) == replace(config.settings, memory=None)


def adoptable(estimate: Estimate) -> Floats:
    """The estimate's matrix. Raises `InputError` if that is not fit to be a reference."""
    if estimate.trust in (Trust.LEARNING, Trust.SUSPECT):
        raise InputError(f"TRUST is {estimate.trust}, so the estimate is no reference")
    return estimate.response


class Learner:
    """Frames in, estimates out. `operator` gives the settings that are saved with the state."""

    def __init__(
        self,
        config: Config,
        configured: Floats,
        saved: SavedState | None,
        memory: float | None,
        operator: Callable[[], dict[str, Any]],
    ) -> None:
        self.recording_fault = ""
        """Why frames are not being recorded although they should be."""
        self._bpms, self._correctors = config.bpm_devices, config.corrector_devices
        self._settings = replace(config.settings, memory=memory)
        self._configured, self._operator = configured, operator
        self._recorder = Recorder(
            config.state_dir / "recordings", config.storage.recording_megabytes
        )
        self._recording = False
        self._retry_recording_at = 0.0
        self._pairer = Pairer()
        unchanged = saved is not None and np.array_equal(saved.configured, configured)
        self._reference = saved.reference if saved and unchanged else configured
        if saved is not None and can_resume(saved, config):
            self._prior, self._estimator = saved.prior, saved.resume()
            self._estimator.memory = memory
        else:
            self._prior = self._reference
            self._estimator = make_estimator(self._prior, self._settings)

    def take(self, frames: Frames) -> None:
        """Record these frames, and learn from them."""
        if self.recording_fault and time.monotonic() > self._retry_recording_at:
            self._new_segment()
        if self._recording and not self.recording_fault:
            self._record(lambda: self._recorder.write(frames, self.state))
        self._estimator.update(self._pairer.pair(frames))

    def estimate(self) -> Estimate:
        """The matrix as known now, against the reference that is in force."""
        return replace(self._estimator.estimate(), reference=self._reference)

    def state(self) -> SavedState:
        """A copy of all that a later run needs."""
        return SavedState(
            bpms=self._bpms,
            correctors=self._correctors,
            settings=self._settings,
            prior=self._prior,
            reference=self._reference,
            configured=self._configured,
            estimator=self._estimator.state(),
            operator=self._operator(),
            time=time.time(),
        )

    def reset(self) -> None:
        """Forget what was learned, and start from the reference."""
        self._prior, self._pairer = self._reference, Pairer()
        self._estimator = make_estimator(self._prior, self._settings)
        self._new_segment()

    def adopt(self) -> None:
        """Compare with the present estimate from now on."""
        self._reference = adoptable(self.estimate())
        self._new_segment()

    def revert(self) -> None:
        """Compare with the configuration's reference again."""
        self._reference = self._configured
        self._new_segment()

    def set_memory(self, memory: float | None) -> None:
        """See `Settings.memory`."""
        self._settings = replace(self._settings, memory=memory)
        self._estimator.memory = memory
        self._new_segment()

    def set_recording(self, on: bool) -> None:
        """Start or stop recording frames."""
        if on != self._recording:
            self._recording, self.recording_fault = on, ""
            self._record(self._recorder.close)
            self._new_segment()

    def _new_segment(self) -> None:
        """A segment starts from a known state, so that its replay gives this very estimate."""
        if self._recording:
            self._pairer, self.recording_fault = Pairer(), ""
            self._record(lambda: self._recorder.start(self.state()))

    def _record(self, action: Callable[[], None]) -> None:
        try:
            action()
        except OSError as error:
            cause = f"{self._recorder.folder} cannot be written: {error.strerror or error}"
            log.error("Recording: %s", cause)
            self.recording_fault = cause if self._recording else ""
            self._retry_recording_at = time.monotonic() + 5
