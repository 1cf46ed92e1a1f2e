"""`liveorm replay`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liveorm.cli.convert import Plane
from liveorm.cli.outputs import FormatOption, check_output, say_notes

if TYPE_CHECKING:
    from liveorm.replay import Result

_COLUMNS = "a column, a pattern such as '*BPM*', or a file with one name a line. May be repeated."


class Method(StrEnum):
    """What `--method` takes."""

    auto = "auto"
    paper = "paper"


def replay(
    recording: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING",
            help="The IOC's recording (one .h5 segment, or their folder), an .npz, or a CSV with "
            "a time column and a column for each PV.",
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The result. An .npz keeps all that a report needs."),
    ],
    reference: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The matrix to start from and to compare with. Default: the IOC's, or none.",
        ),
    ] = None,
    method: Annotated[Method | None, typer.Option(help="Default: the IOC's, or auto.")] = None,
    p0: Annotated[
        float | None,
        typer.Option(metavar="X", help="For paper: the initial P, in 1/(corrector unit)²."),
    ] = None,
    memory: Annotated[
        float | None,
        typer.Option(
            metavar="SAMPLES", help="Data this old have 1/e of their weight. 0: never forget."
        ),
    ] = None,
    afresh: Annotated[
        bool, typer.Option("--afresh", help="Leave out what the IOC knew before its recording.")
    ] = False,
    plane: Annotated[
        Plane | None, typer.Option(help="The plane to take from a reference that has both.")
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(help="BPM unit per corrector unit of a recording that states none."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A configuration, for the devices, reference and settings."
        ),
    ] = None,
    bpms: Annotated[
        list[str] | None, typer.Option(metavar="COLUMNS", help=f"A CSV's BPMs: {_COLUMNS}")
    ] = None,
    correctors: Annotated[
        list[str] | None, typer.Option(metavar="COLUMNS", help="A CSV's correctors, likewise.")
    ] = None,
    dither: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMNS", help="A CSV's dither, which its correctors include."),
    ] = None,
    trims: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMNS", help="A CSV's dither, which adds to its correctors."),
    ] = None,
    settle: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=0,
            help="In a CSV, leave out readings this soon after a row that moved a corrector.",
        ),
    ] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="How a CSV means 01/02/2026."),
    ] = None,
    format: FormatOption = None,
) -> None:
    """Run the IOC's estimator on recorded data."""
    from rich.console import Console
    from rich.progress import Progress

    from liveorm.files.formats import check_writable, write_matrix
    from liveorm.files.recordings import Selection
    from liveorm.files.stored import about
    from liveorm.replay import prepare
    from liveorm.replay import replay as run

    check_output(out, format, inputs=[recording, reference, config])
    selection = Selection(
        _entries(bpms), _entries(correctors), _entries(dither), _entries(trims), day_first=day_first
    )
    job = prepare(
        recording,
        selection,
        reference=reference,
        config=config,
        plane=plane and plane.value,
        unit=unit,
        settle=settle,
    )
    settings = job.settings_with(None if method is None else method.value, p0, memory)
    check_writable(out, job.recording.bpms, job.recording.correctors, format)
    said = len(job.recording.notes)
    say_notes(job.recording.notes)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Replaying", total=1)
        with about(recording):
            result = run(
                job.recording,
                job.reference,
                settings,
                afresh=afresh,
                progress=lambda share: bar.update(task, completed=share),
            )
    say_notes(result.matrix.notes[said:])
    say_notes(write_matrix(out, result.matrix, format))
    typer.echo("\n".join([*_verdict(result), f"Wrote {out}"]))


def _entries(given: list[str] | None) -> list[str]:
    from liveorm.files.text import read_names

    def is_list(entry: str) -> bool:
        return len(entry) < 250 and Path(entry).is_file()

    lists = (read_names(Path(e), pvs=False) if is_list(e) else [e] for e in given or ())
    return [name for names in lists for name in names]


def _verdict(result: "Result") -> list[str]:
    from liveorm.arrays import rms

    matrix, estimate = result.matrix, result.matrix.estimate
    assert estimate is not None
    n, m = matrix.response.shape
    size, dithered = rms(estimate.response), estimate.dithered_samples

    def amount(value: float) -> str:
        unit = f" {matrix.unit}" if matrix.unit and "," not in matrix.unit else ""
        return f"{value:.3g}{unit} rms" + (f", {100 * value / size:.3g} % of B" if size else "")

    suspects = [str(suspect) for suspect in result.diagnosis.suspects] or ["none"]
    rows = [
        ("Data", f"{result.frames} frames of {n} BPMs × {m} correctors"),
        ("Samples", f"{estimate.samples}" + (f", {dithered} with dither" if dithered else "")),
        ("Trust", f"{estimate.trust}: {estimate.message}"),
        ("Error bars", amount(estimate.sigma_rms)),
    ]
    if estimate.reference.any():
        rows.append(("Discrepancy", amount(estimate.discrepancy)))
        rows.append(("Optics", f"{100 * result.diagnosis.optics_change:.2g} % beyond gains"))
    rows += [("" if k else "Suspects", suspect) for k, suspect in enumerate(suspects)]
    return [result.origin, *(f"{title:<12} {text}" for title, text in rows)]
