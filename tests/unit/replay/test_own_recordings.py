"""The recorder, and replay of what it wrote."""

import signal
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from liveorm.errors import InputError
from liveorm.estimation.estimate import Settings
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairer
from liveorm.files.recordings import open_recording
from liveorm.files.recordings.recording import rows_of
from liveorm.files.segment import segments_in
from liveorm.replay import replay
from tests.support.matrices import (
    BPMS,
    DATE,
    MODEL,
    TRUTH,
    RecordingIoc,
    disk_full_beyond,
    frames,
    saved_state,
)


def ragged(count):
    """With lost frames, a missing reading, an unknown corrector and a spell without dither."""
    data = frames(count)
    data.orbit[5::50, 2] = data.correctors[70::333, 0] = np.nan
    data.dither[count // 2 : count // 2 + 300] = 0
    return replace(data, follows=np.random.default_rng(1).random(count) > 0.1)


def assert_same(result, estimator):
    own = estimator.estimate()
    assert (result.matrix.samples, result.matrix.trust) == (own.samples, own.trust)
    assert_allclose(result.matrix.response, own.response, rtol=1e-10)
    assert_allclose(result.matrix.sigma, own.sigma, rtol=1e-8)


def size(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_replay_gives_the_iocs_estimate_after_a_restart_and_pruning(tmp_path, method):
    saved = saved_state(200, Settings(method, memory=3000))
    ioc, data = RecordingIoc(tmp_path, megabytes=0.5, saved=saved), ragged(6000)
    for start in range(0, 6000, 200):
        ioc.take(rows_of(data, slice(start, start + 200)))
        assert size(tmp_path) <= 0.5e6
    segments = segments_in(tmp_path)
    assert 1 not in segments
    assert_same(replay(open_recording(tmp_path)), ioc.estimator)  # Still being written.
    ioc.recorder.close()
    result = replay(open_recording(segments[max(segments)]))
    assert_same(result, ioc.estimator)
    assert result.origin.startswith("The IOC's own estimate")
    assert (result.matrix.date, result.matrix.bpms) == (data.time[-1], BPMS)


@pytest.mark.parametrize(
    ("options", "reference", "settings"),
    [
        ({"afresh": True}, MODEL, Settings(method="paper", p0=1e4)),
        ({"reference": TRUTH}, TRUTH, Settings(method="paper", p0=1e4)),
        ({"settings": Settings(memory=900)}, MODEL, Settings(memory=900)),
    ],
)
def test_other_choices_start_afresh_and_use_each_frame_once(tmp_path, options, reference, settings):
    ioc = RecordingIoc(tmp_path, megabytes=0.8, saved=saved_state(200))
    ioc.take(data := ragged(2500))
    ioc.recorder.close()
    assert list(segments_in(tmp_path)) == [1, 2, 3]
    direct = make_estimator(reference, settings)
    direct.update(Pairer().pair(data))
    result = replay(open_recording(tmp_path), **options)
    assert_same(result, direct)
    assert "started afresh" in result.origin


def test_repeating_the_iocs_own_choices_gives_its_estimate(tmp_path):
    ioc = RecordingIoc(tmp_path, saved=replace(saved_state(200), configured=TRUTH))
    ioc.take(frames(100))
    ioc.recorder.close()
    for reference in (MODEL, TRUTH):
        assert_same(replay(open_recording(tmp_path), reference, ioc.saved.settings), ioc.estimator)


def test_a_reset_is_followed_and_told(tmp_path):
    for seed in (1, 2):
        ioc = RecordingIoc(tmp_path)
        ioc.take(frames(100, seed, start=DATE + 100 * seed))
        ioc.recorder.close()
    result = replay(open_recording(tmp_path))
    assert_same(result, ioc.estimator)
    assert "reset" in result.origin
    assert result.matrix.history.samples[[0, -1]].tolist() == [0, 99]
    assert replay(open_recording(tmp_path), afresh=True).matrix.samples == 198


def test_a_closed_segment_is_plain_hdf5_without_spare_rows(tmp_path):
    ioc = RecordingIoc(tmp_path)
    ioc.take(data := ragged(400))
    path = ioc.recorder.path
    ioc.recorder.close()
    with h5py.File(path) as file:
        for key, values in vars(data).items():
            assert_array_equal(file[key], values)
        assert file["bpm_names"].asstr()[0] == "B1"
    assert size(tmp_path) < 100_000


def test_a_recording_cut_off_by_sigkill(tmp_path):
    script = (
        "import os, pathlib, sys; from tests.support.matrices import *\n"
        "RecordingIoc(pathlib.Path(sys.argv[1])).take(frames(300)); os.kill(os.getpid(), 9)"
    )
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[3])
    assert killed.returncode == -signal.SIGKILL
    assert replay(open_recording(tmp_path)).matrix.samples == 299


def test_a_full_disk_loses_nothing_and_recording_goes_on_after_it(tmp_path):
    ioc, data = RecordingIoc(tmp_path, megabytes=1), frames(300)
    ioc.take(rows_of(data, slice(100)))
    for start in (100, 110):  # In the open segment, then in laying out the next.
        with disk_full_beyond(50_000), pytest.raises(OSError, match="recording-"):
            ioc.take(rows_of(data, slice(start, start + 10)))
    assert replay(open_recording(tmp_path)).frames == 100
    ioc.take(rows_of(data, slice(120, 300)))
    with disk_full_beyond(100), pytest.raises(OSError):
        ioc.recorder.close()
    assert_same(replay(open_recording(tmp_path)), ioc.estimator)
    assert len(list(tmp_path.iterdir())) == 2


def test_frames_that_never_reached_the_disk_are_left_out(tmp_path):
    ioc = RecordingIoc(tmp_path)
    ioc.take(frames(200))
    path = ioc.recorder.path
    ioc.recorder.close()
    with h5py.File(path, "r+") as file:
        file["orbit"][50:60] = 0
    result = replay(open_recording(path))
    assert result.matrix.samples == 199 - 11
    assert_allclose(result.matrix.response, TRUTH, atol=0.05)
    assert "10 frames are damaged" in result.matrix.notes[0]


def test_damaged_and_foreign_segments_are_left_out_and_later_versions_refused(tmp_path):
    other = replace(saved_state(0), bpms=replace(BPMS, units=("um",) * 4))
    for saved in (other, None, None):
        ioc = RecordingIoc(tmp_path, saved=saved)
        ioc.take(frames(50))
        ioc.recorder.close()
    _, second, third = segments_in(tmp_path).values()
    third.write_bytes(third.read_bytes()[:3000])
    result = replay(open_recording(tmp_path))
    assert result.frames == 50
    assert [third.name in note or "in um, not mm" in note for note in result.matrix.notes] == [
        True
    ] * 2
    with h5py.File(second, "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(InputError, match=f"{second.name}: is a recording of version 2"):
        open_recording(tmp_path)


def test_an_empty_segment_takes_no_memory(tmp_path):
    tracemalloc.start()
    ioc = RecordingIoc(tmp_path, megabytes=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size(tmp_path) / 10
    ioc.recorder.close()
    assert not segments_in(tmp_path)


def test_a_bound_that_cannot_hold_a_segment(tmp_path):
    with pytest.raises(OSError, match="recording_megabytes is too small"):
        RecordingIoc(tmp_path, megabytes=0.01)


def test_memory_does_not_grow_with_the_length_of_hdf5(tmp_path):
    peaks = []
    for count in (10_000, 100_000):
        with h5py.File(path := tmp_path / f"{count}.h5", "w") as file:
            file.update({k: v for k, v in vars(frames(count)).items() if v is not None})
        tracemalloc.start()
        assert replay(open_recording(path), MODEL, Settings(method="paper")).frames == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
