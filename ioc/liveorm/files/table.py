"""Tables of numbers in text, whatever their separator and their decimal mark."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from liveorm import units
from liveorm.errors import InputError

SPACES = " "
"""As a separator: any run of white space."""

_SAMPLE_LINES = 60
_COMMENT_MARKS = ("#", "%", "!", "//", "```")
_CELL_ERRORS = r"N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t]"
"""What a spreadsheet puts after # in a cell that it cannot fill. That is no comment."""
_MISSING = {"nan", "#n/a", "#nv", "n/a", "na", "null", "none", "invalid", "disconnected"}
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "’": "'"})  # noqa: RUF001
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{mark}]\d*)?"
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Row(NamedTuple):
    """A line that is not blank."""

    line: int
    cells: list[str]
    comment: str | None = None
    """The text of a comment line, whose `cells` are that text split like any other row."""


class Table:
    """The rows of a text file, read as they are needed, and the numbers in their cells."""

    def __init__(self, path: Path, lines: Iterable[str]) -> None:
        self.path = path
        self._lines = enumerate(lines, 1)
        self._head: list[tuple[int, str]] = []
        self._mark: tuple[str, int] | None = None
        self.separator = self._look_ahead()

    def __iter__(self) -> Iterator[Row]:
        for number, line in chain(self._head, self._lines):
            text = line.strip("\n\ufeff\x1a")
            if (comment := _comment(text)) is not None:
                yield Row(number, self.split(comment), comment)
            elif any(cells := self.split(text)):
                yield Row(number, cells)

    def split(self, text: str) -> list[str]:
        """The cells of a line."""
        return split(text, self.separator)

    def error(self, row: Row, cause: str) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"{self.path}, line {row.line}: {cause}")

    def numbers(self, row: Row, cells: Sequence[str]) -> list[float]:
        """The values in these cells of a row: NaN for an empty one, and for words such as N/A."""
        text = "\0".join(cells)
        dot, comma = "." in text, "," in text
        mark = self._mark[0] if self._mark else ""
        if not (dot and mark != ".") and not (comma and mark != ",") and "_" not in text:
            try:
                return [float(cell or "nan") for cell in text.replace(",", ".").split("\0")]
            except ValueError:
                pass
        return [self._number(row, cell) for cell in cells]

    def _number(self, row: Row, cell: str) -> float:
        if (parsed := parse_number(cell)) is None:
            raise self.error(row, f"expected a number, not {cell!r:.60}")
        value, mark = parsed
        if mark and self._mark is None:
            if _MAYBE_THOUSANDS.fullmatch(cell) and not self._has_decimal_commas():
                raise self.error(
                    row, f"the comma in {cell} may mark decimals or thousands; save with points"
                )
            self._mark = mark, row.line
        elif mark and self._mark and mark != self._mark[0]:
            words = {".": "point", ",": "comma"}
            raise self.error(
                row,
                f"{cell} has a decimal {words[mark]}, but line {self._mark[1]} has a decimal "
                f"{words[self._mark[0]]}; use one of them, and no marks between thousands",
            )
        return value

    def _has_decimal_commas(self) -> bool:
        cells = (cell for _, line in self._head for cell in self.split(line))
        return self.separator == ";" or any(
            (parse_number(cell) or (0, ""))[1] == "," and not _MAYBE_THOUSANDS.fullmatch(cell)
            for cell in cells
        )

    def _look_ahead(self) -> str:
        """Read the first lines, and return the separator that makes most of their cells numbers."""
        sample: list[str] = []
        for number, line in self._lines:
            if not sample and (declared := re.fullmatch(r'"?sep=(.)"?\W*', line, re.I)):
                return declared[1]
            self._head.append((number, line))
            if line.strip() and _comment(line) is None:
                sample.append(line.strip("\n")[:2000])
            if len(sample) == _SAMPLE_LINES:
                break
        scores = {s: _numeric_share(sample[-20:], s) for s in ("\t", ";", ",", "|", SPACES)}
        return max(scores, key=lambda separator: scores[separator])


def split(text: str, separator: str) -> list[str]:
    """The cells of a line, without quotes, padding or a comment at its end."""
    if '"' in text:
        if separator == SPACES:
            text = text.replace("\t", " ").strip()
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    if "#" in text:
        text = re.sub(rf"\s#(?!{_CELL_ERRORS}).*", "", text)
    if separator == SPACES:
        return text.split()
    return [cell.strip() for cell in text.split(separator)]


def parse_number(cell: str) -> tuple[float, str] | None:
    """A cell's value and its decimal mark, which is "" if it has none. None if it is no number."""
    text = cell.translate(_SPELLINGS).strip()
    if not text or text.lower() in _MISSING:
        return math.nan, ""
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+$)", "e", text)  # Fortran's exponent
    for mark, group in (".,", ",."):
        if group not in text and _NUMBER.fullmatch(plain := text.replace(mark, ".")):
            return float(plain), mark * (mark in text)
    for mark, group in (".,", ",."):
        if re.fullmatch(_GROUPED.format(group=group, mark=mark), text):
            plain = re.sub(f"[{group}' ]", "", text).replace(mark, ".")
            return float(plain), mark * (mark in text or group in text)
    return None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, or a word for a missing one."""
    return bool(cell) and parse_number(cell) is not None


def name_and_unit(label: str) -> tuple[str, str | None]:
    """A label such as `BPM1 [mm]` or `BPM1 (µm)`, taken apart."""
    found = re.fullmatch(r"(.*?)\s*[\[(]([^\[\]()]+)[\])]", label)
    if found and units.is_known(found[2]):
        return found[1], units.normalise(found[2])
    return label, None


def as_units(cells: Sequence[str]) -> list[str] | None:
    """The units in a row that stands below a header, "" for a dash. None for any other row."""
    found = [units.normalise(cell).strip("-–") for cell in cells]
    fitting = sum(not unit or all(map(units.is_known, unit.split("/"))) for unit in found)
    if fitting < len(cells) - 1 or any(map(is_number, cells)) or fitting < 2:
        return None
    return [unit if units.is_known(unit) else "" for unit in found]


def as_cell(text: str) -> str:
    """Text that no spreadsheet takes for a formula, a number or a date."""
    text = re.sub(r"\s", " ", text)
    return f"'{text}" if re.match(r"[-+=@'.#%!/\d\s]", text) or is_number(text) else text


def from_cell(cell: str) -> str:
    """The reverse of `as_cell`."""
    return cell.removeprefix("'")


def _comment(line: str) -> str | None:
    text = line.strip(" \t\n\ufeff")
    if text.startswith('"#'):  # A spreadsheet has quoted it.
        return text[2:].replace('"', "", 1).strip()
    if text.startswith(_COMMENT_MARKS) and not re.match(f"#({_CELL_ERRORS})", text):
        return text.lstrip("#%!/").lstrip(" ")
    return None


def _numeric_share(lines: list[str], separator: str) -> float:
    rows = [split(line, separator)[:30] for line in lines]
    if separator != SPACES and sum(len(row) > 1 for row in rows) < len(rows) / 3:
        return -1
    cells = [cell for row in rows if separator == SPACES or len(row) > 1 for cell in row if cell]
    return sum(map(is_number, cells)) / max(1, len(cells))
