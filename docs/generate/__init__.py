"""The files that are made from the source. `make generated` writes them, and a test compares."""

from pathlib import Path

from docs.generate.commands import commands_page
from docs.generate.configuration import configuration_page
from docs.generate.markdown import with_section
from docs.generate.pvs import alarms_section, pvs_page
from liveorm_sim.panel import all_screens

ROOT = Path(__file__).parents[2]


def generated_files() -> dict[str, str]:
    """The text that each should have, by its path from the top of the repository."""
    operating = (ROOT / "docs/operating.md").read_text(encoding="utf-8")
    return {
        "docs/commands.md": commands_page(),
        "docs/configuration.md": configuration_page(),
        "docs/operating.md": with_section(operating, alarms_section()),
        "docs/pvs.md": pvs_page(),
        **{f"deploy/screens/{name}": text for name, text in all_screens().items()},
    }
