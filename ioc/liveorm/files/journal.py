"""The dither journal: what may be on the correctors, for a start that follows a crash.

The file exists only while dither is on or something may be on a corrector. It is flushed to the
disk when dither starts and when it has ended. In between it is overwritten in place, which outlives
the process and takes microseconds, but may not outlive the host: a journal from before the last
boot therefore proves only that dither was on.
"""

import contextlib
import math
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from pydantic import TypeAdapter, ValidationError

from liveorm.errors import InputError
from liveorm.states import Wiring

VERSION = 1
_TITLE = b"liveorm-journal"


@dataclass(slots=True)
class Entry:
    """An offset that is on a PV, or about to be."""

    pv: str
    wiring: Wiring
    value: float
    """What the PV was last known to hold."""
    base: float
    """What it would then have held without dither."""
    sent: float | None = None
    """The value of a put whose outcome is not known."""
    stride: float = 0.0
    """The size of the feedback's changes to this PV. 0 if it was making none."""
    age: float = 0.0
    """Seconds for which the PV had been out of reach."""


@dataclass(frozen=True)
class Doubt:
    """An offset whose fate cannot be known. It is reported, and never acted on."""

    pv: str
    low: float
    high: float
    """The range of what may remain, in the unit of the PV."""
    cause: str

    @classmethod
    def spanning(cls, pv: str, offsets: Sequence[float], cause: str) -> Self:
        """Any of these offsets may remain, or none."""
        possible = [0.0, *filter(math.isfinite, offsets)]
        return cls(pv, min(possible), max(possible), cause)


@dataclass(frozen=True)
class Page:
    """The whole content of the journal."""

    time: float
    """Unix seconds."""
    boot: str
    """Tells one boot of a host from another."""
    active: bool = False
    """Dither is on, or is still being taken off."""
    entries: list[Entry] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)


_JSON = TypeAdapter(Page)


class DamagedJournalError(Exception):
    """There is a journal, so dither was on, but it cannot be read."""


class Journal:
    """The journal file of one state folder."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "dither.journal"
        self._file: int | None = None
        self._length = 0
        self._active = False

    def read(self) -> Page | None:
        """The page that the last run left, if it left one."""
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            return None
        head, _, body = content.rstrip().partition(b"\n")
        match head.split():
            case [title, version, checksum] if title == _TITLE and version.isdigit():
                if int(version) > VERSION:
                    raise InputError(
                        f"{self.path}: journal version {int(version)} is from a newer liveorm; "
                        "start that one to take its dither off"
                    )
                if checksum == _checksum(body):
                    with contextlib.suppress(ValidationError):
                        return _JSON.validate_json(body)
        with contextlib.suppress(OSError):
            self.path.with_suffix(".damaged").write_bytes(content)
        raise DamagedJournalError(self.path)

    def write(self, page: Page) -> None:
        """Replace the content. A page with nothing on it removes the file."""
        try:
            if page.active or page.doubts:
                self._overwrite(_JSON.dump_json(page), flush=not (page.active and self._active))
            else:
                self.close()
                self.path.unlink(missing_ok=True)
                self._sync_folder()
            self._active = page.active
        except OSError:
            # An outdated page would have the next start take off what is no longer there. An
            # empty file has it raise an alarm.
            with contextlib.suppress(OSError):
                self.close()
                os.truncate(self.path, 0)
            raise

    def close(self) -> None:
        """Let go of the file, and leave it as it is."""
        file, self._file, self._active = self._file, None, False
        if file is not None:
            os.close(file)

    def _overwrite(self, body: bytes, flush: bool) -> None:
        if self._file is None:
            self._file = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o644)
            self._length = os.fstat(self._file).st_size
        content = b"%s %d %s\n%s\n" % (_TITLE, VERSION, _checksum(body), body)
        self._length = max(self._length, len(content))
        if os.pwrite(self._file, content.ljust(self._length), 0) < self._length:
            raise OSError(f"{self.path}: written only in part")
        if flush:
            os.fsync(self._file)
            self._sync_folder()

    def _sync_folder(self) -> None:
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _checksum(body: bytes) -> bytes:
    return b"%08x" % zlib.crc32(body)
