"""The values of the PVs that follow from an estimate. Arrays in, values out, on a worker thread."""

import math
from typing import Any

import numpy as np

from liveorm import units
from liveorm.arrays import Bools, Floats, rms
from liveorm.config import Config
from liveorm.estimation.diagnosis.correction import correctable_projector, loop_stability, suggest
from liveorm.estimation.diagnosis.suspects import Fault, diagnose
from liveorm.estimation.estimate import BpmStatus, Estimate, Trust
from liveorm.pvs.spec import Severity
from liveorm.service.preferences import Preferences

Values = dict[str, tuple[Any, Severity]]
"""By PV name, the value and its severity."""

UNKNOWN = math.nan, Severity.INVALID

_TRUST_SEVERITY = {
    Trust.LEARNING: Severity.MINOR,
    Trust.UNVERIFIED: Severity.MINOR,
    Trust.GOOD: Severity.NO_ALARM,
    Trust.SUSPECT: Severity.MAJOR,
}


def plain(values: dict[str, Any]) -> Values:
    """These values, without alarms."""
    return {name: (value, Severity.NO_ALARM) for name, value in values.items()}


def alarm_if(condition: object, severity: Severity = Severity.MINOR) -> Severity:
    """The severity, if the condition holds."""
    return severity if condition else Severity.NO_ALARM


def orbit_scale(config: Config) -> Floats:
    """(n,) turns each BPM's reading into the unit of the first group. 0 where nothing can."""
    unit = config.bpms[0].unit
    factors = [
        units.factor(group.unit, unit) if units.convertible(group.unit, unit) else 0.0
        for group in config.bpms
    ]
    return np.repeat(factors, [group.size for group in config.bpms])


def rms_orbit(orbit: Floats | None, scale: Floats) -> float:
    """The rms over the BPMs that give a reading, in the unit of the first group."""
    usable = np.zeros(len(scale), bool) if orbit is None else np.isfinite(orbit) & (scale > 0)
    return rms((orbit * scale)[usable]) if orbit is not None and usable.any() else math.nan


def known(value: float) -> tuple[float, Severity]:
    """A number that is INVALID unless it is finite."""
    return (value, Severity.NO_ALARM) if math.isfinite(value) else UNKNOWN


def relative_sigma(estimate: Estimate) -> float:
    """`SIGMA_REL`, in percent."""
    return _percent(estimate.sigma_rms, rms(estimate.response))


def matrix_values(estimate: Estimate, enabled: Bools, truth: Floats | None) -> Values:
    """The estimate itself. `enabled` (n,) is False for masked BPMs."""
    severity, difference = _TRUST_SEVERITY[estimate.trust], estimate.difference
    discrepancy, sigma = rms(difference), estimate.sigma
    significance = np.divide(difference, sigma, out=np.zeros_like(sigma), where=sigma > 0)
    bad = int(np.count_nonzero((estimate.bpm_status != BpmStatus.OK) & enabled))
    times = estimate.dynamics.supply_time, estimate.dynamics.damping_time
    error = math.nan
    if truth is not None and truth.size == difference.size:
        error = rms(estimate.response.ravel() - truth)
    return plain(
        {
            "BHAT:RANGE": _range(estimate.response),
            "BHAT:DIFF:RANGE": _range(difference),
            "BHAT:SIGMA:RANGE": _range(sigma),
            "DISCREPANCY": discrepancy,
            "SIGMA_RMS": estimate.sigma_rms,
            "REJECTED": estimate.rejected,
            "DYNAMICS:DELAY": estimate.dynamics.delay,
            "DYNAMICS:SUPPLY": times[0],
            "DYNAMICS:DAMPING": times[1],
            "BPM:NOISE": estimate.noise,
        }
    ) | {
        "BHAT": (estimate.response, severity),
        "BHAT:SIGMA": (sigma, severity),
        "BHAT:DIFF": (difference, severity),
        "BHAT:SIGNIF": (significance, severity),
        "DISCREPANCY:REL": known(_percent(discrepancy, rms(estimate.response))),
        "DISCREPANCY:TRUE": known(error),
        "SIGMA_REL": known(relative_sigma(estimate)),
        "BPM:BAD": (bad, alarm_if(bad)),
        # Last, so that a client which waits for these finds the matrix that they speak of.
        "TRUST": (estimate.trust, severity),
        "SAMPLES": (estimate.samples, Severity.NO_ALARM),
    }


def column_values(estimate: Estimate, column: int, names: tuple[str, ...]) -> Values:
    """One corrector's column."""
    return plain(
        {
            "COLUMN:NAME": names[column],
            "COLUMN:BHAT": estimate.response[:, column],
            "COLUMN:SIGMA": estimate.sigma[:, column],
            "COLUMN:BREF": estimate.reference[:, column],
        }
    )


class Analyst:
    """Diagnosis and feedback analysis, which cost decompositions. For one thread."""

    def __init__(self, config: Config) -> None:
        self._bpms, self._correctors = config.bpm_devices, config.corrector_devices
        timing = config.timing
        self._feedback_at_every_sample = timing.feedback_period in (None, timing.period)
        self._reference: Floats | None = None
        self._correction: Floats | None = None
        self.projector: Floats | None = None
        """(n, n) keeps the part of an orbit that the feedback acts on, where its K is known."""

    def values(
        self,
        estimate: Estimate,
        preferences: Preferences,
        enabled: tuple[Bools, Bools],
        correction: Floats | None,
    ) -> Values:
        """`enabled` is for BPMs and for correctors. `correction` (m, n) includes the loop gain."""
        found = diagnose(estimate, self._bpms, self._correctors, ~enabled[0])
        usable = enabled[0] & (estimate.bpm_status == BpmStatus.OK), enabled[1].copy()
        for suspect in found.suspects:
            if suspect.kind is Fault.DEAD and suspect.index is not None:
                usable[suspect.device == "corrector"][suspect.index] = False
        suggestion, singular_values = suggest(
            estimate.response,
            preferences.regularisation,
            preferences.correction,
            bpms=usable[0],
            correctors=usable[1],
        )
        values = plain(
            {
                "BPM:GAIN": found.bpm_gain,
                "BPM:GAIN:SIGMA": found.bpm_gain_sigma,
                "COR:GAIN": found.corrector_gain,
                "COR:GAIN:SIGMA": found.corrector_gain_sigma,
                "SUSPECTS": "\n".join(map(str, found.suspects)),
                "SV:BHAT": singular_values,
            }
        )
        values["SUSPECTS:COUNT"] = len(found.suspects), alarm_if(found.suspects)
        values["OPTICS:CHANGE"] = known(100 * found.optics_change)
        values["CORRECTION"] = suggestion, _TRUST_SEVERITY[estimate.trust]
        if estimate.reference is not self._reference:
            self._reference = estimate.reference
            values["SV:BREF"] = suggest(estimate.reference)[1], Severity.NO_ALARM
        return values | {"LOOP:RADIUS": self._loop(estimate, correction)}

    def _loop(self, estimate: Estimate, correction: Floats | None) -> tuple[float, Severity]:
        if correction is None or not estimate.response.any():
            self._correction = self.projector = None
            return UNKNOWN
        if correction is not self._correction:
            self._correction = correction
            self.projector = correctable_projector(estimate.response, correction)
        dynamics = estimate.dynamics if self._feedback_at_every_sample else None
        loop = loop_stability(estimate.response, correction, dynamics)
        return loop.radius, Severity(loop.level)


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole > 0 else math.nan


def _range(matrix: Floats) -> float:
    """The largest magnitude, rounded up to 1, 2 or 5, so that a colour scale does not flicker."""
    largest = max(float(matrix.max()), -float(matrix.min()))
    if not 0 < largest < math.inf:
        return 1.0
    decade = 10.0 ** math.floor(math.log10(largest))
    return next((step * decade for step in (1, 2, 5) if step * decade >= largest), 10 * decade)
