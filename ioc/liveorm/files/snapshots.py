"""Dated copies of the estimate, as matrix files."""

from pathlib import Path

from liveorm.devices import Devices
from liveorm.estimation.estimate import Estimate
from liveorm.files.dated import DatedFiles
from liveorm.files.diagnosed import diagnosed
from liveorm.files.formats.numpy_files import encode_npz


class Snapshots:
    """A folder of snapshots. Of the scheduled ones the newest `kept` stay; of the others, all."""

    def __init__(self, folder: Path, kept: int = 100) -> None:
        self._files = DatedFiles(folder)
        self._kept = kept

    def save(
        self, estimate: Estimate, bpms: Devices, correctors: Devices, time: float, scheduled: bool
    ) -> Path:
        """Write one, dated with these Unix seconds. `OSError` reaches the caller."""
        content, _ = encode_npz(diagnosed(estimate, bpms, correctors, time)[0])
        path = self._files.add(content, time, "scheduled" if scheduled else "requested")
        if scheduled:
            self._files.prune(self._kept, spare=path, label="scheduled")
        return path

    def paths(self) -> list[Path]:
        """All snapshots, oldest first."""
        return self._files.paths()
