"""How long each way of dithering needs to reach an accuracy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from liveorm.arrays import Floats, rms
from liveorm.dither.patterns import Pattern
from liveorm.estimation.estimate import Estimate, Settings
from liveorm.estimation.prior import Prior
from liveorm.estimation.theory import paper as theory
from liveorm.estimation.theory.auto import (
    Convergence,
    Loop,
    effective_samples,
    noise_spectrum,
    passive_learning,
)
from liveorm.estimation.theory.forecast import first_below
from liveorm.estimation.theory.loop import Disturbance, feedback_bias, offset_excitation
from liveorm.states import PatternName

Curve = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Scenario:
    """A ring, as far as a forecast needs to know it."""

    response: Floats
    """(n, m) the best matrix at hand."""
    correction: Floats
    """(m, n) the feedback's K, loop gain included."""
    noise: Disturbance | Floats
    """Its sources, or its measured spectrum as `theory_auto.noise_spectrum` has it."""
    settings: Settings = Settings()  # noqa: RUF009 (frozen)
    limits: Floats | None = None
    """(m,) the largest offsets that are allowed. None: any, on all correctors."""
    bpm_factors: Floats | None = None
    """(n,) from each BPM's unit to that of the first, in which orbits are given."""
    so_far: Estimate | None = None
    """What has been learned already."""


@dataclass(frozen=True)
class Option:
    """One way to run, and what it gives."""

    pattern: PatternName | None
    """None: no dither."""
    orbit: float
    """The rms orbit that dither adds, the feedback's answer to it included."""
    amplitude: float
    """The peak offset of the first dithered corrector: `DITHER:AMPLITUDE`."""
    capped: bool
    """Whether the limits allow less orbit than was asked for."""
    error: Curve
    """From further samples to the expected rms error, as a fraction of the rms of the matrix."""

    def samples_to(self, target: float) -> float | None:
        """Further samples until `error` is down to `target`. None: never."""
        return first_below(self.error_after, target)

    def error_after(self, samples: float) -> float:
        """`error` for one number of samples."""
        return float(self.error(np.array([samples]))[0])


class Planner:
    """Works out options for one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        response, settings = scenario.response, scenario.settings
        prior = Prior.stated(response, settings)
        self._prior_sigma = prior.sigma if scenario.so_far is None else scenario.so_far.prior_sigma
        self._correlation = prior.correlation
        self._limits = 1 / prior.widths if scenario.limits is None else scenario.limits
        factors = scenario.bpm_factors
        self._orbit_response = response if factors is None else factors[:, None] * response
        self._loop = Loop(response, scenario.correction, settings.dynamics)
        noise = scenario.noise
        self._spectrum = (
            noise_spectrum(response, noise) if isinstance(noise, Disturbance) else noise
        )

    @property
    def noise(self) -> float:
        """The typical rms noise of one reading, in the unit of the first BPM."""
        factors = 1 if self._scenario.bpm_factors is None else self._scenario.bpm_factors
        sizes = factors * np.sqrt(self._spectrum.mean(axis=1) / 2)
        return float(np.median(sizes[np.isfinite(sizes)]))

    def options(self, orbits: Sequence[float], amplitudes: Sequence[float] = ()) -> list[Option]:
        """No dither, where the noise sources are known, and each pattern at each size."""
        found = [self.passive()] if isinstance(self._scenario.noise, Disturbance) else []
        for pattern in PatternName:
            found += [self.dithered(pattern, orbit=orbit) for orbit in orbits]
            found += [self.dithered(pattern, amplitude=amplitude) for amplitude in amplitudes]
        return found

    def passive(self) -> Option:
        """Learning from the feedback alone."""
        return Option(None, 0.0, 0.0, False, self._curve(None))

    def dithered(
        self, pattern: PatternName, *, orbit: float | None = None, amplitude: float = 0.0
    ) -> Option:
        """Dither that adds this rms `orbit`, or else has this peak `amplitude`."""
        response, limits = self._orbit_response, self._limits
        dither = Pattern(pattern, response, limits, None, np.random.default_rng(0)).covariance
        full_orbit = np.sqrt(np.vdot(response @ self._loop.felt(dither), response) / len(response))
        full_amplitude = limits[limits > 0][0]
        wanted = amplitude / full_amplitude if orbit is None else orbit / (full_orbit or np.inf)
        share = wanted if self._scenario.limits is None else min(wanted, 1.0)
        curve = self._curve(share**2 * dither)
        return Option(pattern, share * full_orbit, share * full_amplitude, share < wanted, curve)

    def _curve(self, dither: Floats | None) -> Curve:
        scenario = self._scenario
        size = rms(scenario.response)
        error = self._paper(dither) if scenario.settings.method == "paper" else self._auto(dither)
        if scenario.so_far is None:
            return lambda samples: error(samples) / size
        # What was learned counts as the samples that this option would have needed for it.
        now = scenario.so_far.sigma_rms
        head_start = first_below(lambda samples: float(error(np.array([samples]))[0]), now)
        if head_start is None:
            return lambda samples: np.full(len(samples), now / size)
        return lambda samples: error(head_start + samples) / size

    def _auto(self, dither: Floats | None) -> Curve:
        response, noise = self._scenario.response, self._scenario.noise
        if dither is None:
            assert isinstance(noise, Disturbance)
            learning = passive_learning(response, self._scenario.correction, noise)
        else:
            learning = self._loop.learning(dither, self._spectrum)
        memory = self._scenario.settings.memory
        return Convergence(learning, self._prior_sigma, self._correlation, memory).error

    def _paper(self, dither: Floats | None) -> Curve:
        scenario = self._scenario
        assert isinstance(scenario.noise, Disturbance)
        loop = scenario.response, scenario.correction
        excitation = theory.excitation(*loop, scenario.noise)
        if dither is not None:
            excitation += offset_excitation(*loop, dither)
        noise = float(np.sqrt(scenario.noise.autocovariance(scenario.response, 0).mean()))
        bias = feedback_bias(*loop, scenario.noise)
        initial, p0 = rms(self._prior_sigma), scenario.settings.p0 or 1.0
        memory = scenario.settings.memory
        return lambda samples: theory.expected_discrepancy(
            excitation, initial, noise, effective_samples(samples, memory), p0, bias
        )
