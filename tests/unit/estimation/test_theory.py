import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from liveorm.arrays import rms
from liveorm.errors import InputError
from liveorm.estimation.pairs import Pairer
from liveorm.estimation.theory import paper as theory
from liveorm.estimation.theory.loop import feedback_bias, offset_excitation
from liveorm.estimation.theory.paper import Disturbance
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import from_matrix, paper_ring
from liveorm_sim.ring import Ring

OPTICS = paper_ring(seed=1)
RESPONSE, INITIAL = OPTICS.response, OPTICS.model - OPTICS.response
CORRECTION = np.linalg.inv(OPTICS.model)
PAPER = Disturbance(orbit=0.1)
Q = theory.excitation(RESPONSE, CORRECTION, PAPER)


def simulated(ring, samples=60_000, dither=None, **more):
    pairs = Pairer().pair(ring.run(samples, dither, **more))
    return pairs.corrector_change, pairs.orbit_change


def assert_same_in_every_mode(changes, expected):
    rates, modes = np.linalg.eigh(expected)
    excited = rates > 1e-9 * rates[-1]
    whitened = changes @ modes[:, excited] / np.sqrt(rates[excited])
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(excited.sum()), atol=0.07)
    assert np.abs(changes @ modes[:, ~excited]).max(initial=0) < 1e-9


@pytest.mark.parametrize("shape", [(10, 10), (9, 10), (10, 9)])
def test_excitation_is_that_of_a_ring_with_every_kind_of_noise(shape):
    part = np.s_[: shape[0], : shape[1]]
    noise = Noise(orbit=0.05, correlation=0.7, drift=0.03, drift_colour=0.8, readout=0.1)
    ring = Ring(from_matrix(RESPONSE[part], OPTICS.model[part]), noise, Feedback(gain=0.3))
    disturbance = Disturbance(0.05, noise.covariance(shape[0]) / 0.05**2, 0.03, 0.8, 0.1)
    expected = theory.excitation(ring.response, 0.3 * ring.correction, disturbance)
    assert_same_in_every_mode(simulated(ring)[0], expected)


def test_excitation_solves_the_lyapunov_equation_of_the_orbit():
    correction = 0.2 * CORRECTION
    gamma = solve_discrete_lyapunov(np.eye(10) - RESPONSE @ correction, np.eye(10))
    np.testing.assert_allclose(
        theory.excitation(RESPONSE, correction, PAPER), 0.01 * correction @ gamma @ correction.T
    )


@pytest.mark.parametrize("gain", [1.0, 0.4])
def test_excitation_by_the_papers_dither(gain):
    ring = Ring(OPTICS, Noise(orbit=0.02), Feedback(gain))
    expected = theory.excitation(RESPONSE, gain * CORRECTION, Disturbance(orbit=0.02), 0.02)
    assert_same_in_every_mode(simulated(ring, paper_dither=0.02)[0], expected)


def test_excitation_by_offsets():
    sizes = np.linspace(0.01, 0.03, 10)
    offsets = sizes * np.random.default_rng(1).choice([-1, 1], (60_000, 10))
    ring = Ring(OPTICS, feedback=Feedback(0.5, regularisation=0.1))
    expected = offset_excitation(RESPONSE, 0.5 * ring.correction, np.diag(sizes**2))
    assert_same_in_every_mode(simulated(ring, dither=offsets)[0], expected)


def test_time_scales_are_the_papers():
    assert theory.time_scales(Q)[0] == pytest.approx(1.6e5, rel=0.15)
    dithered = theory.excitation(RESPONSE, CORRECTION, PAPER, 0.02, as_published=True)
    assert theory.time_scales(dithered)[0] == pytest.approx(2e4, rel=0.15)


def test_a_mode_that_the_feedback_never_moves_is_never_learned():
    wide = RESPONSE[:9]
    excitation = theory.excitation(wide, np.linalg.pinv(wide), PAPER)
    assert np.isinf(theory.time_scales(excitation)).sum() == 1
    assert np.trace(theory.transfer(excitation, 1e12)) == pytest.approx(1, abs=1e-3)


def test_an_unstable_loop_is_refused():
    with pytest.raises(InputError, match="unstable"):
        theory.excitation(RESPONSE, 2.5 * CORRECTION, PAPER)


def test_averaged_recursion_is_the_papers_step_by_step():
    p0, error = 300.0, INITIAL
    spread = p0 * np.eye(10)
    for _ in range(3000):
        shrink = np.eye(10) - Q @ spread / (1 + np.trace(Q @ spread))
        error, spread = error @ shrink, spread @ shrink
    discrepancy, trace = theory.averaged_recursion(Q, INITIAL, [3000, 0], p0)
    np.testing.assert_allclose(discrepancy, [rms(error), rms(INITIAL)], rtol=1e-4)
    np.testing.assert_allclose(trace, [np.sum(spread**2), 10 * p0**2], rtol=1e-4)


def test_transfer_agrees_with_the_recursion():
    discrepancy, _ = theory.averaged_recursion(Q, INITIAL, [1e5])
    assert rms(INITIAL @ theory.transfer(Q, 1e5)) == pytest.approx(discrepancy[0], rel=1e-3)


@pytest.mark.parametrize("noise", [{"orbit": 0.1}, {"orbit": 0.1, "readout": 0.1}, {"drift": 0.05}])
def test_expected_discrepancy_is_that_of_least_squares(noise):
    changes, orbit = simulated(Ring(OPTICS, Noise(**noise)))
    normal = np.eye(10) + changes.T @ changes
    error = INITIAL + np.linalg.solve(normal, changes.T @ (orbit - changes @ OPTICS.model.T)).T
    loop = RESPONSE, CORRECTION, Disturbance(**noise)
    size = np.sqrt(loop[2].autocovariance(RESPONSE, 0).mean())
    expected = theory.expected_discrepancy(
        theory.excitation(*loop), INITIAL, size, [len(changes)], bias=feedback_bias(*loop)
    )
    assert expected[0] == pytest.approx(rms(error), rel=0.1)


def test_the_error_ends_on_the_asymptote_and_under_the_bound():
    samples = [1e9, 1e10]
    expected = theory.expected_discrepancy(Q, INITIAL, 0.1, samples)
    np.testing.assert_allclose(expected, theory.asymptotic_discrepancy(Q, 0.1, samples), rtol=1e-2)
    assert (expected < theory.lai_wei_bound(Q, 0.1, samples)).all()
