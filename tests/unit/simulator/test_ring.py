import doctest

import numpy as np
import pytest

import liveorm_sim.ring
from liveorm.arrays import rms
from liveorm.dither.patterns import Pattern
from liveorm.estimation.estimate import Dynamics
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairer
from liveorm.states import PatternName
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import fodo, paper_ring
from liveorm_sim.ring import Ring

OPTICS = paper_ring(1)
OFF = Feedback(gain=0)
EVERY_NOISE = Noise(0.1, 0.5, 0.05, 0.8, 0.1, spike_rate=0.01, relaxation=100)


def turn(ring):
    reading = ring.read()
    ring.correct(reading)
    return reading


def test_example_in_the_docstring():
    result = doctest.testmod(liveorm_sim.ring)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("dynamics", [Dynamics(), Dynamics(1), Dynamics(2, 1.5, 0.5)])
@pytest.mark.parametrize("kind", ["accumulating", "overwriting"])
def test_blocks_of_any_size_and_single_samples_give_the_same_frames(dynamics, kind):
    def make():
        optics = OPTICS.with_devices(range(10), range(8))
        feedback = Feedback(0.1, 0.01, kind, unused=(2,))
        ring = Ring(optics, EVERY_NOISE, feedback, dynamics, seed=4, working_point=0.5)
        ring.bpm_gain[1], ring.corrector_gain[3], ring.dead[4], ring.stuck[5] = 1.2, 0.7, True, True
        return ring

    offsets = np.random.default_rng(0).normal(0, 0.02, (500, 8))
    whole = make().run(500, offsets)
    ring = make()
    parts = [ring.run(len(part), part) for part in np.split(offsets, [1, 1, 30, 333])]
    ring, orbit = make(), []
    for ring.trims in offsets:
        orbit.append(turn(ring))
    np.testing.assert_allclose(orbit, whole.orbit, atol=1e-10)
    for field in ("time", "orbit", "correctors", "dither"):
        joined = [getattr(part, field) for part in parts if len(part)]
        np.testing.assert_allclose(np.concatenate(joined), getattr(whole, field), atol=1e-10)
    assert whole.correctors[:, 2] == pytest.approx(0.5 + offsets[:, 2])


def test_it_is_the_system_of_the_paper():
    ring = Ring(OPTICS, Noise(orbit=0.1))
    frames = ring.run(20_000, paper_dither=0.02)
    change = np.diff(frames.correctors, axis=0)
    increments = 0.02 * np.eye(10)[np.arange(len(change)) % 10]
    expected = increments - frames.orbit[:-1] @ np.linalg.inv(ring.model).T
    np.testing.assert_allclose(change, expected, atol=1e-9)
    steps = np.diff(frames.orbit, axis=0) - change @ ring.response.T
    assert np.cov(steps.T) == pytest.approx(0.01 * np.eye(10), abs=5e-4)
    assert frames.dither is None


def test_dynamics_follow_the_equations_of_the_paper():
    delay, supply, damping = 2, 1.5, 3.0
    offsets = np.random.default_rng(0).normal(size=(200, 10))
    frames = Ring(OPTICS, Noise(), OFF, Dynamics(delay, supply, damping)).run(200, offsets)
    changes = np.concatenate([np.zeros((delay, 10)), np.diff(offsets, axis=0, prepend=0)])
    alpha, beta, orbit = np.zeros((3, 10))
    for change, reading in zip(changes, frames.orbit, strict=False):
        alpha = (supply * alpha + change) / (supply + 1)
        beta = (damping * beta + OPTICS.response @ alpha) / (damping + 1)
        orbit = orbit + beta
        assert reading == pytest.approx(orbit, abs=1e-9)


def orbit_steps(noise):
    return np.diff(Ring(OPTICS, noise, OFF).run(40_000).orbit, axis=0)


def lag_one(series):
    return np.mean(series[1:] * series[:-1]) / np.mean(series**2)


def test_orbit_noise_is_white_and_correlated_along_the_ring():
    noise = Noise(orbit=0.1, correlation=0.7)
    steps = orbit_steps(noise)
    assert np.cov(steps.T) == pytest.approx(noise.covariance(10), abs=4e-4)
    assert noise.covariance(10)[0, 2] == pytest.approx(0.01 * 0.49)
    assert lag_one(steps) == pytest.approx(0, abs=0.02)


def test_drift_is_coloured_and_has_the_shape_of_kicks():
    steps = orbit_steps(Noise(drift=0.05, drift_colour=0.8))
    assert rms(steps) == pytest.approx(0.05, rel=0.03)
    assert lag_one(steps) == pytest.approx(0.8, abs=0.02)
    kicks = np.linalg.solve(OPTICS.response, steps.T)
    assert np.corrcoef(kicks) == pytest.approx(np.eye(10), abs=0.05)


def test_readout_noise_does_not_move_the_beam():
    sizes = np.linspace(0.1, 1, 10)
    orbit = Ring(OPTICS, Noise(readout=sizes), OFF).run(20_000).orbit
    assert orbit.std(axis=0) == pytest.approx(sizes, rel=0.03)
    assert lag_one(orbit) == pytest.approx(0, abs=0.02)


def test_spikes_come_at_their_rate_and_size():
    orbit = Ring(OPTICS, Noise(spike_rate=0.01, spike_size=4), OFF).run(20_000).orbit
    spikes = orbit[orbit != 0]
    assert len(spikes) == pytest.approx(2000, rel=0.1)
    assert (np.abs(spikes).min(), np.abs(spikes).max()) == pytest.approx((2, 6), abs=0.05)
    assert np.mean(spikes > 0) == pytest.approx(0.5, abs=0.05)


def test_relaxation_bounds_the_wandering():
    orbit = Ring(OPTICS, Noise(orbit=1, relaxation=50), OFF).run(40_000).orbit
    assert rms(orbit) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(("kind", "left"), [("accumulating", 0.1), ("overwriting", 0.0)])
def test_only_an_accumulating_feedback_keeps_a_foreign_write(kind, left):
    ring = Ring(OPTICS, feedback=Feedback(kind=kind))
    reading = ring.read()
    ring.setpoints[3] += 0.1
    ring.correct(reading)
    assert ring.setpoints[3] == pytest.approx(left)


def test_feedback_takes_its_gain_off_a_bump_each_sample():
    ring = Ring(fodo(), feedback=Feedback(gain=0.25))
    ring.bump(np.ones(10))
    assert ring.run(4).orbit[:, 0] == pytest.approx(0.75 ** np.arange(4))


def test_regularisation_is_tikhonov_relative_to_the_largest_singular_value():
    model = OPTICS.model[:7]
    damping = (0.1 * np.linalg.norm(model, 2)) ** 2 * np.eye(10)
    expected = np.linalg.solve(model.T @ model + damping, model.T)
    assert Feedback(regularisation=0.1).correction(model) == pytest.approx(expected)


def test_response_is_what_the_readings_show_after_faults():
    ring = Ring(OPTICS, feedback=OFF, working_point=1.0)
    ring.optics = paper_ring(2)
    assert ring.read() == pytest.approx(0, abs=1e-12)
    ring.bpm_gain[2], ring.corrector_gain[5] = 1.1, -1
    frames = ring.run(11, np.eye(11, 10, -1))
    assert pytest.approx(ring.response) == (frames.orbit[1:] - frames.orbit[0]).T
    assert ring.response[2, 5] == pytest.approx(-1.1 * paper_ring(2).response[2, 5])


def test_dead_and_stuck_bpms_and_a_lost_beam():
    ring = Ring(OPTICS, Noise(orbit=0.1), Feedback(gain=0.5))
    last = ring.run(10).orbit[-1]
    ring.dead[0] = ring.stuck[1] = True
    orbit = ring.run(1000).orbit
    assert np.isnan(orbit[:, 0]).all() and (orbit[:, 1] == last[1]).all()
    assert rms(orbit[:, 2:]) < 0.2
    ring.beam = False
    frames = ring.run(100)
    assert np.isnan(frames.orbit).all()
    assert not np.diff(frames.correctors, axis=0).any()


def test_a_feedback_with_a_poor_matrix_corrects_better_after_adopting_the_estimate():
    ring = Ring(fodo().with_discrepancy(4.0, seed=1), Noise(orbit=0.001), Feedback(gain=1.0))
    estimator, rng = make_estimator(ring.model), np.random.default_rng(0)
    poor = rms(ring.run(5000).orbit)
    assert not ring.adopt(estimator.estimate())
    pattern = Pattern(PatternName.ROUND_ROBIN, ring.model, np.full(10, 0.01), None, rng)
    estimator.update(Pairer().pair(ring.run(3000, pattern)))
    assert ring.adopt(estimator.estimate())
    better = rms(ring.run(5000).orbit[100:])
    assert better < 0.9 * poor
    assert better == pytest.approx(0.001, rel=0.02)  # nothing is left but the noise itself
