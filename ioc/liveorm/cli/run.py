"""`liveorm run`."""

import os
from pathlib import Path
from typing import Annotated

import typer

DITHER_LEFT = 3
"""The exit code of an IOC that stopped with dither on a corrector that it could not reach."""


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML configuration.")],
    list_pvs: Annotated[
        bool, typer.Option("--list-pvs", help="Print the name of each PV, and then serve them.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Plan dither, but write to no corrector.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log details too.")] = False,
) -> None:
    """Run the IOC, until SIGTERM or Ctrl-C.

    The usual EPICS_CA_* and EPICS_CAS_* variables say where it looks for PVs and where it serves
    its own. It exits with 3 if dither is left on a corrector that it could not reach.
    """
    # Before NumPy loads. More threads gain little here, and spin on cores that the host needs.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")

    from liveorm.config import load_config

    loaded = load_config(config)

    from liveorm.pvs import ALL_PVS
    from liveorm.service.launch import launch

    if dry_run and loaded.dither is not None:
        loaded.dither.dry_run = True
    if list_pvs:
        typer.echo("\n".join(loaded.prefix + name for name in ALL_PVS))
    if not launch(loaded, config.absolute().parent, verbose):
        raise typer.Exit(DITHER_LEFT)
