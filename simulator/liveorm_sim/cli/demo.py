"""`liveorm-sim demo`."""

from typing import Annotated

import typer

from liveorm_sim.cli.options import number


def demo(
    ring_options: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[-- RING OPTIONS]",
            help="Options of `liveorm-sim run`, for a ring other than the paper's.",
            show_default=False,
        ),
    ] = None,
    duration: Annotated[
        float | None, number("Seconds to run once dither is on. Absent: until Ctrl-C.")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            help="The ring serves on this port and the IOC on the next. Absent: two free ones.",
            min=5001,
            max=65534,
        ),
    ] = None,
) -> None:
    """Run a simulated ring and the liveorm IOC on loopback, and watch the estimate converge."""
    from liveorm_sim.demo.show import show

    show(ring_options or [], duration, port)
