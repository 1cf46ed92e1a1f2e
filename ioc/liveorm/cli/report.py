"""`liveorm report`."""

from pathlib import Path
from typing import Annotated

import typer

from liveorm.errors import InputError


def report(
    source: Annotated[
        Path,
        typer.Argument(
            help="A configuration, a state folder, a saved state, a snapshot or a replay result."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    reference: Annotated[
        Path | None,
        typer.Option(help="Compare with this matrix file. SOURCE may then be any matrix file."),
    ] = None,
    snapshots: Annotated[
        Path | None,
        typer.Option(
            help="The folder of snapshots, where it is not the one that goes with SOURCE."
        ),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(help="Also write each device's gain and fault to this file.")
    ] = None,
    title: Annotated[str, typer.Option(help="The page's heading.")] = "Orbit response matrix",
) -> None:
    """Write one self-contained HTML page for the logbook. The IOC may go on running."""
    from liveorm.files.atomic import write_atomically
    from liveorm.report.findings import gather
    from liveorm.report.page import report_page
    from liveorm.report.table import device_csv

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out: expected a name that ends in .html, not {out}")
    if csv is not None and csv.suffix.lower() != ".csv":
        raise InputError(f"--csv: expected a name that ends in .csv, not {csv}")
    if csv is not None and csv.resolve() in (source.resolve(), reference and reference.resolve()):
        raise InputError(f"--csv: {csv} is also an input, and would be lost")
    findings = gather(source, reference, snapshots)
    write_atomically(out, report_page(findings, title).encode(errors="replace"))
    if csv is not None:
        write_atomically(csv, device_csv(findings))
    for note in findings.notes:
        typer.echo(f"note: {note}", err=True)
    for suspect in findings.diagnosis.suspects:
        typer.echo(suspect)
    typer.echo(f"{out}: {findings.estimate.trust}, suspects: {len(findings.diagnosis.suspects)}")
