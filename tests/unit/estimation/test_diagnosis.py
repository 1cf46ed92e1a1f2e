"""Diagnosis of estimates that are made up here, with errors just as their error bars say."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from liveorm.arrays import rms
from liveorm.devices import Devices
from liveorm.estimation.diagnosis.suspects import diagnose
from liveorm.estimation.estimate import BpmStatus, Estimate, Trust
from liveorm_sim.optics import fodo, paper_ring

RING = fodo(40).with_errors(0.001, seed=1)
BOTH = fodo(30, "xy").with_errors(0.001, seed=1)


def estimate_of(truth, reference, noise=0.005, prior=0.1, seed=0):
    """The posterior after measuring each element to `noise`, both relative to the rms."""
    prior = np.full(truth.shape, prior * rms(truth))
    noise = np.broadcast_to(noise * rms(truth), truth.shape)
    learned = prior**2 / (prior**2 + noise**2)
    data = truth + noise * np.random.default_rng(seed).standard_normal(truth.shape)
    response = reference + learned * (data - reference)
    healthy = np.ones(len(truth)), np.zeros(len(truth), dtype=int)
    return Estimate(
        response, noise * np.sqrt(learned), reference, prior, 1000, Trust.GOOD, "", *healthy
    )


def with_gains(response, bpms=None, correctors=None):
    response = response.copy()
    for row, gain in (bpms or {}).items():
        response[row] *= gain
    for column, gain in (correctors or {}).items():
        response[:, column] *= gain
    return response


def found(diagnosis):
    return [(each.device, each.index, each.kind) for each in diagnosis.suspects]


def test_faults_are_named_and_ranked():
    truth = with_gains(RING.response, {3: 1.1, 9: 0.0, 20: -1}, {7: -1.2, 30: 0.7})
    estimate = estimate_of(truth, RING.model)
    estimate.noise[12] = 8
    diagnosis = diagnose(estimate, RING.bpms, RING.correctors)
    assert [(each.name, each.kind) for each in diagnosis.suspects] == [
        ("COR7", "reversed"),
        ("BPM20", "reversed"),
        ("BPM9", "dead"),
        ("COR30", "off scale"),
        ("BPM3", "off scale"),
        ("BPM12", "noisy"),
    ]
    assert str(diagnosis.suspects[0]).startswith("COR7: reversed (gain -1.")
    np.testing.assert_allclose(diagnosis.bpm_gain[[3, 9, 20]], [1.1, 0, -1], atol=0.03)


def test_error_bars_of_gains_mean_what_they_say():
    pulls = []
    for seed in range(10):
        gains = 1 + 0.05 * np.random.default_rng(100 + seed).standard_normal((2, 40))
        truth = gains[0][:, None] * RING.model * gains[1]
        diagnosis = diagnose(estimate_of(truth, RING.model, noise=0.1, prior=0.3, seed=seed))
        for true, fitted, sigma in (
            (gains[0], diagnosis.bpm_gain, diagnosis.bpm_gain_sigma),
            (gains[1], diagnosis.corrector_gain, diagnosis.corrector_gain_sigma),
        ):
            pulls.append((fitted * true.mean() / fitted.mean() - true) / sigma)
        assert diagnosis.optics_change < 0.02
    assert 0.62 < np.mean(np.abs(pulls) < 1) < 0.76


def test_many_faults_do_not_move_the_common_scale():
    truth = with_gains(RING.model, dict.fromkeys(range(0, 40, 3), 1.5))
    diagnosis = diagnose(estimate_of(truth, RING.model, noise=1e-4))
    np.testing.assert_allclose(diagnosis.corrector_gain, 1, atol=1e-3)
    assert sorted(each.index for each in diagnosis.suspects) == list(range(0, 40, 3))


def test_a_gain_is_judged_against_the_spread_of_the_others():
    scatter = 1 + 0.06 * np.random.default_rng(1).standard_normal((40, 1))
    assert np.abs(scatter - 1).max() > 0.12
    assert not diagnose(estimate_of(scatter * RING.model, RING.model, noise=1e-4)).suspects


def test_optics_change_is_what_gains_leave():
    gains_only = with_gains(RING.model, {3: 1.3}, {7: -1})
    assert diagnose(estimate_of(gains_only, RING.model)).optics_change < 1e-3
    beating = fodo(40).with_discrepancy(0.05 * rms(RING.model), seed=2)
    diagnosis = diagnose(estimate_of(beating.response, beating.model))
    fitted = diagnosis.bpm_gain[:, None] * beating.model * diagnosis.corrector_gain
    left = rms(beating.response - fitted) / rms(beating.model)
    assert diagnosis.optics_change == pytest.approx(left, rel=0.05)
    assert not diagnosis.suspects


@pytest.mark.parametrize("seed", range(8))
def test_the_small_ring_has_no_false_suspects_and_shows_real_ones(seed):
    ring = paper_ring(seed)
    assert not diagnose(estimate_of(ring.response, ring.model, seed=seed)).suspects
    truth = with_gains(ring.response, {2: 0.0, 5: 1.3}, {4: -1})
    assert found(diagnose(estimate_of(truth, ring.model, seed=seed))) == [
        ("corrector", 4, "reversed"),
        ("BPM", 2, "dead"),
        ("BPM", 5, "off scale"),
    ]


def test_columns_without_data_are_left_alone():
    noise = np.where(np.arange(40) < 10, 0.005, 1e6)
    truth = with_gains(RING.response, {3: 1.2}, {5: -1, 25: -1})
    diagnosis = diagnose(estimate_of(truth, RING.model, noise))
    assert found(diagnosis) == [("corrector", 5, "reversed"), ("BPM", 3, "off scale")]
    assert (diagnosis.corrector_gain[10:] == 1).all()
    assert diagnosis.corrector_measured.tolist() == [True] * 10 + [False] * 30


def test_the_pull_towards_the_reference_is_undone():
    estimate = estimate_of(with_gains(RING.model, correctors={7: -1}), RING.model, noise=0.15)
    assert estimate.response[:, 7] @ RING.model[:, 7] > 0
    assert diagnose(estimate).corrector_gain[7] == pytest.approx(-1, abs=0.08)


def test_a_fault_that_was_known_before_a_restart_is_not_inflated():
    truth = with_gains(RING.model, {3: 0.7})
    estimate = replace(estimate_of(truth, truth, noise=0.2), reference=RING.model, centre=truth)
    assert diagnose(estimate).bpm_gain[3] == pytest.approx(0.7, abs=0.08)


def test_a_corrector_beside_a_faulty_one_is_accused_only_once_the_data_are_good():
    twins = np.repeat(RING.model, 2, axis=1)
    truth = with_gains(twins, correctors={10: 0.4, 11: 0.85})
    early, late = (diagnose(estimate_of(truth, twins, noise)) for noise in (0.04, 0.005))
    assert [each.index for each in early.suspects] == [10]
    assert [each.index for each in late.suspects] == [10, 11]


@pytest.mark.parametrize(("reference", "noise"), [(0 * RING.model, 0.005), (RING.model, 1e9)])
def test_without_reference_or_data_only_silent_and_noisy_bpms_are_named(reference, noise):
    estimate = estimate_of(RING.response, reference, noise)
    estimate.bpm_status[4], estimate.noise[6] = BpmStatus.STUCK, 10
    diagnosis = diagnose(estimate)
    assert found(diagnosis) == [("BPM", 4, "dead"), ("BPM", 6, "noisy")]
    assert (diagnosis.bpm_gain == 1).all() and (diagnosis.corrector_gain == 1).all()
    assert diagnosis.optics_change == 0


def test_masked_bpms_are_no_suspects():
    estimate = estimate_of(with_gains(RING.response, {1: -1}), RING.model)
    estimate.bpm_status[[2, 3]] = BpmStatus.MISSING
    diagnosis = diagnose(estimate, masked=np.arange(40) < 3)
    assert [str(each) for each in diagnosis.suspects] == ["BPM 3: dead (no valid reading)"]


@pytest.mark.parametrize("declared", [True, False])
def test_units_an_rf_column_and_coupling_change_nothing(declared):
    coupling = 0.02 * np.random.default_rng(1).standard_normal((60, 60)) * (BOTH.model == 0)
    dispersion = np.repeat([[3.0], [0.0]], 30, axis=0)
    model = np.hstack([BOTH.model + coupling, dispersion])
    truth = np.hstack([BOTH.response - coupling, 1.02 * dispersion])
    plain = estimate_of(with_gains(truth, {40: 0.85}, {3: -1}), model)
    units = np.outer(np.repeat([1, 1e3], 30), np.repeat([1e-3, 20, 1e-6], [30, 30, 1]))
    fields = "response", "sigma", "reference", "prior_sigma"
    mixed = replace(plain, **{key: getattr(plain, key) * units for key in fields})
    devices = BOTH.bpms, Devices(61, planes=(*BOTH.correctors.planes, "rf"))
    one, other = (diagnose(each, *devices if declared else ()) for each in (plain, mixed))
    assert found(one) == found(other) == [("corrector", 3, "reversed"), ("BPM", 40, "off scale")]
    np.testing.assert_allclose(one.corrector_gain, other.corrector_gain, atol=1e-4)
    assert one.optics_change == pytest.approx(other.optics_change, rel=0.02)


@pytest.mark.parametrize("declared", [True, False])
def test_a_plane_of_the_wrong_sign_is_one_suspect(declared):
    truth = with_gains(BOTH.response, {35: 1.2})
    truth[30:] *= -1
    devices = (BOTH.bpms, BOTH.correctors) if declared else ()
    diagnosis = diagnose(estimate_of(truth, BOTH.model), *devices)
    assert found(diagnosis) == [("corrector", None, "reversed"), ("BPM", 35, "off scale")]
    assert diagnosis.suspects[0].name.startswith("all 30 correctors")


def test_a_doubtful_estimate_accuses_with_care():
    estimate = estimate_of(with_gains(RING.response, {3: 1.2}, {7: -1}), RING.model)
    unverified = diagnose(replace(estimate, trust=Trust.UNVERIFIED)).suspects
    assert ["unproven" in str(each) for each in unverified] == [True, True]
    assert found(diagnose(replace(estimate, trust=Trust.SUSPECT))) == [("corrector", 7, "reversed")]


@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from([0, 1e-12, 0.01, 10]), st.data())
def test_any_shape_and_pattern_of_zeros_gives_finite_answers(n, m, noise, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    reference = rng.standard_normal((n, m)) * (rng.random((n, m)) < data.draw(st.floats(0, 1)))
    estimate = estimate_of(rng.standard_normal((n, m)), reference, noise)
    estimate = replace(estimate, response=data.draw(st.sampled_from([0, 1])) * estimate.response)
    diagnosis = diagnose(estimate, masked=rng.random(n) < data.draw(st.floats(0, 1)))
    for key in ("bpm_gain", "bpm_gain_sigma", "corrector_gain", "corrector_gain_sigma"):
        assert np.isfinite(getattr(diagnosis, key)).all()
    assert np.isfinite(diagnosis.optics_change)
