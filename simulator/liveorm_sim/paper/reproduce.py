"""Run the paper's experiments, print the table and save the plots."""

from functools import cache
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from liveorm_sim.paper import figures, plots
from liveorm_sim.paper.experiment import Case, Course, run_case


def reproduce(folder: Path, seeds: int, long: bool, draw: bool) -> None:
    """Write `table.md` and, if `draw`, the plots into the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    console = Console(stderr=True)

    @cache
    def courses(case: Case) -> list[Course]:
        label = f"{case.bpms} x {case.correctors}, {case.noise:g} mm, {1000 * case.dither:g} urad"
        each = track(
            range(seeds), label, console=console, transient=True, disable=not console.is_terminal
        )
        return [run_case(case, seed) for seed in each]

    with threadpool_limits(1):  # matrices this small are only slowed by threads
        found = figures.figures(courses) + (figures.long_figures(courses) if long else [])
        table = figures.markdown(found)
        (folder / "table.md").write_text(table, encoding="utf-8")
        within = sum(abs(figure.deviation) <= figures.TOLERANCE for figure in found)
        typer.echo(table)
        typer.echo(
            f"Medians over {seeds} seeds: {within} of {len(found)} are within "
            f"{100 * figures.TOLERANCE:g} % of the paper."
        )
        drawings = [plots.over_time, plots.scans, plots.shapes, plots.against_theory]
        for drawing in drawings + [plots.asymptotics] * long if draw else []:
            path = folder / f"paper-{drawing.__name__.replace('_', '-')}.png"
            drawing(courses).savefig(path, dpi=90)
            typer.echo(f"Wrote {path}")
