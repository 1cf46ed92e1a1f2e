"""Saves state and snapshots on a thread of its own, and knows how the state folder is doing."""

import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from liveorm.config import Config
from liveorm.errors import InputError
from liveorm.estimation.estimate import Estimate
from liveorm.files.snapshots import Snapshots
from liveorm.files.state import SavedState, StateFolder
from liveorm.pvs.spec import Severity
from liveorm.service.learner import can_resume
from liveorm.service.worker import Worker

log = logging.getLogger(__name__)

T = TypeVar("T")

_NOTICE = 3600.0  # seconds for which a fall back stays in alarm


class Keeper:
    """The files in the state folder, which must be locked already."""

    def __init__(self, config: Config, folder: StateFolder) -> None:
        self._config, self._folder = config, folder
        self._bpms, self._correctors = config.bpm_devices, config.corrector_devices
        self._snapshots = Snapshots(config.state_dir / "snapshots", config.storage.snapshots_kept)
        self._worker = Worker("storage")
        self._faults: dict[str, str] = {}
        self._notice, self._notice_until = "", -math.inf

    def load(self) -> SavedState | None:
        """The state to go on from. Raises `InputError` if it is for another ring."""
        saved, notice = self._folder.load(self._bpms, self._correctors)
        if saved is not None and not can_resume(saved, self._config):
            copy = self._folder.keep_copy(saved, "settings")
            notice = f"the estimator's settings changed, so it starts afresh; see {copy.name}"
        if notice:
            log.warning("State: %s", notice)
            self._notice, self._notice_until = notice, time.monotonic() + _NOTICE
        return saved

    def health(self, recording_fault: str) -> tuple[str, str, Severity]:
        """`STORAGE`, `STORAGE:MESSAGE`, and their severity."""
        if faults := [*self._faults.values(), *filter(None, [recording_fault])]:
            return "Failing", "; ".join(faults), Severity.MAJOR
        if time.monotonic() < self._notice_until:
            return "Fell back", self._notice, Severity.MINOR
        return "OK", "", Severity.NO_ALARM

    async def save(self, state: SavedState) -> bool:
        """Make this the state that the next start resumes. False if the disk refused."""
        try:
            await self._write("the state", lambda: self._folder.save(state))
        except InputError:
            return False
        # The disk works again, so an earlier failure of any kind is over.
        self._faults.clear()
        return True

    async def keep_copy(self, state: SavedState, reason: str) -> None:
        """Keep a dated copy. Raises `InputError` if it cannot."""
        path = await self._write("a copy", lambda: self._folder.keep_copy(state, reason))
        log.info("Kept a copy of the state as %s", path)

    async def snapshot(self, estimate: Estimate, scheduled: bool) -> Path:
        """Write a dated snapshot. Raises `InputError` if it cannot."""
        arguments = estimate, self._bpms, self._correctors, time.time(), scheduled
        return await self._write("a snapshot", lambda: self._snapshots.save(*arguments))

    def close(self) -> None:
        """End the thread."""
        self._worker.close()

    async def _write(self, what: str, job: Callable[[], T]) -> T:
        try:
            result = await self._worker.do(job)
        except OSError as error:
            fault = f"{what} cannot be saved in {self._folder.path}: {error.strerror or error}"
            log.error("%s", fault)
            self._faults[what] = fault
            raise InputError(fault) from None
        self._faults.pop(what, None)
        return result
