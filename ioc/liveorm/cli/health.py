"""`liveorm health`: a check for containers and monitoring systems."""

from typing import Annotated

import typer

from liveorm.cli.site import ConfigFile
from liveorm.errors import InputError


def health(
    config: ConfigFile,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for two heartbeats.")] = 5.0,
) -> None:
    """Exit with 0 if the IOC's heartbeat advances, and with 1 if not.

    It looks on this host first, then wherever the EPICS_CA_* variables say. An IOC whose inputs
    are down counts as healthy, since a restart would not bring them back.
    """
    import asyncio

    from liveorm.config import load_config
    from liveorm.epics.heartbeat import heartbeats, search_this_host

    if not 1 < timeout <= 3600:
        raise InputError(f"--timeout: expected more than 1 s and at most 3600 s, not {timeout:g}")
    pv = f"{load_config(config).prefix}HEARTBEAT"
    search_this_host()
    match asyncio.run(heartbeats(pv, timeout)):
        case [first, second]:
            typer.echo(f"healthy: {pv} went from {first} to {second}")
            return
        case [only]:
            typer.echo(f"unhealthy: {pv} stayed at {only} for {timeout:g} s")
        case _:
            typer.echo(f"unhealthy: {pv} did not answer within {timeout:g} s")
    raise typer.Exit(1)
