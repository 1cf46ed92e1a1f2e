"""Estimates on their way into files, which carry each device's gain."""

from dataclasses import replace

from liveorm.devices import Devices
from liveorm.estimation.diagnosis.suspects import Diagnosis, diagnose
from liveorm.estimation.estimate import Estimate
from liveorm.files.matrix import Gains, Matrix


def diagnosed(
    estimate: Estimate, bpms: Devices, correctors: Devices, date: float | None
) -> tuple[Matrix, Diagnosis]:
    """An estimate as a matrix with gains, and the diagnosis that they are from."""
    found = diagnose(estimate, bpms, correctors)
    gains = Gains(
        found.bpm_gain, found.bpm_gain_sigma, found.corrector_gain, found.corrector_gain_sigma
    )
    return replace(Matrix.of_estimate(estimate, bpms, correctors, date), gains=gains), found
