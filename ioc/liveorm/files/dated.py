"""A folder of `.npz` files that are named by their date and a label."""

import re
from pathlib import Path

from liveorm.files.atomic import write_atomically
from liveorm.files.stored import date_for_name

_NAME = re.compile(r"(?P<date>\d{4}-\d\d-\d\dT\d{6}Z)(\.(?P<repeat>\d+))?-(?P<label>[\w-]+)\.npz")


class DatedFiles:
    """Files such as `2026-03-01T120000Z-reset.npz`. Others in the folder are left alone."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def add(self, content: bytes, time: float, label: str) -> Path:
        """Write one more, which never replaces another."""
        self.folder.mkdir(parents=True, exist_ok=True)
        date = date_for_name(time)
        repeats = [repeat for own, repeat, _, _ in self._entries() if own == date]
        if repeats:
            date += f".{max(repeats) + 1}"
        path = self.folder / f"{date}-{re.sub(r'[^A-Za-z0-9]+', '-', label)[:40] or 'copy'}.npz"
        write_atomically(path, content)
        return path

    def paths(self, label: str | None = None) -> list[Path]:
        """Those with this label, or all, oldest first."""
        return [path for _, _, own, path in self._entries() if label in (None, own)]

    def prune(self, kept: int, spare: Path, label: str | None = None) -> None:
        """Delete the oldest beyond `kept`, but not `spare`, even if the clock was set back."""
        others = [path for path in self.paths(label) if path != spare]
        for path in others[: max(0, len(others) - kept + 1)]:
            path.unlink(missing_ok=True)

    def _entries(self) -> list[tuple[str, int, str, Path]]:
        return sorted(
            (name["date"], int(name["repeat"] or 0), name["label"], path)
            for path in self.folder.glob("*.npz")
            if (name := _NAME.fullmatch(path.name))
        )
