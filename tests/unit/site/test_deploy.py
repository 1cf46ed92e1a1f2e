import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from typer.testing import CliRunner

from liveorm.config import load_config
from liveorm.files.reference import load_reference
from liveorm_sim import cli as simulator_cli

ROOT = Path(__file__).parents[3]
EXAMPLES = ROOT / "deploy/examples"
SITES = {"scalar": (9, 6), "interleaved": (12, 5), "two-plane": (16, 9)}


def example(name):
    return load_config(EXAMPLES / name / "liveorm.toml")


@pytest.mark.parametrize("name", SITES)
def test_a_site_example_is_valid_and_fits_the_unit_and_the_image(name):
    config = example(name)
    assert (config.bpm_devices.count, config.corrector_devices.count) == SITES[name]
    assert config.state_dir == Path("/var/lib/liveorm") / name
    assert config.dither.permits


def test_the_site_examples_show_each_wiring():
    wirings = {example(name).dither.wiring for name in SITES}
    assert wirings == {"offset", "accumulating", "overwriting"}


def test_the_rf_is_the_last_column_and_is_never_written():
    config = example("two-plane")
    assert config.corrector_devices.planes[-1] == "rf"
    assert [group.plane for group in config.dithered_groups] == ["x", "y"]


def test_the_simulator_example_has_the_model_of_the_default_ring(tmp_path):
    options = ["run", "--write-config", str(tmp_path), "--duration", "0"]
    assert CliRunner().invoke(simulator_cli.app, options).exit_code == 0
    config = example("simulator")
    model, _ = load_reference(config.reference.file, config.bpm_devices, config.corrector_devices)
    np.testing.assert_allclose(model, np.load(tmp_path / "model.npy"), atol=1e-4)
    assert config.timing.period == load_config(tmp_path / "liveorm.toml").timing.period


def test_the_lock_meets_the_requirements_and_names_no_place():
    lock = (ROOT / "deploy/requirements.txt").read_text()
    assert "/" not in lock
    pins = re.findall(r"^([\w.-]+)==(\S+).*\\\n +--hash=sha256:", lock, re.MULTILINE)
    assert len(pins) == len(re.findall(r"^\S", lock, re.MULTILINE))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for wanted in map(Requirement, project["dependencies"] + extras["lattice"] + extras["sdds"]):
        versions = [version for name, version in pins if name == canonicalize_name(wanted.name)]
        fits = versions and all(version in wanted.specifier for version in versions)
        assert fits, f"{wanted} is locked as {versions}: run `make lock`"


def test_the_build_context_has_all_that_the_dockerfile_copies():
    copies = re.findall(r"^COPY (?!--)(.+) \S+$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    sources = set(" ".join(copies).split())
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sources == set(admitted)
    assert all((ROOT / source).exists() for source in sources)
