"""Bad readings, changes of the matrix, and the memory."""

from dataclasses import replace

import numpy as np
import pytest

from liveorm.arrays import rms
from liveorm.estimation.estimate import BpmStatus, Settings, Trust
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairs
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import fodo
from tests.support.estimation import Trial

MODERATE = Noise(orbit=0.005, readout=0.02)


def undisturbed(estimate):
    return estimate.trust is Trust.GOOD and not estimate.changes


def test_spikes_and_lost_bpms_cost_only_their_own_readings():
    clean = Trial(MODERATE).run(6000)
    trial = Trial(replace(MODERATE, spike_rate=0.002))
    trial.ring.dead[0] = True
    early = trial.run(1500).estimate
    trial.ring.stuck[5] = True
    estimate, healthy = trial.run(4500).estimate, np.r_[1:5, 6:10]
    assert rms(estimate.sigma[healthy]) < 1.25 * clean.estimate.sigma_rms
    assert rms(trial.scores[healthy]) < 1.3 and undisturbed(estimate)
    assert estimate.rejected == pytest.approx(0.002 * 6000 * 8.25, rel=0.3)
    assert estimate.bpm_status[[0, 1, 5]].tolist() == [BpmStatus.MISSING, 0, BpmStatus.STUCK]
    np.testing.assert_array_equal(estimate.response[0], estimate.reference[0])
    np.testing.assert_allclose(estimate.sigma[0], estimate.prior_sigma[0])
    assert rms(estimate.sigma[5]) == pytest.approx(rms(early.sigma[5]), rel=0.1)
    assert rms(trial.scores[5]) < 2


@pytest.mark.parametrize("garbage", [np.nan, np.inf, 1e30, 1e300])
def test_a_bpm_that_comes_and_goes_is_still_learned(garbage):
    def spoil(frames):
        frames.orbit[::4, 2] = frames.orbit[:1500, 4] = garbage
        return frames

    trial = Trial().run(3000, spoil=spoil)
    assert rms(trial.errors[[2, 4]]) < 0.02 and rms(trial.scores[[2, 4]]) < 1.6
    assert undisturbed(trial.estimate)


@pytest.mark.parametrize("glitch", [1e3, 1e30])
def test_a_setpoint_that_the_beam_never_saw_is_dropped(glitch):
    def spoil(frames):
        frames.correctors[700, 3] = glitch
        return frames

    trial = Trial().run(1500, spoil=spoil)
    assert trial.error < 0.012 and undisturbed(trial.estimate)


def test_injection_transients_are_rejected():
    steps = np.arange(40)[:, None]
    transient = 5 * np.exp(-steps / 6) * np.cos(1.1 * steps + 1.4 * np.arange(10))

    def inject(frames):
        for start in range(300, 5500, 600):
            frames.orbit[start : start + 40] += transient
        return frames

    trial = Trial(MODERATE).run(6000, spoil=inject)
    assert trial.error < 1.3 * Trial(MODERATE).run(6000).estimate.sigma_rms
    assert trial.estimate.rejected > 9 * 100 and undisturbed(trial.estimate)


def test_louder_noise_is_no_change_and_spoils_nothing():
    trial = Trial().run(1000)
    before, trial.ring.noise = trial.estimate, Noise(readout=0.2)
    assert trial.run(2000).error < 1.3 * before.sigma_rms
    assert undisturbed(trial.estimate)
    assert np.median(trial.estimate.noise) > 50 * np.median(before.noise)


def test_coarsely_rounded_readings_are_not_stuck():
    def rounded(frames):
        return replace(frames, orbit=np.round(frames.orbit / 0.07) * 0.07)

    trial = Trial(Noise(readout=0.03)).run(2000, spoil=rounded)
    assert not trial.run(1000, dither=False, spoil=rounded).estimate.bpm_status.any()
    assert rms(trial.scores) < 1.3


@pytest.mark.parametrize("reference", [lambda model: model, np.zeros_like])
def test_a_noiseless_nonlinear_ring_needs_few_frames(reference):
    def bend(frames):
        return replace(frames, orbit=frames.orbit * (1 + 0.02 * frames.orbit))

    optics, limits = fodo(60).with_errors(0.002), np.tile([0.01, 0, 0], 20)
    trial = Trial(Noise(), Feedback(0), optics=optics, reference=reference).dither(limits)
    trial.run(40, dither=False).run(400, hold=2, spoil=bend).run(40, dither=False)
    assert rms(trial.errors[:, ::3]) < 0.002 * rms(optics.response)
    assert not trial.estimate.rejected and not trial.estimate.bpm_status.any()
    assert undisturbed(trial.estimate)


def test_a_ring_without_any_noise_is_found_to_single_precision():
    trial = Trial(Noise(), Feedback(1.0)).run(1000)
    assert trial.error < 1e-5 and not trial.estimate.rejected and undisturbed(trial.estimate)


def _quadrupoles(ring):
    ring.optics = ring.optics.with_errors(0.01, seed=5)


def _corrector(ring):
    ring.corrector_gain[3] = -1


def _bpm(ring):
    ring.bpm_gain[6] = 1.2


def _bpm_without_signal(ring):
    ring.bpm_gain[6] = 0


@pytest.mark.parametrize("fault", [_quadrupoles, _corrector, _bpm, _bpm_without_signal])
@pytest.mark.parametrize(("before", "memory"), [(200, None), (2500, None), (2500, 1000)])
def test_a_change_is_noticed_and_the_new_matrix_found(fault, before, memory):
    trial = Trial(feedback=Feedback(0.3, unused=(3,)), settings=Settings(memory=memory))
    assert undisturbed(trial.run(before).estimate)
    fault(trial.ring)
    trial.run(60)
    for _ in range(10):
        assert trial.run(20).estimate.trust is not Trust.GOOD or rms(trial.scores) < 2
    assert trial.estimate.changes == 1
    trial.run(600)
    assert (trial.estimate.trust, trial.estimate.changes) == (Trust.GOOD, 1)
    assert trial.error < 0.025 and rms(trial.scores) < 1.4


def test_one_changed_bpm_leaves_the_long_history_of_the_others():
    trial = Trial().run(5000)
    before = trial.estimate.sigma[:6]
    _bpm(trial.ring)
    assert (trial.run(500).estimate.sigma[:6] < before).all() and trial.estimate.changes == 1


def test_a_change_below_the_noise_is_noticed_in_time():
    trial = Trial(MODERATE).run(8000)
    _quadrupoles(trial.ring)
    assert trial.run(3000).estimate.changes == 1


def test_a_memory_follows_slow_drift():
    errors = {}
    for memory in (None, 1000):
        trial = Trial(MODERATE, settings=Settings(memory=memory))
        for _ in range(40):
            trial.ring.bpm_gain *= 1.0005
            trial.run(200)
        errors[memory] = rms(trial.scores)
    assert errors[1000] < 1.3 < errors[None]


def test_a_million_samples_without_excitation_cause_no_wind_up():
    trial = Trial(optics=fodo().with_errors(0.01).with_devices(range(3), range(3))).run(1000)
    learned, still = trial.estimate, np.zeros((100_000, 3))
    trial.estimator.memory = 20_000
    for _ in range(10):
        trial.estimator.update(Pairs(still, still + np.random.default_rng(0).random(still.shape)))
        estimate = trial.estimator.estimate()
        assert (estimate.sigma <= estimate.prior_sigma).all()
    np.testing.assert_allclose(estimate.sigma, estimate.prior_sigma, rtol=1e-3)
    np.testing.assert_allclose(estimate.response, learned.response, atol=5 * learned.sigma_rms)
    assert estimate.trust is Trust.LEARNING and "enable dither" in estimate.message
    assert trial.run(1000).estimate.trust is Trust.GOOD and rms(trial.scores) < 2


def test_beam_loss_teaches_nothing():
    estimator = make_estimator(np.ones((4, 3)))
    moves = np.random.default_rng(0).normal(size=(500, 3))
    estimator.update(Pairs(moves, np.full((500, 4), np.nan), moves))
    estimate = estimator.estimate()
    assert estimate.trust is Trust.LEARNING and estimate.discrepancy == 0
    assert (estimate.bpm_status == BpmStatus.MISSING).all()


def _faint(gain=1.0):
    """A large ring whose dither is smaller than its noise."""
    noise, optics = Noise(readout=3e-4), fodo(60).with_errors(0.002)
    trial = Trial(noise, Feedback(0.3, 0.01), optics=optics).dither(1, "Shaped", 2e-4)
    trial.ring.bpm_gain[9] = gain
    return trial


def test_a_bpm_that_was_always_off_scale_is_found_and_is_no_change():
    trial = _faint(1.3).run(48_000)
    gain = rms(trial.estimate.response[9]) / rms(trial.ring.optics.response[9])
    assert gain == pytest.approx(1.3, abs=0.03) and undisturbed(trial.estimate)


def test_a_gain_that_moves_is_noticed_below_the_noise():
    trial = _faint().run(15_000)
    trial.ring.bpm_gain[9] = 1.3
    assert trial.run(8000).estimate.changes == 1
