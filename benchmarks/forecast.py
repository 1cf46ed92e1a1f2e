"""The forecast beside simulation: `python -m benchmarks.forecast`.

The forecast knows the model matrix, the noise and the feedback, as `liveorm plan` does. The
simulation runs the estimator on a ring whose true matrix differs from the model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from liveorm.arrays import rms
from liveorm.dither.patterns import Pattern
from liveorm.estimation.estimate import Dynamics, Estimate, Settings
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairer
from liveorm.estimation.theory import paper as theory
from liveorm.estimation.theory.forecast import samples_to_target
from liveorm.estimation.theory.paper import Disturbance
from liveorm.report.planning import Planner, Scenario
from liveorm.states import PatternName
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import Optics, paper_ring, soleil
from liveorm_sim.ring import Ring

TOLERANCE = 0.25
ROUND_ROBIN, SHAPED = PatternName


@dataclass(frozen=True)
class Case:
    """A ring and a way to run it. Orbits are in mm."""

    name: str
    noise: Noise
    feedback: Feedback
    pattern: PatternName | None = None
    orbit: float = 0.15
    settings: Settings = Settings()  # noqa: RUF009 (frozen)
    dynamics: Dynamics | None = None
    optics: Callable[[int], Optics] = paper_ring
    samples: int = 100_000
    seeds: int = 6

    def ring(self, seed: int) -> Ring:
        return Ring(
            self.optics(seed), self.noise, self.feedback, self.dynamics or Dynamics(), seed=seed
        )

    def disturbance(self, bpms: int) -> Disturbance:
        noise = self.noise
        correlation = noise.covariance(bpms) / noise.orbit**2 if noise.correlation else None
        return Disturbance(noise.orbit, correlation, noise.drift, noise.drift_colour, noise.readout)


@cache
def _soleil() -> Optics:
    return soleil("y")


def _real(pattern: PatternName) -> Case:
    noise = Noise(readout=2e-4, drift=1e-4, drift_colour=0.8)
    return Case(
        f"SOLEIL, {pattern.lower()}",
        noise,
        Feedback(0.3, 0.01),
        pattern,
        orbit=4e-4,
        optics=lambda seed: _soleil().with_errors(0.002, seed),
        samples=36_000,
        seeds=2,
    )


W, W_AND_V, FULL = Noise(orbit=0.1), Noise(orbit=0.1, readout=0.1), Feedback(1.0)
V = Noise(orbit=0.01, readout=0.1)
COLOURED = Noise(drift=0.05, readout=0.05)
PAPER = Settings(method="paper", prior=0.3 / 6.5)

PLANS = (
    Case("Orbit noise, round robin", W, FULL, ROUND_ROBIN),
    Case("Orbit and readout noise, round robin", W_AND_V, FULL, ROUND_ROBIN),
    Case("Mostly readout noise, gain 0.3, round robin", V, Feedback(0.3), ROUND_ROBIN),
    Case("Coloured drift, gain 0.5, round robin", COLOURED, Feedback(0.5), ROUND_ROBIN),
    Case("Coloured drift, gain 0.5, shaped", COLOURED, Feedback(0.5), SHAPED),
    Case(
        "Delay of 2, gain 0.3, round robin",
        W_AND_V,
        Feedback(0.3),
        ROUND_ROBIN,
        dynamics=Dynamics(2),
    ),
    Case(
        "Memory of 10,000, round robin", W_AND_V, FULL, ROUND_ROBIN, settings=Settings(memory=1e4)
    ),
    Case("Orbit noise, no dither", W, FULL),
    Case("Orbit and readout noise, no dither", W_AND_V, FULL),
    Case("`paper`, orbit noise, round robin", W, FULL, ROUND_ROBIN, settings=PAPER),
    Case("`paper`, biased by readout noise, no dither", W_AND_V, FULL, settings=PAPER),
    _real(ROUND_ROBIN),
    _real(SHAPED),
)
THEORY = (
    (Case("G_T, no dither", W, FULL, settings=PAPER), 0.0),
    (Case("G_T, the paper's 20 µrad dither", W, FULL, settings=PAPER), 0.02),
    (Case("G_T, correlated noise, gain 0.3", Noise(0.3, 0.7), Feedback(0.3), settings=PAPER), 0.0),
)


def plan_against_simulation(case: Case) -> tuple[float, float]:
    """The error that `liveorm plan` forecasts, and the rms over seeds of the simulated one."""
    ring = case.ring(0)
    settings = replace(case.settings, dynamics=case.dynamics)
    correction = case.feedback.gain * ring.correction
    planner = Planner(Scenario(ring.model, correction, case.disturbance(len(ring.model)), settings))
    option = planner.dithered(case.pattern, orbit=case.orbit) if case.pattern else planner.passive()
    errors = []
    for seed in range(case.seeds):
        ring = case.ring(seed)
        *_, estimate = _learn(case, ring, _pattern(case, ring, option.amplitude, seed))
        errors.append(estimate.response - ring.response)
    return option.error_after(case.samples) * rms(ring.model), rms(errors)


def theory_against_simulation(case: Case, paper_dither: float) -> tuple[float, float]:
    """The error by the paper's theory, which is given each ring's b₀, and by simulation."""
    expected, errors = [], []
    for seed in range(case.seeds):
        ring = case.ring(seed)
        loop = ring.response, case.feedback.gain * ring.correction
        excitation = theory.excitation(*loop, case.disturbance(len(ring.model)), paper_dither)
        initial = ring.model - ring.response
        expected.append(
            theory.expected_discrepancy(excitation, initial, case.noise.orbit, [case.samples])
        )
        *_, estimate = _learn(case, ring, None, paper_dither)
        errors.append(estimate.response - ring.response)
    return rms(expected), rms(errors)


def countdown_against_simulation(case: Case, amplitude: float) -> tuple[float, float]:
    """The samples to a run's last error bar, as `TIME_TO_TARGET` foresees them and as taken."""
    ring = case.ring(0)
    early, *_, last = _learn(case, ring, _pattern(case, ring, amplitude, 0))
    target = last.sigma_rms / rms(early.response)
    return samples_to_target(early, target) or np.inf, last.samples - early.samples


def _pattern(case: Case, ring: Ring, amplitude: float, seed: int) -> Pattern | None:
    limits = np.full(ring.model.shape[1], amplitude)
    rng = np.random.default_rng(seed)
    return case.pattern and Pattern(case.pattern, ring.model, limits, None, rng)


def _learn(
    case: Case, ring: Ring, pattern: Pattern | None, paper_dither: float = 0.0
) -> Iterator[Estimate]:
    """The estimate after each fifth of the run."""
    estimator, pairer = make_estimator(ring.model, case.settings), Pairer()
    for _ in range(5):
        for frames in ring.blocks(case.samples // 5, pattern, paper_dither=paper_dither):
            estimator.update(pairer.pair(frames))
        yield estimator.estimate()


def _row(name: str, forecast: float, simulated: float, style: str = ".3g") -> None:
    off = forecast / simulated - 1
    verdict = "met" if abs(off) <= TOLERANCE else "MISSED"
    cells = name, f"{forecast:{style}}", f"{simulated:{style}}", f"{100 * off:+.0f} %"
    print(f"| {' | '.join(cells)} | within {100 * TOLERANCE:.0f} %: {verdict} |", flush=True)


def main() -> None:
    print("| Case (rms error in m/rad) | Forecast | Simulation | Off by | Target |")
    print("|---|---|---|---|---|")
    for case, paper_dither in THEORY:
        _row(case.name, *theory_against_simulation(case, paper_dither))
    for case in PLANS:
        _row(case.name, *plan_against_simulation(case))
    for case, amplitude in ((PLANS[1], 0.02), (PLANS[-1], 2e-4)):
        name = f"Samples to target, from a fifth of the run: {case.name}"
        _row(name, *countdown_against_simulation(case, amplitude), ",.0f")


if __name__ == "__main__":
    main()
