"""Takes estimates from the learner, publishes them, and lets dither know how far it has come."""

import asyncio
import logging
import math
from time import monotonic

import numpy as np

from liveorm.acquisition.inputs import Inputs
from liveorm.arrays import Floats
from liveorm.config import Config
from liveorm.dither.controller import Controller
from liveorm.estimation.estimate import Estimate, Trust
from liveorm.estimation.theory.forecast import samples_to_target
from liveorm.files.reference import load_correction
from liveorm.pvs.spec import Severity
from liveorm.readings import Handler, Reading
from liveorm.service import results
from liveorm.service.learner import Learner
from liveorm.service.outputs import Outputs
from liveorm.service.preferences import Preferences
from liveorm.service.results import UNKNOWN, Analyst, Values, alarm_if, known
from liveorm.service.status import Rate
from liveorm.service.worker import Worker

log = logging.getLogger(__name__)

_RESUME = 1.1  # times the target, at which dither returns
_RESIZE = 60.0  # seconds between updates of the matrix that sizes the dither
_REST = 3.0  # times as long as an estimate took, left to the frames before the next
_ANALYSIS_REST = 15.0


class Estimates:
    """The way from the learner's estimate to `BHAT` and all that follows from it."""

    def __init__(
        self,
        config: Config,
        preferences: Preferences,
        learner: Learner,
        learning: Worker,
        inputs: Inputs,
        dither: Controller,
        outputs: Outputs,
    ) -> None:
        self._config, self._preferences = config, preferences
        self._learner, self._learning = learner, learning
        self._inputs, self._dither, self._outputs = inputs, dither, outputs
        self.latest = learner.estimate()
        self.frame_rate = Rate(max(5.0, 10 * config.timing.period))
        self._names = config.corrector_devices.names or ()
        self._scale = results.orbit_scale(config)
        self._analyst, self._analysis = Analyst(config), Worker("analysis")
        self._turn = asyncio.Lock()
        self._analysis_wanted = asyncio.Event()
        self._reference: Floats | None = None
        self._truth: Floats | None = None
        self._correction: Floats | None = None
        self._sized = -math.inf, Trust.SUSPECT
        self._regime: tuple[object, ...] = ()
        self._regime_start: Estimate | None = None

        self.handlers: list[tuple[str, Handler]] = []
        if pv := config.publish.true_matrix_pv:
            self.handlers.append((pv, self._on_truth))
        if (feedback := config.feedback) and feedback.pv:
            self.handlers.append((feedback.pv, self._on_correction))
        elif feedback and feedback.file:
            matrix = load_correction(feedback.file, config.bpm_devices, config.corrector_devices)
            self._correction = feedback.gain * matrix

    async def run(self) -> None:
        """Publish at each interval, or as often as leaves time for the frames."""
        while True:
            started = monotonic()
            cost = await self.refresh()
            await asyncio.sleep(
                max(self._config.publish.interval - (monotonic() - started), _REST * cost)
            )

    async def analyse(self) -> None:
        """Publish the diagnosis of each estimate, or of as many as takes little of a core."""
        try:
            while True:
                await self._analysis_wanted.wait()
                self._analysis_wanted.clear()
                enabled = self._inputs.bpm_enabled, self._inputs.corrector_enabled
                values, cost = await self._analysis.timed(
                    self._analyst.values, self.latest, self._preferences, enabled, self._correction
                )
                await self._outputs.publish(values)
                await asyncio.sleep(_ANALYSIS_REST * cost)
        finally:
            self._analysis.close()

    async def refresh(self) -> float:
        """Solve and publish now. Gives the seconds of CPU that the solving took."""
        async with self._turn:
            (estimate, values), cost = await self._learning.timed(self._solve)
            before, self.latest = self.latest, estimate
            if estimate.trust is not before.trust:
                level = logging.WARNING if estimate.trust is Trust.SUSPECT else logging.INFO
                log.log(level, "TRUST is %s: %s", estimate.trust, estimate.message)
            if estimate.changes > before.changes:
                log.warning("The response matrix has changed")
            if estimate.reference is not self._reference:
                self._reference = estimate.reference
                values = {"BREF": (estimate.reference, Severity.NO_ALARM)} | values
            self._steer_dither()
            await self._outputs.publish(self.settings_values() | self._orbit_values() | values)
            self._analysis_wanted.set()
        return cost

    def settings_values(self) -> Values:
        """What follows at once from the latest estimate and the operator's settings."""
        changed = self.latest.changes > self._preferences.changes_seen
        return results.column_values(self.latest, self._preferences.column, self._names) | {
            "CHANGED": (changed, alarm_if(changed, Severity.MAJOR))
        }

    def _solve(self) -> tuple[Estimate, Values]:
        """On the learner's thread."""
        estimate = self._learner.estimate()
        values = results.matrix_values(estimate, self._inputs.bpm_enabled, self._truth)
        return estimate, {"TIME_TO_TARGET": self._time_to_target(estimate)} | values

    def _time_to_target(self, estimate: Estimate) -> tuple[float, Severity]:
        wanted, rate = self._preferences, self.frame_rate.value
        regime = self._dither.enabled, wanted.amplitude, wanted.pattern, wanted.budget
        regime_start = self._regime_start
        if (*regime, estimate.changes) != self._regime or (
            regime_start is not None and regime_start.samples > estimate.samples
        ):
            self._regime, self._regime_start = (*regime, estimate.changes), estimate
        if not wanted.target:
            return UNKNOWN
        samples = samples_to_target(
            estimate, wanted.target / 100, wanted.memory or None, self._regime_start
        )
        if samples is None or (samples and not rate):
            return UNKNOWN
        return known(samples and samples / rate)

    def _steer_dither(self) -> None:
        estimate, dither = self.latest, self._dither
        best = Trust.UNVERIFIED if self._config.estimator.method == "paper" else Trust.GOOD
        goal = self._preferences.target * (_RESUME if dither.at_target else 1)
        dither.at_target = (
            goal > 0 and estimate.trust is best and results.relative_sigma(estimate) <= goal
        )
        if not self._config.dither:
            return
        dither.sizing.measured(results.rms_orbit(estimate.dither_orbit, self._scale))
        sized_at, sized_trust = self._sized
        if monotonic() - sized_at > _RESIZE or estimate.trust is not sized_trust:
            self._sized = monotonic(), estimate.trust
            proven = estimate.trust is Trust.GOOD or not estimate.reference.any()
            response = estimate.response if proven else estimate.reference
            dither.sizing.set_response(response * self._scale[:, None])

    def _orbit_values(self) -> Values:
        orbit, projector = self._inputs.orbit, self._analyst.projector
        correctable = None if projector is None else projector @ np.nan_to_num(orbit)
        added = results.rms_orbit(self.latest.dither_orbit, self._scale)
        if not self._dither.stepping or self._dither.dry_run:
            added = 0.0
        return {
            "ORBIT:RMS": known(results.rms_orbit(orbit, self._scale)),
            "ORBIT:CORRECTABLE": known(results.rms_orbit(correctable, self._scale)),
            "DITHER:ORBIT": known(added),
        }

    def _on_truth(self, reading: Reading | None) -> None:
        self._truth = np.ravel(reading.value) if reading and reading.valid else None

    def _on_correction(self, reading: Reading | None) -> None:
        n, m = self.latest.response.shape
        self._correction, feedback = None, self._config.feedback
        if reading is None or not reading.valid or feedback is None:
            return
        matrix = np.ravel(reading.value)
        if matrix.size == m * n and np.isfinite(matrix).all():
            self._correction = feedback.gain * matrix.reshape(m, n)
        else:
            log.warning("%s: expected %d x %d finite numbers for K", feedback.pv, m, n)
