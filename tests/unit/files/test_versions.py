"""Files of every released version still open, and those of a later one are refused by name."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from liveorm.errors import InputError
from liveorm.estimation.pairs import Pairer
from liveorm.files import state
from liveorm.files.formats import read_matrix
from liveorm.files.recordings import open_recording
from liveorm.replay import replay
from tests.support.matrices import BPMS, DATE, MODEL, TRUTH, frames, two_planes
from tests.unit.files.samples.make import SUFFIXES

V1 = Path(__file__).parent / "samples" / "v1"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_matrices(suffix):
    matrix, true = read_matrix(V1 / f"matrix{suffix}"), two_planes()
    assert_allclose([matrix.response, matrix.sigma], [true.response, true.sigma], rtol=1e-15)
    assert (matrix.bpms.names, matrix.correctors.planes) == (true.bpms.names, tuple("xxyy"))
    assert (matrix.date, matrix.trust, matrix.samples) == (DATE, "Good", 1234)


@pytest.mark.parametrize(("method", "samples"), [("paper", 99), ("auto", 299)])
def test_states_resume(method, samples):
    path = V1 / f"state-{method}.npz"
    saved = state.decode(path.read_bytes(), path)
    assert (saved.bpms, saved.settings.method, saved.operator["DITHER:PATTERN"]) == (
        BPMS,
        method,
        1,
    )
    estimator = saved.resume()
    estimator.update(Pairer().pair(frames(11)))
    assert estimator.estimate().samples == samples + 10
    assert_allclose(estimator.estimate().response, TRUTH, atol=0.03)


def test_a_recording_still_gives_its_result():
    then, now = read_matrix(V1 / "result.npz"), replay(open_recording(V1 / "recording.h5")).matrix
    assert_allclose(now.response, then.response, rtol=1e-8)
    assert_allclose(then.estimate.reference, MODEL)
    assert now.samples == then.samples == then.history.samples[-1] == 19 + 49


def make_later(path):
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            later = {**arrays, "version": 2}
        np.savez(path, **later)
    elif path.suffix == ".mat":
        rmat = scipy.io.loadmat(path)["Rmat"]
        scipy.io.savemat(path, {"Rmat": rmat, "liveorm": {"Version": 2}})
    elif path.suffix == ".h5":
        with h5py.File(path, "r+") as file:
            file["liveorm"].attrs["version"] = 2
    else:
        mark = {".sdds": b'"version": ', ".csv": b"liveorm_matrix,", ".txt": b"liveorm_matrix "}
        path.write_bytes(
            path.read_bytes().replace(mark[path.suffix] + b"1", mark[path.suffix] + b"2")
        )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_later_versions_are_refused(tmp_path, suffix):
    (path := tmp_path / f"later{suffix}").write_bytes((V1 / f"matrix{suffix}").read_bytes())
    make_later(path)
    with pytest.raises(InputError, match=f"later{suffix}: .* version 2.*upgrade"):
        read_matrix(path)
