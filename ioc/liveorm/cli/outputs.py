"""What the commands that write a matrix file share."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liveorm.errors import InputError

if TYPE_CHECKING:
    from liveorm.files.matrix import Matrix

FormatOption = Annotated[
    str | None,
    typer.Option(
        "--format",
        help="In place of the suffix: npz, npy, mml, pyaml, pysc, pyloco, sdds, csv, tsv or txt.",
    ),
]


def check_output(out: Path, format: str | None, inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, an output that cannot be written or would destroy data."""
    from liveorm.files.formats import format_for
    from liveorm.files.segment import segments_in
    from liveorm.files.state import StateFolder

    format_for(out, format)
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"{out}: expected a file in a folder that exists")
    if not out.exists():
        return
    if any(path is not None and path.exists() and path.samefile(out) for path in inputs):
        raise InputError(f"{out}: is also an input, and would be lost; give another name")
    if StateFolder(out.parent).owns(out) or out in segments_in(out.parent).values():
        raise InputError(f"{out}: is an IOC's state or recording; give another name")


def say_notes(notes: Iterable[str]) -> None:
    """Tell the user what was assumed or left out."""
    for note in notes:
        typer.echo(f"note: {note}", err=True)


def describe(matrix: "Matrix") -> str:
    """Such as `122 BPMs × 73 correctors, read as mm/A`."""
    n, m = matrix.response.shape
    return f"{n} BPMs × {m} correctors" + (f", read as {matrix.unit}" if matrix.unit else "")
