import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from liveorm.arrays import rms
from liveorm.dither.patterns import Pattern
from liveorm.errors import InputError
from liveorm.states import PatternName

ROUND_ROBIN, SHAPED = PatternName


def ring(n=24, m=20):
    phase = np.abs(np.subtract.outer(np.arange(n) / n, np.arange(m) / m))
    return 5 * np.cos(2 * np.pi * 3.28 * (phase - 0.5))


def steps(pattern, count):
    return np.array([pattern.next() for _ in range(count)])


@given(
    name=st.sampled_from(PatternName),
    n=st.integers(1, 30),
    limits=st.lists(st.just(0.0) | st.floats(1e-9, 1e6), min_size=1, max_size=30),
    budget=st.none() | st.floats(0, 1e3),
    size=st.sampled_from([0.0, 1e-6, 1.0]),
)
def test_no_offset_passes_its_limit(name, n, limits, budget, size):
    response = size * ring(n, len(limits))
    pattern = Pattern(name, response, np.array(limits), budget, np.random.default_rng(0))
    assert (np.abs(steps(pattern, 60)) <= limits).all()
    assert budget is None or pattern.orbit_rms <= budget * (1 + 1e-12)


@pytest.mark.parametrize("name", PatternName)
@pytest.mark.parametrize("budget", [None, 0.01])
def test_covariance_and_orbit_are_those_of_the_steps(name, budget):
    pattern = Pattern(name, ring(), np.linspace(0, 0.04, 20), budget, np.random.default_rng(1))
    offsets = steps(pattern, 5700)
    scale = pattern.covariance.max()
    np.testing.assert_allclose(offsets.T @ offsets / 5700, pattern.covariance, atol=0.06 * scale)
    assert rms(offsets @ ring().T) == pytest.approx(budget or pattern.orbit_rms, rel=0.03)
    assert np.abs(offsets.mean(axis=0)).max() < 0.06 * np.sqrt(scale)


def test_shaped_dither_learns_more_for_the_same_orbit():
    def error(name):
        pattern = Pattern(name, ring(), np.ones(20), 0.01, np.random.default_rng(2))
        return np.trace(np.linalg.inv(pattern.covariance))

    assert error(SHAPED) < error(ROUND_ROBIN) / 2


def test_a_rebuilt_round_robin_keeps_its_turn():
    rng, pattern, visited = np.random.default_rng(3), None, []
    for _ in range(6):
        pattern = Pattern(ROUND_ROBIN, ring(4, 5), np.array([1, 0, 1, 1, 1.0]), None, rng, pattern)
        visited += [int(np.flatnonzero(offsets).item()) for offsets in steps(pattern, 2)]
    assert visited == [0, 2, 3, 4] * 3


@pytest.mark.parametrize(
    ("response", "limits", "budget", "cause"),
    [
        (ring(), np.ones(3), None, "each column"),
        (ring(), np.full(20, np.nan), None, "limits"),
        (ring(), -np.ones(20), None, "limits"),
        (ring() * np.nan, np.ones(20), None, "finite response"),
        (ring(), np.ones(20), np.nan, "budget"),
    ],
)
def test_bad_arguments_are_refused(response, limits, budget, cause):
    with pytest.raises(InputError, match=cause):
        Pattern(SHAPED, response, limits, budget, np.random.default_rng(4))
