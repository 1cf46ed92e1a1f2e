"""The demo from start to end."""

import asyncio
import contextlib
import math
import os
import time
from collections.abc import Callable, Sequence

import typer
from rich.console import Console
from rich.live import Live

from liveorm.config import load_config
from liveorm.errors import InputError
from liveorm.signals import stop_signal, stopped
from liveorm_sim.demo.stage import Stage, staged
from liveorm_sim.demo.view import Names, View, directions
from liveorm_sim.demo.watch import Watch

_PATIENCE = 120.0  # seconds for the IOC to get its first frames, on a slow or busy machine


def show(ring_options: Sequence[str], duration: float | None, port: int | None) -> None:
    """Start both IOCs, switch dither on, and show the estimate until it is time to stop."""

    async def main() -> None:
        stop = stop_signal()
        with staged(port) as stage:
            # libca reads these once, when this process first uses it.
            os.environ.update(stage.environment(stage.ports[0]))
            typer.echo("Starting a simulated ring and the liveorm IOC.")
            await _perform(stage, ring_options, stop, duration)
        typer.echo("Both IOCs have stopped.")

    asyncio.run(main())


async def _perform(
    stage: Stage, ring_options: Sequence[str], stop: asyncio.Event, duration: float | None
) -> None:
    async def until(ready: Callable[[], bool], failure: Callable[[], str]) -> bool:
        deadline = time.monotonic() + _PATIENCE
        while not ready():
            stage.check()
            if time.monotonic() > deadline:
                raise InputError(failure())
            if await stopped(stop, 0.05):
                return False
        return True

    stage.start_ring(ring_options)
    if not await until(stage.config.exists, lambda: "the simulator did not start"):
        return
    names = _names(stage)
    stage.start_ioc()
    typer.echo(directions(names, os.environ["EPICS_CA_ADDR_LIST"]))
    # libca searches ever more rarely for what it has not found, so an early start is a late one.
    if not await until(stage.ioc_listens, lambda: "the IOC did not start"):
        return

    watch = Watch(names.ring, names.ioc)
    watch.subscriptions.start()
    with contextlib.closing(watch.subscriptions):
        if await until(
            lambda: watch.ready, lambda: f"the IOC is not learning: {watch.words('MESSAGE')}"
        ):
            view = View(watch, names)
            await watch.enable_dither()
            seconds = await _follow(stage, view, stop, math.inf if duration is None else duration)
            typer.echo(f"\n{view.summary(seconds)}")


async def _follow(stage: Stage, view: View, stop: asyncio.Event, duration: float) -> float:
    """Show the view once a second. Returns the seconds for which that went on."""
    console, start = Console(), time.monotonic()
    drawn = console.is_interactive and not console.options.ascii_only
    live = Live(console=console, auto_refresh=False)
    with live if drawn else contextlib.nullcontext():
        if not drawn:
            typer.echo(view.heading())
        while True:
            stage.check()
            seconds = time.monotonic() - start
            if drawn:
                live.update(view.panel(seconds), refresh=True)
            else:
                typer.echo(view.lines(seconds))
            if seconds >= duration or await stopped(stop, min(1 - seconds % 1, duration - seconds)):
                return time.monotonic() - start


def _names(stage: Stage) -> Names:
    config = load_config(stage.config)
    if config.dither is None or config.publish.true_matrix_pv is None:
        raise InputError("the demo dithers, and needs scalar corrector PVs for that")
    orbit, kick = config.bpms[0].unit, config.correctors[0].unit
    response = "m/rad" if (orbit, kick) == ("mm", "mrad") else f"{orbit}/{kick}"
    return Names(
        config.publish.true_matrix_pv.removesuffix("BTRUE"), config.prefix, orbit, response
    )
