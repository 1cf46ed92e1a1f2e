"""`liveorm screens`, `alarms` and `archive`: files for the site's control system."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The IOC's TOML file.")]
ScreenFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write to.")]
Force = Annotated[bool, typer.Option("--force", help="Replace screens that differ.")]


def screens(
    folder: ScreenFolder,
    prefix: Annotated[
        str, typer.Option(help="The IOC to show where Phoebus is given no macro P.")
    ] = "ORM:",
    force: Force = False,
) -> None:
    """Write the Phoebus screens."""
    from liveorm.site.screens import screens, write_screens

    for path in write_screens(folder, screens(prefix), force=force):
        typer.echo(path)


def alarms(
    config: ConfigFile,
    name: Annotated[
        str, typer.Option(help="The name of the alarm server's configuration.")
    ] = "Accelerator",
    screens: Annotated[
        str | None,
        typer.Option(
            metavar="LOCATION",
            help="The folder or URL where Phoebus finds the screens. Each alarm then links to one.",
        ),
    ] = None,
) -> None:
    """Print XML for the Phoebus alarm server, with guidance for each alarm."""
    from liveorm.config import load_config
    from liveorm.site.alarms import alarm_tree

    typer.echo(alarm_tree(load_config(config), name, screens).encode(), nl=False)


def archive(config: ConfigFile) -> None:
    """Print the PVs to archive, as JSON for the Archiver Appliance."""
    from liveorm.config import load_config
    from liveorm.site.archive import archive_list

    typer.echo(archive_list(load_config(config)), nl=False)
