import pytest

from docs.generate import ROOT, generated_files
from liveorm.estimation.estimate import Trust
from liveorm.states import DitherState, Drop, State

FILES = generated_files()


@pytest.mark.parametrize("name", FILES)
def test_a_generated_file_is_current(name):
    current = (ROOT / name).read_text(encoding="utf-8") == FILES[name]
    assert current, f"{name} is out of date: run `make generated`"


def test_no_screen_is_left_over():
    present = {str(path.relative_to(ROOT)) for path in (ROOT / "deploy/screens").iterdir()}
    assert present <= set(FILES)


@pytest.mark.parametrize("name", ["docs/commands.md", "docs/configuration.md", "docs/pvs.md"])
def test_everything_in_a_reference_has_a_meaning(name):
    assert [line for line in FILES[name].splitlines() if line.endswith("|  |")] == []


def test_the_page_for_operators_explains_every_state_and_drop():
    words = [*Trust, *State, *DitherState, *(f"DROPS:{drop.name}" for drop in Drop)]
    assert [word for word in words if f"`{word}`" not in FILES["docs/operating.md"]] == []
