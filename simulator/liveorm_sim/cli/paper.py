"""`liveorm-sim paper`."""

from pathlib import Path
from typing import Annotated

import typer


def paper(
    out: Annotated[Path, typer.Option(help="The folder for the plots and the table.")] = Path(
        "paper"
    ),
    seeds: Annotated[
        int, typer.Option(help="Rings and noises to take the median over.", min=1, max=1000)
    ] = 12,
    long: Annotated[bool, typer.Option(help="Add the runs of five million steps.")] = False,
    plots: Annotated[bool, typer.Option(help="Draw the plots as well as the table.")] = True,
) -> None:
    """Reproduce the figures of the paper (arXiv:2104.05300) with liveorm's own estimator."""
    from liveorm_sim.paper.reproduce import reproduce

    reproduce(out, seeds, long, plots)
