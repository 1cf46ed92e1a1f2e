"""What an earlier run has left in the state folder."""

import numpy as np

from liveorm.commissioning.checks import check_state
from liveorm.files.state import StateFolder
from liveorm.service import preferences
from liveorm.service.learner import Learner
from tests.support.feed import configure


def test_a_state_is_resumed_unless_it_is_for_other_devices(tmp_path):
    config = configure(state_dir=tmp_path / "state")
    assert check_state(config).found == "none saved yet"
    StateFolder(config.state_dir).save(Learner(config, np.eye(4), None, None, dict).state())
    assert check_state(config).found == "will be resumed"
    finding = check_state(configure(bpms={"unit": "um"}, state_dir=config.state_dir))
    assert finding.level == "FAIL"
    assert "in mm, not um" in finding.found


def test_a_state_folder_below_a_file_fails(tmp_path):
    (tmp_path / "file").touch()
    assert check_state(configure(state_dir=tmp_path / "file/state")).level == "FAIL"


def test_dither_that_is_configured_after_a_passive_run_starts_at_half_its_limit():
    passive = configure()
    saved = preferences.to_saved(preferences.from_saved({}, passive), passive)
    dithered = configure(correctors={"max_dither": 0.5}, dither={"wiring": "accumulating"})
    assert preferences.from_saved(saved, dithered).amplitude == 0.25
