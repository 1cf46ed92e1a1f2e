"""A matrix as delimited text, with or without a row and a column of names."""

import csv
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from liveorm import units
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files import stored
from liveorm.files.formats.labels import bpm_labels, corrector_labels, labelled
from liveorm.files.matrix import Matrix, as_response
from liveorm.files.table import (
    SPACES,
    Row,
    Table,
    as_cell,
    as_units,
    from_cell,
    is_number,
    name_and_unit,
    split,
)
from liveorm.files.text import open_text

VERSION = 1
"""Of the comment lines that our exports add."""

_FACT = re.compile(r"(liveorm_matrix|date|trust|samples|sigma|(?:bpm|corrector)_\w+) *([,;\t ])")
_UNIT = re.compile(r"[(\[]?[^\W\d]+[)\]]? ?/ ?[(\[]?[^\W\d]+")
_NAME = re.compile(r"\S*\d\S*")
_SUMMARY = re.compile(r"(total|sum|mean|average|rms):?", re.I)
_CORNER = re.compile(r"(bpms?|bpm.?name|name|device|index|row|no\.?|nr\.?)?(\s*[(\[].*)?", re.I)


def read(path: Path) -> Matrix:
    """The numbers, with any names beside them and any unit that is stated above them."""
    with open_text(path) as stream:
        table = Table(path, stream)
        lines = list(table)
    rows = _without_empty_columns([row for row in lines if row.comment is None])
    first = next((k for k, row in enumerate(rows) if _is_data(row, rows[-1])), None)
    if first is None:
        where = f", line {rows[0].line}" if rows else ""
        raise InputError(f"{path}{where}: expected a matrix of numbers, but found none")
    if len(rows) > first + 1 and _is_numbering(rows[first], rows[first + 1]):
        first += 1
    stated = as_units(rows[first - 1].cells) if first > 1 else None
    matrix = _body(table, rows[first - 1 - bool(stated)] if first else None, rows[first:])
    if stated and all(stated := stated[-matrix.correctors.count :]) and matrix.bpms.units:
        matrix = replace(matrix, correctors=replace(matrix.correctors, units=tuple(stated)))
    facts = _facts(lines)
    if "liveorm_matrix" in facts:
        return _with_facts(table, matrix, facts)
    above = [row for row in lines if row.line < rows[first].line]
    return matrix if matrix.unit else _with_stated_unit(matrix, above)


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    """Spreadsheets pad rows on the right, and keep a margin on the left."""
    margin = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    ends = [max(k for k, cell in enumerate(row.cells) if cell) + 1 for row in rows]
    return [Row(row.line, row.cells[margin:end]) for row, end in zip(rows, ends, strict=True)]


def _is_data(row: Row, last: Row) -> bool:
    """Lenient, so that a first row with a slip in it is reported, not passed over as a title."""
    numbers = sum(map(is_number, row.cells))
    if numbers > len(row.cells) / 2 or len(row.cells) != len(last.cells):
        return numbers > len(row.cells) / 2
    is_title = row.cells[0][:1].isalpha() and is_number(last.cells[0])
    return any(map(_has_decimals, row.cells)) or (numbers > 0 and not is_title)


def _has_decimals(cell: str) -> bool:
    return is_number(cell) and not cell.lstrip("+-").isdigit()


def _is_numbering(row: Row, below: Row) -> bool:
    """Whether a row only numbers the columns, as data frames write it."""
    has_corner = not is_number(row.cells[0])
    cells = row.cells[has_corner:]
    counts = any(cells == [str(start + k) for k in range(len(cells))] for start in (0, 1))
    if has_corner:
        return counts and bool(_CORNER.fullmatch(row.cells[0]))
    return counts and len(cells) > 2 and all(map(_has_decimals, below.cells[-len(cells) :]))


def _body(table: Table, above: Row | None, rows: list[Row]) -> Matrix:
    width = len(rows[0].cells)
    header = [] if above is None else above.cells
    has_corner = len(header) == width > 1 and bool(_CORNER.fullmatch(header[0]))
    has_labels = width > 1 and (has_corner or not any(is_number(row.cells[0]) for row in rows))
    if has_labels and not has_corner and all(re.match(r"[-+]?\d*[.,]\d", r.cells[0]) for r in rows):
        has_labels = False  # Numbers gone wrong, not names.
    if table.separator != SPACES and len(header) > width and all(map(_NAME.fullmatch, header[1:])):
        raise table.error(rows[0], f"expected {len(header)} cells as in the header, not {width}")
    if has_labels and _SUMMARY.fullmatch(rows[-1].cells[0]):
        raise table.error(rows[-1], f"expected a BPM, not {rows[-1].cells[0]}; delete this row")
    values = []
    for row in rows:
        if len(row.cells) != width:
            cause = f"expected {width} cells as in line {rows[0].line}, not {len(row.cells)}"
            raise table.error(row, cause)
        if not all(cells := row.cells[has_labels:]):
            raise table.error(row, f"cell {cells.index('') + has_labels + 1} is empty")
        values.append(table.numbers(row, cells))
    n, m = len(rows), width - has_labels
    # Between spaces, a title may happen to have a word for each column.
    is_words = table.separator == SPACES and any(cell.isalpha() for cell in header[-m:])
    if len(header) not in (m, width) or (is_words and not has_labels):
        header = []
    matrix = Matrix(
        as_response(values),
        _devices([row.cells[0] for row in rows] if has_labels else [], n),
        _devices(header[-m:], m),
    )
    if (
        above is not None
        and len(above.cells) == width
        and matrix.correctors.names is None
        and not has_corner
    ):
        return matrix.noting(f"line {above.line} is taken as a title, and left out")
    return matrix


def _devices(cells: list[str], count: int) -> Devices:
    if not all(cells) or all(map(is_number, cells)):
        return Devices(count)
    names, stated = zip(*(name_and_unit(from_cell(cell)) for cell in cells), strict=True)
    return replace(labelled(names), units=stated if all(stated) else None)


def _with_stated_unit(matrix: Matrix, above: list[Row]) -> Matrix:
    """A title, a comment or the corner cell may say `mm/A`."""
    stated = {
        ratio: row.line
        for row in above
        for found in _UNIT.findall(row.comment or " ".join(row.cells))
        if all(map(units.is_known, ratio := units.split_ratio(found)))
    }
    if len(stated) > 1:
        listed = " and ".join(f"{a}/{b} in line {line}" for (a, b), line in stated.items())
        raise InputError(f"expected one unit, but it has {listed}")
    for (bpm_unit, corrector_unit), line in stated.items():
        matrix = matrix.assuming(f"{bpm_unit}/{corrector_unit}")
        return matrix.noting(f"its unit is {matrix.unit}, as line {line} says")
    return matrix


def _facts(lines: list[Row]) -> dict[str, list[Row]]:
    """Our own comment lines, by their first word."""
    facts: dict[str, list[Row]] = {}
    for row in lines:
        if row.comment and (found := _FACT.match(row.comment)):
            cells = [cell for cell in split(row.comment, found[2])[1:] if cell]
            facts.setdefault(found[1], []).append(Row(row.line, cells))
    return facts


def _with_facts(table: Table, matrix: Matrix, facts: dict[str, list[Row]]) -> Matrix:
    said: dict[str, Any] = {key: list(map(from_cell, rows[0].cells)) for key, rows in facts.items()}
    stored.check_version("an export", float(said["liveorm_matrix"][0]), VERSION)
    sides = []
    for side, found, labels_of in (
        ("bpm", matrix.bpms, bpm_labels),
        ("corrector", matrix.correctors, corrector_labels),
    ):
        if (key := f"{side}_planes") in said:
            said[key] = [plane.replace("unknown", "") for plane in said[key]]
        try:
            sides.append(stored.devices_from(said, side, found.count))
            if found.names and list(found.names) != _as_read(labels_of(sides[-1])):
                raise InputError(f"the {side} names differ from those in the comments")
        except ValueError as error:
            raise InputError(f"{error}; after editing, delete or mend the # lines") from None
    sigma = [Table(table.path, []).numbers(row, row.cells) for row in facts.get("sigma", [])]
    return Matrix(
        matrix.response,
        sides[0],
        sides[1],
        sigma=as_response(sigma) if sigma else None,
        trust=said.get("trust", [None])[0],
        date=stored.read_date(said.get("date", [""])[0]),
        samples=int(float(said["samples"][0])) if "samples" in said else None,
    )


def _as_read(labels: list[str]) -> list[str]:
    return [name_and_unit(label)[0] for label in labels]


def encode(matrix: Matrix, separator: str) -> tuple[bytes, list[str]]:
    """Numbers between comment lines. With commas or tabs, known names stand beside them too."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")

    def comment(key: str, cells: list[Any]) -> None:
        text.write("# ")
        writer.writerow([key, *(as_cell(c) if isinstance(c, str) else c for c in cells)])

    date = None if matrix.date is None else stored.spell_date(matrix.date)
    facts = {"liveorm_matrix": VERSION, "date": date, "trust": matrix.trust}
    for key, value in (facts | {"samples": matrix.samples}).items():
        if value is not None:
            comment(key, [value])
    for key, values in stored.device_fields(matrix.bpms, matrix.correctors).items():
        cells = [cell if cell != "" else "unknown" for cell in np.ravel(values).tolist()]
        uniform = key.endswith(("units", "planes")) and len(set(cells)) == 1
        comment(key, cells[:1] if uniform else cells)
    rows = matrix.response.tolist()
    if separator != SPACES and (matrix.bpms.names or matrix.correctors.names):
        writer.writerow(["BPM", *map(as_cell, corrector_labels(matrix.correctors))])
        rows = [[as_cell(n), *row] for n, row in zip(bpm_labels(matrix.bpms), rows, strict=True)]
    writer.writerows(rows)
    for row in [] if matrix.sigma is None else matrix.sigma.tolist():
        comment("sigma", row)
    return text.getvalue().encode(), []
