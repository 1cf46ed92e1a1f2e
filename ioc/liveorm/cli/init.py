"""`liveorm init`: a first configuration."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from liveorm.errors import InputError


def _existing(help: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        metavar="FILE", exists=True, dir_okay=False, help=help
    )
    return option


def init(
    config: Annotated[
        Path, typer.Argument(metavar="[CONFIG]", dir_okay=False, help="The TOML file to write.")
    ] = Path("liveorm.toml"),
    prefix: Annotated[str, typer.Option(help="Goes before the IOC's PV names.")] = "SR:ORM:X:",
    bpms: Annotated[Path | None, _existing("The BPM PVs, one a line.")] = None,
    correctors: Annotated[Path | None, _existing("The corrector setpoints, one a line.")] = None,
    reference: Annotated[Path | None, _existing("The matrix to start from.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace CONFIG if it exists.")] = False,
) -> None:
    """Write a short, commented configuration."""
    from liveorm.commissioning.template import first_configuration

    if config.exists() and not force:
        raise InputError(f"{config}: exists already; give another name, or --force to replace it")
    text = first_configuration(config.parent, prefix, bpms, correctors, reference)
    config.parent.mkdir(parents=True, exist_ok=True)
    config.write_text(text, encoding="utf-8")
    typer.echo(
        f"Wrote {config}. Edit it, then try it with: liveorm check {shlex.quote(str(config))}"
    )
