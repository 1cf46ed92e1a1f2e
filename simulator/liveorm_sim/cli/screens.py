"""`liveorm-sim screens`."""

import typer

from liveorm.cli.site import Force, ScreenFolder


def screens(folder: ScreenFolder, force: Force = False) -> None:
    """Write the simulator's Phoebus panel, and the IOC's screens with the demo's prefix."""
    from liveorm.site.screens import write_screens
    from liveorm_sim.panel import all_screens

    for path in write_screens(folder, all_screens(), force=force):
        typer.echo(path)
