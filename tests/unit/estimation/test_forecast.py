from dataclasses import replace

import numpy as np
import pytest

from benchmarks import forecast as benchmark
from liveorm.estimation.estimate import Dynamics, Estimate, Trust
from liveorm.estimation.theory.auto import Loop
from liveorm.estimation.theory.forecast import samples_to_target
from liveorm_sim.feedback import Feedback
from liveorm_sim.optics import paper_ring
from liveorm_sim.ring import Ring

QUICK = [benchmark.PLANS[k] for k in (1, 4, 5, 8, 10)]


def after(samples, information, shape=(4, 3)):
    """An estimate of ones with a prior of 0.1, to which data have added this information."""
    ones = np.ones(shape)
    sigma = (100 + information * ones) ** -0.5
    return Estimate(ones, sigma, ones, 0.1 * ones, samples, Trust.GOOD, "", ones[:, 0], ones[:, 0])


@pytest.mark.parametrize("shape", [(4, 3), (300, 200)])
def test_information_goes_on_growing_as_it_has(shape):
    assert samples_to_target(after(1000, 900, shape), 0.01) == pytest.approx(10_000, rel=0.01)


def test_the_rate_is_that_of_the_present_dither():
    earlier, now = after(50_000, 400), after(50_100, 900)
    assert samples_to_target(now, 0.01, earlier=earlier) == pytest.approx(1800, rel=0.01)
    assert samples_to_target(replace(now, samples=60_000), 0.01, earlier=now) is None


def test_an_estimate_from_before_a_reset_is_ignored():
    now = after(1000, 900)
    assert samples_to_target(now, 0.01, earlier=after(9000, 5e4)) == samples_to_target(now, 0.01)


def test_targets_that_are_reached_or_out_of_reach():
    assert samples_to_target(after(1000, 900), 0.04) == 0
    assert samples_to_target(after(0, 0), 0.01) is None
    assert samples_to_target(after(1000, 900), 0.0) is None
    assert samples_to_target(after(1000, 900), 0.01, memory=2000) is None
    one_column_unexcited = after(1000, np.array([900, 900, 0]))
    assert samples_to_target(one_column_unexcited, 0.05) is None


@pytest.mark.parametrize("case", QUICK, ids=lambda case: case.name)
def test_the_plan_is_within_a_quarter_of_simulation(case):
    # Without dither the estimator holds the reference for the first 10,000 samples or more.
    samples = 10_000 if case.pattern else 40_000
    forecast, simulated = benchmark.plan_against_simulation(replace(case, samples=samples, seeds=3))
    assert forecast == pytest.approx(simulated, rel=benchmark.TOLERANCE)


def test_the_countdown_is_within_a_quarter_of_simulation():
    case = replace(benchmark.PLANS[1], samples=15_000)
    foreseen, taken = benchmark.countdown_against_simulation(case, 0.02)
    assert foreseen == pytest.approx(taken, rel=benchmark.TOLERANCE)


@pytest.mark.parametrize("dynamics", [Dynamics(), Dynamics(1, 0.5, 0.5)])
def test_the_orbit_that_dither_adds_includes_the_feedbacks_answer(dynamics):
    ring = Ring(paper_ring(1), feedback=Feedback(0.4, 0.1), dynamics=dynamics)
    orbit = ring.run(20_000, np.random.default_rng(1).choice([-1.0, 1.0], (20_000, 10))).orbit
    felt = Loop(ring.response, 0.4 * ring.correction, dynamics).felt(np.eye(10))
    np.testing.assert_allclose(np.diag(ring.response @ felt @ ring.response.T), orbit.var(0), 0.06)
