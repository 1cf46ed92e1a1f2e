"""With dither: right whatever the noise, the feedback, the reference and the dither's habits."""

from dataclasses import replace

import numpy as np
import pytest

from liveorm.arrays import rms
from liveorm.estimation.estimate import Dynamics, Settings, Trust
from liveorm.states import PatternName
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import fodo, from_matrix
from tests.support.estimation import NOISE_ROWS, Trial, coverage

MODERATE = Noise(orbit=0.005, readout=0.02)


def honest(scores):
    return 0.7 < rms(scores) < 1.3


@pytest.mark.parametrize("row", NOISE_ROWS)
def test_is_right_in_every_kind_of_noise(row):
    # A tenth of the benchmark's samples, with √10 times its dither.
    trials = [Trial(*NOISE_ROWS[row], seed=seed).dither(0.063).run(10_000) for seed in range(5)]
    assert max(trial.error for trial in trials) <= 0.08
    assert 0.6 <= coverage([trial.scores for trial in trials]) <= 0.76
    assert {(trial.estimate.trust, trial.estimate.changes) for trial in trials} == {(Trust.GOOD, 0)}


def test_readout_noise_ruins_the_papers_estimate():
    trial = Trial(*NOISE_ROWS["w 0.01, v 0.1, gain 0.3"], settings=Settings("paper")).run(30_000)
    assert trial.error > 0.6
    assert trial.estimate.trust is Trust.UNVERIFIED


@pytest.mark.parametrize("seed", range(4))
def test_strong_dither_cuts_the_error_tenfold_in_300_pairs(seed):
    trial = Trial(seed=seed).run(700, dither=False).run(300)
    assert trial.error < 0.03
    assert trial.estimate.trust is Trust.GOOD


def test_is_learning_until_it_has_improved_on_the_reference():
    trial = Trial(*NOISE_ROWS["w 0.1, v 0.1, gain 1"]).run(400)
    assert trial.estimate.trust is Trust.LEARNING
    assert trial.error < 0.32
    assert not trial.estimate.proven.any()


def test_each_bpm_has_error_bars_of_its_own():
    readout = np.geomspace(0.001, 0.05, 30)
    optics = fodo(30).with_errors(0.002)
    trial = Trial(Noise(orbit=0.002, readout=readout), optics=optics).run(6000)
    assert honest(trial.scores[:10]) and honest(trial.scores[-10:])
    assert trial.estimate.noise[-1] > 5 * trial.estimate.noise[0]


def test_shaped_dither_is_better_for_the_same_orbit():
    def run(name):
        noise, optics = Noise(readout=2e-4, drift=1e-4), fodo(40).with_errors(0.003)
        return Trial(noise, Feedback(0.3, 0.01), optics=optics).dither(1, name, 1e-3).run(6000)

    round_robin, shaped = map(run, PatternName)
    assert shaped.error < round_robin.error / 1.7
    assert honest(shaped.scores)


def _reversed(model):
    model[:, 3] *= -1
    return model


@pytest.mark.parametrize(
    "reference",
    [np.zeros_like, np.negative, _reversed, lambda b: b * np.r_[[1] * 5, [-1] * 5][:, None]]
    + [lambda b, unit=unit: unit * b for unit in (1e-3, 1e3)],
    ids=["none", "wrong sign", "reversed corrector", "half reversed", "too small", "too large"],
)
def test_starts_from_a_poor_reference(reference):
    trial = Trial(MODERATE, reference=reference).run(3000)
    assert trial.error < 0.08 and honest(trial.scores)
    assert (trial.estimate.trust, trial.estimate.changes) == (Trust.GOOD, 0)


@pytest.mark.parametrize("seed", range(8))
def test_a_far_off_reference_does_not_pass_for_noise_in_a_lively_loop(seed):
    optics = fodo().with_discrepancy(4, seed=1)
    trial = Trial(Noise(orbit=0.001), Feedback(1.0), seed=seed, optics=optics).run(600)
    assert trial.error < min(0.05, 2 * trial.estimate.sigma_rms)


@pytest.mark.parametrize("reference", [lambda model: model, np.zeros_like])
def test_nothing_depends_on_units(reference):
    rows, columns = np.repeat([1e6, 1e-3], [6, 4]), np.repeat([1e-3, 1e4], [3, 7])
    settings = Settings(bpm_groups=(6, 4), corrector_groups=(3, 7))
    units = np.outer(rows, 1 / columns)

    def convert(frames):
        offsets = frames.dither * columns
        moved = frames.correctors * columns + 1e3 * columns
        return replace(frames, orbit=frames.orbit * rows, correctors=moved, dither=offsets)

    plain = Trial(MODERATE, settings=settings, reference=reference).run(1500).estimate
    other = Trial(MODERATE, settings=settings, reference=lambda b: reference(b) * units)
    other = other.run(1500, spoil=convert).estimate
    assert rms((other.response / units - plain.response) / plain.sigma) < 0.01
    np.testing.assert_allclose(other.sigma / units, plain.sigma, rtol=0.01)


def test_finds_the_coupling_that_the_reference_lacks():
    model = fodo(10, "xy").model
    truth = model + 0.2 * np.roll(model, 10, axis=1)
    settings = Settings(bpm_groups=(10, 10), corrector_groups=(10, 10))
    trial = Trial(optics=from_matrix(truth, model), settings=settings).run(1000)
    assert trial.error < 0.03 and honest(trial.scores)


def test_columns_without_dither_stay_at_the_prior_and_bias_nothing():
    # With more correctors than BPMs, the feedback answers the dither with all of them.
    optics = fodo(16).with_errors(0.01).with_devices(range(0, 16, 2), range(16))
    trial = Trial(optics=optics).dither(np.tile([0.02, 0], 8)).run(6000)
    estimate = trial.estimate
    assert rms(trial.errors[:, ::2]) < 0.01 and rms(trial.scores[:, ::2]) < 1.3
    np.testing.assert_array_equal(estimate.response[:, 1::2], estimate.reference[:, 1::2])
    np.testing.assert_allclose(estimate.sigma[:, 1::2], estimate.prior_sigma[:, 1::2])
    assert estimate.proven.tolist() == [True, False] * 8
    assert "8 of 16" in estimate.message


def test_held_interrupted_and_changing_dither_all_count():
    trial = Trial(MODERATE).run(3000, hold=10)
    held = trial.estimate.sigma_rms
    for limit, name in zip((0.02, 0.002, 0.1, 0.02), [*PatternName] * 2, strict=True):
        trial.run(333, dither=False).dither(limit, name).run(500)
    assert trial.estimate.sigma_rms < held / 2 and honest(trial.scores)
    assert (trial.estimate.trust, trial.estimate.changes) == (Trust.GOOD, 0)
    assert trial.estimate.dithered_samples == pytest.approx(5000, abs=10)


def test_passive_data_never_spoil_what_dither_taught():
    trial = Trial(*NOISE_ROWS["drift 0.05, v 0.05, gain 0.5"]).run(5000).run(100, dither=False)
    before = trial.estimate
    after = trial.run(30_000, dither=False).estimate
    np.testing.assert_array_equal(after.response, before.response)
    assert after.trust is Trust.GOOD


def test_dither_that_never_reaches_the_beam_is_suspect():
    trial = Trial(MODERATE, Feedback(0))
    trial.ring.corrector_gain[:] = 0
    estimate = trial.run(1000).estimate
    assert estimate.trust is Trust.SUSPECT and "does not answer" in estimate.message
    np.testing.assert_array_equal(estimate.response, estimate.reference)


@pytest.mark.parametrize(("gain", "hold"), [(0, 1), (1, 1), (1.4, 1), (0.5, 8)])
def test_measures_the_orbit_that_dither_adds(gain, hold):
    still = Trial(Noise(), Feedback(gain))
    added = rms(still.frames(4000, hold=hold).orbit)
    trial = Trial(Noise(orbit=0.05, readout=0.05), Feedback(gain)).run(3000, hold=hold)
    assert rms(trial.estimate.dither_orbit) == pytest.approx(added, rel=0.15)
    trial.dither(0.005).run(300, hold=hold)
    assert rms(trial.estimate.dither_orbit) == pytest.approx(added / 4, rel=0.2)
    assert not trial.run(300, dither=False).estimate.dither_orbit.any()


@pytest.mark.parametrize("reference", [lambda model: model, np.zeros_like])
@pytest.mark.parametrize("dynamics", [Dynamics(2), Dynamics(0, 0.4), Dynamics(1, 1.5, 0.5)])
def test_identifies_the_dynamics(dynamics, reference):
    trial = Trial(Noise(readout=0.01), Feedback(0.1), dynamics=dynamics, reference=reference)
    found = trial.run(3000).estimate.dynamics
    assert found.delay == dynamics.delay
    assert found.supply_time == pytest.approx(dynamics.supply_time, abs=0.08)
    assert found.damping_time == pytest.approx(dynamics.damping_time, abs=0.08)
    assert trial.error < 0.15 and honest(trial.scores)
    assert (trial.estimate.trust, trial.estimate.changes) == (Trust.GOOD, 0)


def test_configured_dynamics_are_used_across_gaps():
    def lose(frames):
        return replace(frames, follows=np.arange(len(frames)) % 41 != 0)

    dynamics = Dynamics(3, 0.3)
    trial = Trial(feedback=Feedback(0.1), dynamics=dynamics, settings=Settings(dynamics=dynamics))
    assert trial.run(2000, spoil=lose).error < 0.02
    assert (trial.estimate.trust, trial.estimate.dynamics) == (Trust.GOOD, dynamics)


def test_wrongly_configured_dynamics_are_named():
    trial = Trial(MODERATE, dynamics=Dynamics(2), settings=Settings(dynamics=Dynamics())).run(1000)
    assert trial.estimate.trust is Trust.SUSPECT and "delay = 2" in trial.estimate.message
    np.testing.assert_array_equal(trial.estimate.response, trial.estimate.reference)


def test_an_orbit_that_is_a_frame_ahead_of_the_correctors_is_suspect():
    def ahead(frames):
        return replace(frames, orbit=np.roll(frames.orbit, -1, axis=0))

    estimate = Trial(MODERATE).run(2000, spoil=ahead).estimate
    assert estimate.trust is Trust.SUSPECT and "timing" in estimate.message
