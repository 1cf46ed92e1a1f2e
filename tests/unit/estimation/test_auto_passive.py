"""Without dither: right where the noise model is, and never worse than the reference in silence."""

from dataclasses import replace

import numpy as np
import pytest

from liveorm.arrays import rms
from liveorm.estimation.estimate import Trust
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import fodo
from tests.support.estimation import NOISE_ROWS, Trial

ROWS = list(NOISE_ROWS.values())


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("row", [0, 1])
def test_learns_from_the_feedback_alone(row, seed):
    trial = Trial(*ROWS[row], seed=seed).run(100_000, dither=False)
    assert trial.error <= 0.1 and rms(trial.scores) < 1.3
    assert (trial.estimate.trust, trial.estimate.changes) == (Trust.UNVERIFIED, 0)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "ring", [*ROWS[2:], (Noise(orbit=0.1, readout=np.linspace(0.05, 0.15, 10)), Feedback(0.5))]
)
def test_is_never_good_and_never_worse_than_the_reference(ring, seed):
    trial = Trial(*ring, seed=seed)
    start = rms(trial.ring.model - trial.ring.response)
    for samples in np.geomspace(100, 15_000, 12).astype(int):
        assert trial.run(samples, dither=False).error <= start
        assert trial.estimate.trust is not Trust.GOOD


@pytest.mark.parametrize(
    "ring",
    [ROWS[3], (Noise(orbit=0.1, drift=0.03, drift_colour=0.5), Feedback(0.5))],
    ids=["that the residuals show", "that leaves them white"],
)
def test_a_bias_is_suspect_and_dither_is_the_cure(ring):
    trial = Trial(*ring).run(20_000, dither=False)
    assert trial.estimate.trust is Trust.SUSPECT and "enable dither" in trial.estimate.message
    np.testing.assert_array_equal(trial.estimate.response, trial.ring.model)
    assert trial.dither(0.1).run(1500).estimate.trust is Trust.GOOD


@pytest.mark.parametrize("gain", [0.1, 0.3])
@pytest.mark.parametrize("beam", [0, 0.003])
def test_readout_noise_that_hides_the_beam_is_suspect(beam, gain):
    trial = Trial(Noise(orbit=beam, readout=0.1), Feedback(gain))
    for _ in range(10):
        estimate = trial.run(1500, dither=False).estimate
        np.testing.assert_array_equal(estimate.response, trial.ring.model)
    assert estimate.trust is Trust.SUSPECT and "readout noise" in estimate.message


@pytest.mark.parametrize("reference", [np.zeros_like, np.negative])
def test_starts_from_a_poor_reference(reference):
    trial = Trial(*ROWS[1], reference=reference).run(30_000, dither=False)
    assert trial.error < 0.2 and trial.estimate.trust is Trust.UNVERIFIED


def test_directions_that_the_feedback_never_uses_stay_at_the_prior():
    trial = Trial(Noise(orbit=0.1), Feedback(1.0, unused=(4,)), optics=fodo().with_errors(0.01))
    estimate = trial.run(30_000, dither=False).estimate
    assert estimate.trust is Trust.UNVERIFIED
    np.testing.assert_allclose(estimate.response[:, 4], estimate.reference[:, 4])
    np.testing.assert_allclose(estimate.sigma[:, 4], estimate.prior_sigma[:, 4])


def test_new_noise_is_suspect_and_the_last_sound_estimate_is_held():
    trial = Trial(*ROWS[0]).run(50_000, dither=False)
    trial.ring.noise = Noise(drift=0.1, readout=0.05)
    trial.run(8000, dither=False)
    assert (trial.estimate.trust, trial.estimate.changes) == (Trust.SUSPECT, 0)
    assert trial.error < 0.2


def test_a_change_after_dither_has_stopped_withdraws_good():
    trial = Trial(Noise(orbit=0.1), Feedback(0.5)).dither(0.1).run(1500).run(30_000, dither=False)
    proven = trial.estimate
    assert "Dither is off" in proven.message
    trial.ring.bpm_gain[2] = 1.5
    estimate = trial.run(40_000, dither=False).estimate
    assert (proven.trust, estimate.trust, estimate.changes) == (Trust.GOOD, Trust.SUSPECT, 1)
    np.testing.assert_array_equal(estimate.response, proven.response)
    assert (trial.run(2000).estimate.trust, trial.estimate.changes) == (Trust.GOOD, 1)
    assert rms(trial.scores) < 1.3


@pytest.mark.parametrize("noise", [Noise(readout=0.1), Noise(drift=0.02, readout=0.05)])
def test_any_noise_will_do_where_no_feedback_answers_it(noise):
    trial = Trial(noise, Feedback(0)).run(20_000, spoil=lambda frames: replace(frames, dither=None))
    assert trial.error < 0.13 and rms(trial.scores) < 1.4
    assert (trial.estimate.trust, trial.estimate.dithered_samples) == (Trust.UNVERIFIED, 0)


def test_a_few_large_steps_need_no_noise_model():
    trial = Trial(Noise(readout=1e-4)).dither(0.1)
    trial.run(40, spoil=lambda frames: replace(frames, dither=None))
    assert trial.error < 0.003 and trial.estimate.trust is Trust.UNVERIFIED
