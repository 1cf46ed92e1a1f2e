"""Phoebus screens. They have no scripts, and the macro `P` fits them to any ring."""

from collections.abc import Mapping
from pathlib import Path

from liveorm.errors import InputError
from liveorm.files.atomic import write_atomically
from liveorm.site.screens.dither import dither
from liveorm.site.screens.layout import DITHER_SCREEN, MATRIX_SCREEN, OVERVIEW_SCREEN
from liveorm.site.screens.matrix import matrix
from liveorm.site.screens.overview import overview

__all__ = ["DITHER_SCREEN", "OVERVIEW_SCREEN", "screens", "write_screens"]


def screens(prefix: str) -> dict[str, str]:
    """The text of each screen, by file name. `prefix` serves where the launcher sets no `P`."""
    if not prefix.isascii() or not prefix.isprintable() or set(prefix) & set(" $()"):
        raise InputError(f"expected a prefix in ASCII, without spaces, $ or (), not {prefix!r}")
    makers = {OVERVIEW_SCREEN: overview, MATRIX_SCREEN: matrix, DITHER_SCREEN: dither}
    return {file: make(prefix).text() for file, make in makers.items()}


def write_screens(folder: Path, texts: Mapping[str, str], *, force: bool = False) -> list[Path]:
    """Write all of the screens or none. One that differs may have been edited, so needs `force`."""
    files = {folder / name: text.encode() for name, text in texts.items()}
    for path, data in files.items():
        if not force and path.exists() and path.read_bytes() != data:
            raise InputError(f"{path} exists and differs; --force replaces it")
    folder.mkdir(parents=True, exist_ok=True)
    for path, data in files.items():
        write_atomically(path, data)
    return list(files)
