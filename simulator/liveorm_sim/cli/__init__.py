"""The `liveorm-sim` command. Each subcommand imports what it needs when it runs."""

import typer

from liveorm.cli.common import run_app
from liveorm_sim.cli.demo import demo
from liveorm_sim.cli.paper import paper
from liveorm_sim.cli.run import run
from liveorm_sim.cli.screens import screens

app = typer.Typer(
    help="A simulated storage ring, with its orbit feedback, to try liveorm on.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run)
app.command()(demo)
app.command()(paper)
app.command()(screens)


def main() -> None:
    """Entry point of `liveorm-sim`."""
    run_app(app)
