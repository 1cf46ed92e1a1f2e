"""A CSV with a time column and a column for each PV, as an archiver exports it."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from liveorm import units
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.pairs import Frames
from liveorm.files.recordings.columns import Columns, Selection, choose
from liveorm.files.recordings.framing import Framer, Update
from liveorm.files.recordings.header import Header, find_header
from liveorm.files.recordings.recording import Blocks, Recording, Stretch, block_length
from liveorm.files.recordings.times import Clock
from liveorm.files.table import SPACES, Row, Table
from liveorm.files.text import open_text

_ROWS_TO_JUDGE_BY = 300
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")


def read(path: Path, selection: Selection) -> Recording:
    """Find the columns. The rows are streamed."""
    with open_text(path) as stream:
        header = find_header(Table(path, stream))
    notes: list[str] = []
    try:
        columns = choose(header.names, selection, notes)
    except InputError as error:
        raise InputError(f"{path}, line {header.row.line}: {error}") from None

    def stretches(with_states: bool) -> Iterator[Stretch]:
        yield Stretch(_blocks(path, header, columns, selection, notes))

    bpms, correctors = (_devices(header, side) for side in (columns.bpms, columns.correctors))
    return Recording(bpms, correctors, stretches, has_columns=True, notes=notes)


def _devices(header: Header, positions: list[int]) -> Devices:
    names = tuple(header.names[k] for k in positions)
    stated = tuple(header.units[k] for k in positions)
    return Devices(len(names), names, stated if all(stated) else None, pvs=names)


def _blocks(
    path: Path, header: Header, columns: Columns, selection: Selection, notes: list[str]
) -> Blocks:
    n, m = len(columns.bpms), len(columns.correctors)
    dithered = [j for j, k in enumerate(columns.offsets) if k is not None]
    offsets = [k for k in columns.offsets if k is not None]
    pairs = (
        (header.units[k], header.units[columns.correctors[j]])
        for j, k in zip(dithered, offsets, strict=True)
    )
    scale = [units.factor(*pair) if all(pair) else 1.0 for pair in pairs]
    wanted = [*columns.bpms, *columns.correctors, *offsets]
    wanted += [] if columns.gate is None else [columns.gate]
    size, last_used, dropped = path.stat().st_size, True, 0
    with open_text(path) as stream:
        updates = _updates(Table(path, stream), header, wanted, Clock(selection.day_first), notes)
        head = list(islice(updates, _ROWS_TO_JUDGE_BY))
        framer = Framer(n, m + len(offsets), selection.settle, head)
        if framer.filled:
            notes.append("most BPM values repeat the row above, so only changes count as readings")
        found = framer.frames(chain(head, updates))
        while block := list(islice(found, block_length(n, m))):
            time, values, used = map(np.array, zip(*block, strict=True))
            if selection.gate and columns.gate is not None:
                used &= [selection.gate[1](value) for value in values[:, -1]]
            follows, last_used = np.append(last_used, used[:-1])[used], used[-1]
            dropped += int(np.count_nonzero(~used))
            time, values = time[used], values[used]
            correctors, dither = values[:, n : n + m], None
            if offsets:
                dither = np.zeros_like(correctors)
                dither[:, dithered] = values[:, n + m : n + m + len(offsets)] * scale
                correctors = correctors + dither if columns.offsets_add else correctors
            frames = Frames(time, values[:, :n], correctors, dither, follows)
            yield frames, stream.buffer.tell() / size
    if framer.merged:
        notes.append(f"{framer.merged} rows held no whole orbit reading, and joined a frame")
    if dropped:
        notes.append(f"{dropped} frames were unsettled or gated, and are left out")


def _updates(
    table: Table, header: Header, wanted: list[int], clock: Clock, notes: list[str]
) -> Iterator[Update]:
    width = len(header.names)
    short: Row | None = None
    first_doubt = 0
    for row in table:
        if row.comment is not None or row.line <= header.end or row.cells == header.row.cells:
            continue
        if short is not None:
            raise table.error(short, f"expected {width} cells, not {len(short.cells)}")
        cells = _with_whole_date(row.cells, width) if table.separator == SPACES else row.cells
        if len(cells) < width:
            short = row
            continue
        if any(cells[width:]):
            raise table.error(row, f"expected {width} cells as in the header, not {len(cells)}")
        try:
            time = clock.read(" ".join(cells[k] for k in header.time))
        except ValueError as error:
            raise table.error(row, str(error)) from None
        first_doubt = first_doubt or (row.line if clock.undecided else 0)
        cells = [cells[k] for k in wanted]
        yield Update(time, np.array(table.numbers(row, cells)), np.array(list(map(bool, cells))))
    if short is not None:
        notes.append(f"line {short.line}, the last, is cut short and is left out")
    if clock.undecided:
        notes.append(
            f"line {first_doubt}: {clock.undecided} is read with the month first, which bears only "
            "on the result's date; if that is wrong, give --day-first"
        )


def _with_whole_date(cells: list[str], width: int) -> list[str]:
    """Where spaces separate the cells, they also cut a date from its time."""
    if len(cells) == width + 1 and _TIME_OF_DAY.match(cells[1]):
        return [f"{cells[0]} {cells[1]}", *cells[2:]]
    return cells
