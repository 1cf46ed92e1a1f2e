"""`liveorm check`: try a configuration against the machine."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liveorm.errors import InputError

if TYPE_CHECKING:
    from liveorm.commissioning.findings import Finding

_COLOURS = {"ok": "green", "warn": "yellow", "FAIL": "bold red"}


def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The IOC's TOML file.")],
    seconds: Annotated[
        float | None,
        typer.Option(help="How long to listen. By default 12 periods, and at least 5 s."),
    ] = None,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for PVs to connect.")] = 5.0,
) -> None:
    """Try a configuration against the machine, without writing to it.

    Exits with 0 if the IOC can run, 1 if it cannot, and 2 if the file itself is wrong.
    """
    import asyncio

    from liveorm.commissioning.checks import run_checks
    from liveorm.commissioning.findings import Level
    from liveorm.commissioning.listening import listening_time
    from liveorm.config import load_config

    settings = load_config(config)
    seconds = listening_time(settings) if seconds is None else seconds
    for flag, value in (("--seconds", seconds), ("--timeout", timeout)):
        if not 0 < value < math.inf:
            raise InputError(f"{flag}: expected a time above 0, not {value:g}")
    typer.echo(f"Listening for {seconds:g} s. Nothing is written.", err=True)
    findings = asyncio.run(run_checks(settings, seconds, timeout))
    _show(findings)
    if failed := dict.fromkeys(each.topic for each in findings if each.level is Level.FAIL):
        typer.echo(f"The IOC cannot run as configured. See: {', '.join(failed)}.")
        raise typer.Exit(1)
    doubts = dict.fromkeys(each.topic for each in findings if each.level is Level.WARN)
    typer.echo("The IOC can run." + (f" See first: {', '.join(doubts)}." if doubts else ""))


def _show(findings: "list[Finding]") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = Column("Check", no_wrap=True), Column("Result", no_wrap=True)
    table = Table(*columns, Column("Found, and what to do", overflow="fold"), box=box.SIMPLE_HEAD)
    for each in findings:
        # As Text, since PV names may hold brackets and colons, which are markup to rich.
        found = Text(each.found).append(f"\n-> {each.advice}" if each.advice else "", "bold")
        table.add_row(each.topic, Text(each.level, _COLOURS[each.level]), found)
    console = Console(width=None if sys.stdout.isatty() else 1000)  # whole lines, for grep
    with console.capture() as captured:
        console.print(table)
    typer.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))
