"""Text files as editors and spreadsheets save them."""

import codecs
import io
import re
from pathlib import Path
from typing import BinaryIO, TextIO

from liveorm.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_FALLBACK = "liveorm.windows"
_HEADING = re.compile(
    r"((bpm|corrector|device|pv|channel|setpoint|trim|readback)s?[ _]?)*(names?|list)?:?", re.I
)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS_FALLBACK, _as_windows_text)


def open_binary(path: Path) -> BinaryIO:
    """Open a file that a user named. Raises `InputError` if that cannot be done."""
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def open_text(path: Path) -> TextIO:
    """Open UTF-8, UTF-16, UTF-32 or Windows-1252 text, with any line ends, as a stream."""
    stream = open_binary(path)
    head = stream.read(4096)
    stream.seek(0)
    encoding = _wide_encoding(head)
    if encoding is not None:
        return io.TextIOWrapper(stream, encoding, "replace")
    if b"\0" in head:
        stream.close()
        raise InputError(f"{path}: expected text, but this is a binary file")
    return io.TextIOWrapper(stream, "utf-8-sig", _WINDOWS_FALLBACK)


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return None


def read_text(path: Path) -> str:
    """The whole of a text file, with `\\n` for line ends. Raises `InputError`."""
    with open_text(path) as stream:
        return stream.read()


def read_names(path: Path, pvs: bool) -> list[str]:
    """A list with one name a line, less comments, blank lines and a heading.

    With `pvs`, each must be a possible PV name. Raises `InputError` with the line at fault.
    """
    lines = [
        (number, name)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if (name := _bare(line))
    ]
    while len(lines) > 1 and _is_heading(lines[0][1], [name for _, name in lines[1:]], pvs):
        del lines[0]
    if not lines:
        raise InputError(f"{path}: expected one name a line, but there are none")
    seen: dict[str, int] = {}
    for number, name in lines:
        if pvs and ("," in name or not re.fullmatch(r"[!-~]+", name)):
            raise InputError(
                f"{path}, line {number}: expected one PV name, in ASCII and without spaces or "
                f"commas, not {name!r:.80}"
            )
        if seen.setdefault(name, number) != number:
            raise InputError(f"{path}, line {number}: {name} is already on line {seen[name]}")
    return list(seen)


def _bare(line: str) -> str:
    name = re.sub(r"(^|\s)#.*", "", line.replace("\ufeff", "").replace("\u200b", ""))
    name = name.strip().strip(",;").strip()
    if len(name) > 1 and name[0] == name[-1] and name[0] in "\"'":
        name = name[1:-1].strip()
    return "" if name.startswith("#") else name


def _is_heading(first: str, rest: list[str], pvs: bool) -> bool:
    if _HEADING.fullmatch(first):
        return True
    # Words above a list of PVs. Two PVs on one line are not words, and must not be skipped.
    words = first.split()
    if len(words) < 2 or any(":" in word[:-1] for word in words):
        return False
    return pvs or all(" " not in name or _HEADING.fullmatch(name) for name in rest)
