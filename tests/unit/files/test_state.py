import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from liveorm.errors import InputError
from liveorm.estimation.estimate import Dynamics, Settings
from liveorm.estimation.pairs import Pairer
from liveorm.files import state as state_file
from liveorm.files.formats import read_matrix
from liveorm.files.matrix import subset
from liveorm.files.snapshots import Snapshots
from liveorm.files.state import COPIES_KEPT, StateFolder
from tests.support.matrices import BPMS, CORRECTORS, DATE, disk_full_beyond, frames, saved_state


@pytest.fixture
def folder(tmp_path):
    """With a previous state of time 1 and a latest of time 2."""
    folder = StateFolder(tmp_path / "state")
    for time in (1.0, 2.0):
        folder.save(saved_state(time=time))
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.path.iterdir()}


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_an_estimator_carries_on_where_it_was(tmp_path, method):
    settings = Settings(method, memory=500, dynamics=Dynamics(0), bpm_groups=(2, 2))
    before = saved_state(300, settings)
    StateFolder(tmp_path).save(before)
    after, warning = StateFolder(tmp_path).load(BPMS, CORRECTORS)
    assert (after.settings, after.operator, after.bpms, warning) == (
        settings,
        before.operator,
        BPMS,
        "",
    )
    estimators = [before.resume(), after.resume()]
    for estimator in estimators:
        estimator.update(Pairer().pair(frames(100)))
    assert_array_equal(*(estimator.estimate().response for estimator in estimators))


def test_a_first_start(tmp_path):
    assert StateFolder(tmp_path / "new").load(BPMS, CORRECTORS) == (None, "")


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: bytes(len(b))]
)
def test_a_damaged_file_is_set_aside_and_the_previous_one_used(folder, damage):
    folder.latest.write_bytes(damaged := damage(folder.latest.read_bytes()))
    state, warning = folder.load(BPMS, CORRECTORS)
    assert state.time == 1
    assert "state.npz is damaged, kept as state.damaged-1.npz" in warning
    folder.save(saved_state(time=3.0))
    assert contents(folder)["state.damaged-1.npz"] == damaged
    assert read_matrix(folder.previous).date == 1


def test_no_flipped_byte_is_misread(folder):
    content, true = folder.latest.read_bytes(), saved_state(time=2.0)
    refused = 0
    for position in range(0, len(content), 41):
        flipped = bytearray(content)
        flipped[position] ^= 0x10
        try:
            state = state_file.decode(bytes(flipped), folder.latest)
        except InputError:
            refused += 1
        else:
            assert state_file.encode(state) == state_file.encode(true)
    assert refused > len(content) / 41 / 2


def test_two_damaged_files_are_both_kept(folder):
    for path in (folder.latest, folder.previous):
        path.write_bytes(path.name.encode())
    state, warning = folder.load(BPMS, CORRECTORS)
    assert state is None
    assert warning.endswith("starting afresh")
    assert set(contents(folder).values()) == {b"state.npz", b"state.previous.npz"}


def test_a_crash_between_the_renames_of_a_save(folder):
    folder.latest.replace(folder.previous)
    (leftover := folder.path / ".state.npz.1234.unfinished").write_bytes(b"half")
    folder.lock()
    state, warning = folder.load(BPMS, CORRECTORS)
    folder.unlock()
    assert (state.time, "state.npz is missing" in warning, leftover.exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("bpms", "message"),
    [
        (subset(BPMS, [0, 1, 2]), r"it has 4 BPMs, not 3 \(SR:C04"),
        (subset(BPMS, [1, 0, 2, 3]), "its BPM 1 is SR:C01.*, not SR:C02"),
        (replace(BPMS, units=("um",) * 4), "its BPM SR:C01.* is in mm, not um"),
    ],
)
def test_state_for_other_devices_is_refused_and_never_overwritten(folder, bpms, message):
    before = contents(folder)
    with pytest.raises(InputError, match=f"state.npz: .*{message}"):
        folder.load(bpms, CORRECTORS)
    with pytest.raises(InputError, match=message):
        folder.save(saved_state())
    assert contents(folder) == before


def test_new_names_and_spellings_are_the_same_devices(folder):
    renamed = replace(BPMS, names=tuple("abcd"), units=("millimetre",) * 4)
    assert folder.load(renamed, CORRECTORS)[0].time == 2


def test_a_later_version_is_refused_and_not_taken_for_damage(folder):
    with np.load(folder.latest) as arrays:
        later = {**arrays, "version": 2}
    np.savez(folder.latest, **later)
    before = contents(folder)
    with pytest.raises(InputError, match=r"state\.npz: is a saved state of version 2"):
        folder.load(BPMS, CORRECTORS)
    assert contents(folder) == before


def test_a_full_disk_loses_nothing(folder):
    before = contents(folder)
    with disk_full_beyond(500), pytest.raises(OSError, match=r"state\.npz"):
        folder.save(saved_state(time=3.0))
    assert contents(folder) == before


def test_reading_beside_the_ioc_changes_nothing(folder):
    folder.latest.write_bytes(b"damaged")
    before = contents(folder)
    matrix = read_matrix(folder.path)
    assert (matrix.date, matrix.samples, "damaged" in matrix.notes[0]) == (1, 49, True)
    assert contents(folder) == before


def test_copies_are_bounded_and_the_newest_stay(folder):
    paths = [folder.keep_copy(saved_state(k + 2), "reset") for k in range(COPIES_KEPT + 3)]
    assert set(paths[0].parent.iterdir()) == set(paths[3:])
    assert read_matrix(paths[-1]).samples == COPIES_KEPT + 3


def test_the_lock_holds_against_another_process_until_that_is_killed(folder):
    script = (
        "import pathlib, sys; from liveorm.files.state import StateFolder\n"
        "(folder := StateFolder(pathlib.Path(sys.argv[1]))).lock(); print(flush=True); input()"
    )
    command = [sys.executable, "-c", script, folder.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="another liveorm is running"):
            folder.lock()
        other.kill()
    folder.lock()
    folder.unlock()


def test_a_snapshot_holds_the_whole_estimate(tmp_path):
    estimate = saved_state(500, Settings()).resume().estimate()
    path = Snapshots(tmp_path, 3).save(estimate, BPMS, CORRECTORS, DATE, scheduled=False)
    matrix = read_matrix(path)
    assert path.name == "2026-03-01T120000Z-requested.npz"
    assert (matrix.date, matrix.bpms, matrix.gains.bpm.shape) == (DATE, BPMS, (4,))
    for field, value in vars(estimate).items():
        assert_array_equal(getattr(matrix.estimate, field), value)


def test_only_scheduled_snapshots_are_pruned(tmp_path):
    snapshots, estimate = Snapshots(tmp_path, kept=2), saved_state().resume().estimate()

    def save(second, scheduled):
        return snapshots.save(estimate, BPMS, CORRECTORS, DATE + second, scheduled)

    requested = [save(0, False), save(0, False)]
    scheduled = [save(second, True) for second in range(1, 5)]
    assert snapshots.paths() == requested + scheduled[2:]
    after_clock_step = save(-100, True)
    assert snapshots.paths() == [after_clock_step, *requested, scheduled[-1]]
