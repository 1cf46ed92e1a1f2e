import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from liveorm.estimation.estimate import BpmStatus, Dynamics, Settings, Trust
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairs
from liveorm.estimation.paper import PaperEstimator

PAPER = Settings(method="paper")


def open_loop(seed, n, m, count, noise=0.1):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(n, m))
    reference = truth + 0.1 * rng.normal(size=(n, m))
    u = rng.normal(size=(count, m))
    return truth, reference, u, u @ truth.T + noise * rng.normal(size=(count, n))


def fed(reference, settings, u, dx, block, chunk):
    estimator = PaperEstimator(reference, settings, block)
    for start in range(0, len(u), chunk):
        estimator.update(Pairs(u[start : start + chunk], dx[start : start + chunk]))
    return estimator


cases = given(
    seed=st.integers(0, 1000),
    n=st.integers(1, 12),
    m=st.integers(1, 12),
    count=st.integers(0, 150),
    block=st.integers(1, 70),
    chunk=st.integers(1, 70),
    p0=st.floats(1e-3, 1e3),
)


@cases
def test_agrees_with_the_per_sample_recursion(seed, n, m, count, block, chunk, p0):
    _, reference, u, dx = open_loop(seed, n, m, count)
    b, p = reference.copy(), p0 * np.eye(m)
    for change, answer in zip(u, dx, strict=True):
        gain = p @ change / (1 + change @ p @ change)
        b += np.outer(answer - b @ change, gain)
        p -= np.outer(gain, change @ p)
    estimator = fed(reference, Settings(method="paper", p0=p0), u, dx, block, chunk)
    np.testing.assert_allclose(estimator.estimate().response, b, rtol=0, atol=1e-8)
    np.testing.assert_allclose(estimator.p, p, rtol=0, atol=1e-8)
    assert estimator.estimate().samples == count


@pytest.mark.parametrize("memory", [None, 40.0])
@cases
def test_agrees_with_batch_least_squares(memory, seed, n, m, count, block, chunk, p0):
    _, reference, u, dx = open_loop(seed, n, m, count)
    root = np.exp(-np.arange(count)[::-1, None] / (2 * (memory or np.inf)))
    batch = np.linalg.lstsq(
        np.vstack((root * u, np.eye(m) / np.sqrt(p0))),
        np.vstack((root * dx, reference.T / np.sqrt(p0))),
        rcond=None,
    )[0].T
    estimator = fed(reference, Settings(method="paper", p0=p0, memory=memory), u, dx, block, chunk)
    np.testing.assert_allclose(estimator.estimate().response, batch, rtol=0, atol=1e-8)


def test_error_bars_follow_the_noise_of_each_bpm():
    noise = np.geomspace(0.01, 1, 30)
    truth, reference, u, dx = open_loop(1, 30, 30, 3000, noise)
    estimate = fed(reference, PAPER, u, dx, 256, 3000).estimate()
    np.testing.assert_allclose(estimate.noise, noise, rtol=0.06)
    assert 0.62 < np.mean(np.abs(estimate.response - truth) < estimate.sigma) < 0.74
    assert estimate.trust is Trust.UNVERIFIED


def test_a_corrector_that_never_moved_stays_at_the_prior():
    truth, reference, u, _ = open_loop(2, 5, 4, 500)
    u[:, 2] = 0
    estimate = fed(reference, PAPER, u, u @ truth.T, 64, 500).estimate()
    np.testing.assert_allclose(estimate.response[:, 2], reference[:, 2])
    np.testing.assert_allclose(estimate.sigma[:, 2], estimate.prior_sigma[:, 2])


def test_missing_readings_cost_only_their_own_rows():
    truth, reference, u, dx = open_loop(3, 6, 5, 8000)
    whole = fed(reference, PAPER, u, dx, 256, 1000).estimate()
    dx[:, 0], dx[2000:, 1], dx[:4000, 2], dx[::2, 3] = np.nan, np.nan, np.inf, np.nan
    estimate = fed(reference, PAPER, u, dx, 256, 1000).estimate()
    np.testing.assert_allclose(estimate.response[4:], whole.response[4:], atol=1e-10)
    np.testing.assert_allclose(estimate.response[0], reference[0])
    np.testing.assert_allclose(estimate.sigma[1], 2 * whole.sigma[1], rtol=0.1)
    assert (np.abs(estimate.response - truth)[1:] < 4 * estimate.sigma[1:]).all()
    assert list(estimate.bpm_status[:3]) == [BpmStatus.MISSING, BpmStatus.MISSING, BpmStatus.OK]


def test_configured_dynamics_follow_the_papers_state_equations():
    truth, reference, u, _ = open_loop(4, 4, 3, 1500)
    field, answer, dx = np.zeros(3), np.zeros(4), np.zeros((1500, 4))
    for t in range(2, 1500):
        field = (1.5 * field + u[t - 2]) / 2.5
        dx[t] = answer = (0.5 * answer + truth @ field) / 1.5
    estimator = make_estimator(reference, Settings("paper", p0=1e9, dynamics=Dynamics(2, 1.5, 0.5)))
    seen = np.r_[0:700, 710:1500]
    estimator.update(Pairs(u[seen], dx[seen], follows=seen != 710))
    np.testing.assert_allclose(estimator.estimate().response, truth, atol=1e-5)
