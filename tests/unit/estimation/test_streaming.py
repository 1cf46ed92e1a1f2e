"""What both estimators promise: the result depends on the sequence of pairs alone."""

import io
from dataclasses import fields, replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from liveorm.errors import InputError
from liveorm.estimation.estimate import Dynamics, Settings
from liveorm.estimation.filters import convolve, recursive
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Frames, Pairer, Pairs
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import fodo
from tests.support.estimation import Trial

LENGTH = 1800
METHODS = pytest.mark.parametrize("method", ["auto", "paper"])


@cache
def eventful():
    """The model, and frames with a pause, a delay, spikes, gaps, lost BPMs and a change."""
    noise = Noise(orbit=0.001, readout=0.002, spike_rate=0.002)
    trial = Trial(noise, Feedback(0.1), dynamics=Dynamics(1, 0.3))
    parts = [trial.frames(450, dither=False), trial.frames(550), trial.frames(200, dither=False)]
    trial.ring.stuck[1] = trial.ring.dead[2] = True
    trial.ring.bpm_gain *= 1.2
    parts.append(trial.frames(600))
    dither = [0 * part.correctors if part.dither is None else part.dither for part in parts]
    orbit, correctors = (
        np.vstack([vars(p)[key] for p in parts]) for key in ("orbit", "correctors")
    )
    steps = np.arange(LENGTH)
    return trial.ring.model, Frames(steps, orbit, correctors, np.vstack(dither), steps % 97 != 0)


def cut(frames, start, stop):
    part = Frames(*(array[start:stop] for array in vars(frames).values()))
    return part if part.dither.any() else replace(part, dither=None)


def through_a_file(state):
    file = io.BytesIO()
    np.savez(file, **state)
    return dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))


@cache
def in_one_go(how):
    model, frames = eventful()
    estimator = make_estimator(model, how)
    estimator.update(Pairer().pair(frames))
    return estimator.estimate()


def assert_same(first, second):
    for field in fields(first):
        np.testing.assert_equal(getattr(first, field.name), getattr(second, field.name), field.name)


@pytest.mark.parametrize("how", [Settings(), Settings(memory=800), Settings("paper", memory=800)])
@settings(max_examples=6)
@given(cuts=st.lists(st.integers(0, LENGTH), min_size=3, max_size=8))
def test_cuts_questions_and_restarts_change_nothing(how, cuts):
    (model, frames), pairer = eventful(), Pairer()
    estimator, edges = make_estimator(model, how), [0, *sorted(cuts), LENGTH]
    for start, stop in pairwise(edges):
        estimator.update(pairer.pair(cut(frames, start, stop)))
        estimator.estimate()
        state, estimator = through_a_file(estimator.state()), make_estimator(model, how)
        estimator.restore(state)
    assert_same(estimator.estimate(), in_one_go(how))


def test_pairs_may_come_one_at_a_time():
    (model, frames), pairer = eventful(), Pairer()
    estimator = make_estimator(model)
    for step in range(LENGTH):
        estimator.update(pairer.pair(cut(frames, step, step + 1)))
    assert_same(estimator.estimate(), in_one_go(Settings()))
    assert estimator.estimate().changes == estimator.estimate().dynamics.delay == 1


@METHODS
def test_the_state_does_not_grow_with_time(method):
    trial = Trial(settings=Settings(method))
    sizes = [sum(a.nbytes for a in trial.run(n).estimator.state().values()) for n in (2048, 8192)]
    assert sizes[1] < 1.2 * sizes[0]


@METHODS
@given(
    n=st.integers(1, 4),
    m=st.integers(1, 4),
    count=st.integers(0, 500),
    sizes=st.tuples(*[st.sampled_from([0, 1e-9, 1, 1e9])] * 4),
    memory=st.sampled_from([None, 1, 50]),
)
def test_any_data_give_a_finite_estimate(method, n, m, count, sizes, memory):
    rng = np.random.default_rng(count)
    reference, noise, dither, feedback = (
        size * rng.normal(size=shape)
        for size, shape in zip(sizes, [(n, m), (count, n), (count, m), (count, m)], strict=True)
    )
    moves = dither + feedback
    orbit = np.where(rng.random((count, n)) < 0.1, np.nan, moves @ reference.T + noise)
    estimator = make_estimator(reference, Settings(method, memory=memory))
    estimator.update(Pairs(moves, orbit, dither, rng.random(count) < 0.9))
    estimate = estimator.estimate()
    assert np.isfinite([estimate.response, estimate.sigma, estimate.prior_sigma]).all()
    assert estimate.samples == count


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda state: state | {"version": np.array(2)}, "version 2"),
        (lambda state: state | {"method": np.array("paper")}, "'paper'"),
        (lambda state: state | {"shape": np.array([3, 4])}, r"\(3, 4\)"),
        (lambda state: {k: v for k, v in state.items() if k != "learned.samples"}, "lacks"),
    ],
)
def test_a_foreign_state_is_refused_and_nothing_lost(change, cause):
    trial = Trial().run(100)
    with pytest.raises(InputError, match=cause):
        trial.estimator.restore(change(make_estimator(trial.ring.model).state()))
    assert_same(trial.estimator.estimate(), trial.estimate)


@pytest.mark.parametrize(
    ("reference", "how", "cause"),
    [
        (np.ones(3), Settings(), "rows and columns"),
        (np.full((2, 2), np.nan), Settings(), "NaN"),
        (np.eye(2), Settings("best"), "'best'"),
        (np.eye(2), Settings(prior=0), "positive prior"),
        (np.eye(2), Settings(p0=1), "only with"),
        (np.eye(2), Settings(memory=np.nan), "memory"),
        (np.eye(2), Settings(bpm_groups=(1, 2)), "add up to 2"),
        (np.eye(2), Settings(dynamics=Dynamics(-1)), "delay"),
    ],
)
def test_bad_settings_are_refused(reference, how, cause):
    with pytest.raises(InputError, match=cause):
        make_estimator(reference, how)


@METHODS
@pytest.mark.parametrize(
    ("pairs", "cause"),
    [
        (Pairs(np.ones((5, 9)), np.ones((5, 10))), r"corrector changes of shape \(5, 10\)"),
        (Pairs(np.ones((5, 10)), np.ones((4, 10))), "orbit changes"),
        (Pairs(np.full((5, 10), np.nan), np.ones((5, 10))), "NaN"),
    ],
)
def test_bad_pairs_are_refused(method, pairs, cause):
    estimator = make_estimator(fodo().model, Settings(method))
    with pytest.raises(InputError, match=cause):
        estimator.update(pairs)
    assert estimator.estimate().samples == 0


@given(count=st.integers(1, 80), order=st.integers(0, 30), pole=st.floats(0, 0.99))
def test_filters_agree_with_their_definitions(count, order, pole):
    rng = np.random.default_rng(count)
    series, taps = rng.normal(size=(order + count, 2)), rng.normal(size=order + 1)
    direct = np.convolve(series[:, 0], taps, "valid")
    np.testing.assert_allclose(
        convolve(series[order:], taps, series[:order])[:, 0], direct, atol=1e-12
    )
    out = recursive(series, pole, np.ones(2))
    np.testing.assert_allclose(out - pole * np.vstack((np.ones(2), out[:-1])), series, atol=1e-12)
