import numpy as np
import pytest

from liveorm.arrays import rms
from liveorm.errors import InputError
from liveorm.estimation.diagnosis.correction import (
    LoopLevel,
    correctable_projector,
    loop_stability,
    suggest,
)
from liveorm.estimation.estimate import Dynamics
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import paper_ring
from liveorm_sim.ring import Ring

OPTICS = paper_ring(seed=1)
RESPONSE = OPTICS.response
INVERSE = np.linalg.inv(RESPONSE)
SHAPES = [RESPONSE, RESPONSE[:7], RESPONSE[:, :7]]


@pytest.mark.parametrize("response", SHAPES)
def test_suggestions_are_the_regularised_inverses(response):
    correction, values = suggest(response, 0.2, "Tikhonov")
    np.testing.assert_allclose(values, np.linalg.svd(response, compute_uv=False))
    normal = response.T @ response + (0.2 * values[0]) ** 2 * np.eye(response.shape[1])
    np.testing.assert_allclose(correction, np.linalg.solve(normal, response.T), atol=1e-12)
    truncated = suggest(response, 0.3, "Truncated")[0]
    np.testing.assert_allclose(truncated, np.linalg.pinv(response, 0.3), atol=1e-12)


def test_a_suggestion_does_without_bad_devices():
    usable = np.arange(10) != 3
    correction = suggest(RESPONSE, 0, bpms=usable, correctors=usable)[0]
    assert np.abs(correction[3]).max() < 1e-12 and np.abs(correction[:, 3]).max() < 1e-12
    kept = np.ix_(usable, usable)
    np.testing.assert_allclose(correction[kept] @ RESPONSE[kept], np.eye(9), atol=1e-9)


def test_a_matrix_of_zeros_corrects_nothing():
    zeros = np.zeros((3, 3))
    assert not suggest(zeros, 0)[0].any()
    assert loop_stability(zeros, zeros).level is LoopLevel.STABLE
    assert not correctable_projector(zeros, zeros).any()


def test_regularisation_out_of_range_is_refused():
    with pytest.raises(InputError, match="regularisation"):
        suggest(RESPONSE, float("nan"))


@pytest.mark.parametrize("response", SHAPES)
def test_the_radius_is_over_corrected_modes(response):
    assert loop_stability(response, 0.3 * np.linalg.pinv(response, 0.3)).radius == pytest.approx(
        0.7
    )


def test_gentle_correction_is_no_alarm():
    stability = loop_stability(RESPONSE, 0.02 * suggest(OPTICS.model, 0.5)[0])
    assert 0.995 < stability.radius < 1
    assert stability.level is LoopLevel.STABLE


def test_the_alarm_comes_before_instability():
    levels = [loop_stability(RESPONSE, gain * INVERSE).level for gain in (1.4, 1.8, 2.1)]
    assert levels == list(LoopLevel)


def test_a_reversed_corrector_is_unstable():
    stability = loop_stability(RESPONSE * np.where(np.arange(10) == 4, -1, 1), 0.3 * INVERSE)
    assert (stability.radius, stability.level) == (pytest.approx(1.3), LoopLevel.UNSTABLE)


@pytest.mark.parametrize("dynamics", [Dynamics(delay=2), Dynamics(1, 1.5, 0.5)])
@pytest.mark.parametrize("gain", [0.3, 0.9])
def test_the_radius_is_the_rate_at_which_a_slow_ring_settles(dynamics, gain):
    ring = Ring(OPTICS, Noise(), Feedback(gain), dynamics)
    ring.bump(np.random.default_rng(1).standard_normal(10))
    orbit = ring.run(100).orbit
    rate = (rms(orbit[80:]) / rms(orbit[50:70])) ** (1 / 30)
    radius = loop_stability(RESPONSE, gain * ring.correction, dynamics).radius
    assert radius == pytest.approx(rate, rel=0.02)


def test_the_correctable_part_is_what_a_feedback_removes():
    ring = Ring(OPTICS.with_devices(range(10), range(7)), Noise(), Feedback(0.5))
    projector = correctable_projector(ring.response, ring.correction)
    np.testing.assert_allclose(ring.correction @ projector, ring.correction, atol=1e-12)
    ring.bump(np.arange(10.0))
    left = ring.run(100).orbit[-1]
    assert rms(left) > 0.1 and rms(projector @ left) < 1e-9
