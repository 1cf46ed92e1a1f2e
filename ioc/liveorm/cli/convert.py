"""`liveorm convert`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from liveorm.cli.outputs import FormatOption, check_output, describe, say_notes


class Plane(StrEnum):
    """What `--plane` takes."""

    x = "x"
    y = "y"


def convert(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="IN",
            help="A matrix file, a saved state or its folder, or an accelerator-toolbox lattice.",
        ),
    ],
    out: Annotated[
        Path,
        typer.Argument(
            metavar="OUT",
            help="Its suffix chooses the format: .npz, .npy, .mat (MML), .json (pyAML), "
            ".pysc.json, .h5 (pyLOCO), .sdds, .csv, .tsv or .txt.",
        ),
    ],
    plane: Annotated[
        Plane | None,
        typer.Option(help="The plane to take, or the plane of a file that states none."),
    ] = None,
    unit: Annotated[
        str | None, typer.Option(help="The unit of a file that states none, such as mm/A.")
    ] = None,
    to_unit: Annotated[
        str | None, typer.Option(help="Convert to this unit, such as um/urad.")
    ] = None,
    format: FormatOption = None,
    bpms: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Of a lattice: the BPM families. May be repeated."),
    ] = None,
    correctors: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Of a lattice: the corrector families, likewise."),
    ] = None,
) -> None:
    """Convert a matrix from one file format to another."""
    from liveorm.files.formats import Elements, read_matrix, write_matrix
    from liveorm.files.stored import about

    check_output(out, format, inputs=[source])
    elements = Elements(bpms or (), correctors or ())
    matrix = read_matrix(source, plane=plane and plane.value, unit=unit, elements=elements)
    say_notes(f"{source.name}: {note}" for note in matrix.notes)
    if to_unit is not None:
        with about(source):
            matrix = matrix.in_units(to_unit)
    say_notes(write_matrix(out, matrix, format))
    typer.echo(f"Wrote {out}: {describe(matrix)}")
