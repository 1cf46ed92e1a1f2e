"""The `liveorm` command. Each subcommand imports what it needs when it runs, to keep help quick."""

import typer

from liveorm.cli import check, convert, health, init, plan, replay, report, run, site
from liveorm.cli.common import run_app

app = typer.Typer(
    help="Learn a storage ring's orbit response matrix while it serves its users.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run.run)
app.command()(init.init)
app.command()(check.check)
app.command()(replay.replay)
app.command()(convert.convert)
app.command()(plan.plan)
app.command()(report.report)
app.command()(site.screens)
app.command()(site.alarms)
app.command()(site.archive)
app.command()(health.health)


def main() -> None:
    """Entry point of `liveorm`."""
    run_app(app)
