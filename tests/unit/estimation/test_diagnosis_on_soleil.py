"""From a simulated ring, through the estimator, to suspects by name."""

import pytest

from benchmarks.diagnosis import faulty, healthy


@pytest.mark.parametrize("seed", range(3))
def test_three_faults_are_the_top_three_suspects(seed):
    diagnosis, faults = faulty("y", seed)
    assert [(suspect.name, suspect.kind) for suspect in diagnosis.suspects] == faults


@pytest.mark.parametrize("seed", range(2))
def test_the_same_ring_without_them_has_none(seed):
    diagnosis = healthy("y", seed)
    assert diagnosis.bpm_measured.all() and diagnosis.corrector_measured.all()
    assert not diagnosis.suspects
