"""Writes that leave either the old file or the new one, whenever the power fails."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

UNFINISHED = ".*.unfinished"
"""Matches what a process leaves behind if it is killed while it writes."""


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file's content. On `OSError`, as with a full disk, the old content stays."""
    with replacing(path) as unfinished:
        unfinished.write_bytes(data)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, and make that file `path` if the block ends without an error."""
    target = path.resolve()  # A link to the file stays a link.
    unfinished = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.unfinished")
    try:
        yield unfinished
        sync(unfinished)
        unfinished.replace(target)
        sync(target.parent)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(unfinished)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        if unfinished.exists():
            unfinished.unlink()


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
