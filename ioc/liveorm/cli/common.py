"""What all commands share."""

import sys

import typer

from liveorm.errors import InputError


def run_app(app: typer.Typer) -> None:
    """Run a command line, with one plain message and no traceback for what users can mend."""
    try:
        app()
    except InputError as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        typer.echo(f"error: {where}{error.strerror or error}", err=True)
        sys.exit(1)
