"""Finds a CSV recording's header among the titles and comments above its rows."""

import re
from typing import NamedTuple

from liveorm.errors import InputError
from liveorm.files.table import SPACES, Row, Table, as_units, from_cell, is_number, name_and_unit

_DATA_ROWS_TO_SEE = 100
_TIME = re.compile(
    r"(unix|epoch|posix|utc|local)?[ _]?(t|time|date|date[ _/]?time|time[ _]?stamps?|secs?|seconds|"
    r"zeit|datum)([ _]?(utc|local|s|ms|ns))?\s*([(\[].*)?",
    re.I,
)


class Header(NamedTuple):
    """What the top of the file says about each column."""

    row: Row
    end: int
    """Its last line, which may be one of units."""
    names: list[str]
    """Empty for the columns in `time`."""
    units: list[str]
    """Empty where none is stated."""
    time: list[int]
    """One column, or a date's and a time's."""


def find_header(table: Table) -> Header:
    """The row with the most distinct names, which may be a comment."""
    rows: list[Row] = []
    data: list[Row] = []
    for row in table:
        rows.append(row)
        data += [row] * (row.comment is None)
        if len(data) == _DATA_ROWS_TO_SEE:
            break
    if not (last := data[-3:]):
        raise InputError("expected a header and rows of readings, but there are none")
    width = max(len(row.cells) for row in last)
    # A sentence has many words too, but hardly as many as the rows have cells.
    fitting = [row for row in rows if table.separator != SPACES or 0 <= width - len(row.cells) <= 1]
    fitting = [row for row in fitting if row.comment is None or abs(width - len(row.cells)) <= 1]
    row = max(fitting, key=lambda row: (len(_names(row)), row.comment is None))
    if len(_names(row)) < 2:
        raise table.error(rows[0], "expected a header that names the time column and each PV")
    for above in rows[: rows.index(row)]:
        if above.comment is None and sum(map(is_number, above.cells)) > len(row.cells) / 2:
            raise table.error(above, f"expected no readings above the header in line {row.line}")
    cells = row.cells[: max(k for k, cell in enumerate(row.cells) if cell) + 1]
    labels = [name_and_unit(from_cell(cell)) for cell in cells]
    stated = [unit or "" for _, unit in labels]
    below = next((other for other in rows if other.line > row.line), row)
    if has_units := as_units(below.cells):
        padded = [*has_units, *[""] * len(cells)]
        stated = [own or unit for own, unit in zip(stated, padded, strict=False)]
    names = [name.removesuffix(" Value").removesuffix(".VAL") for name, _ in labels]
    end = below.line if has_units else row.line
    time = _time_columns(cells, next((own.cells for own in data if own.line > end), []))
    for k in time:
        names[k] = ""
    return Header(row, end, names, stated, time)


def _names(row: Row) -> set[str]:
    return {cell for cell in row.cells if re.search(r"[^\W\d]", cell) and not is_number(cell)}


def _time_columns(header: list[str], sample: list[str]) -> list[int]:
    named = [k for k, cell in enumerate(header) if _TIME.fullmatch(cell) and k < len(sample)]
    if len(named) > 1:
        date, time = (sample[k] for k in named[:2])
        if ":" not in date and not is_number(date) and ":" in time:
            return named[:2]
    return named[:1] or [next((k for k, cell in enumerate(sample) if cell), 0)]
