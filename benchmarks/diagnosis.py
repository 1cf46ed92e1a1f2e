"""Faults on SOLEIL, found end to end: `python -m benchmarks.diagnosis`.

Each seed draws the quadrupole errors, the noise and the three faulty devices. The estimator gets
shaped dither under a running feedback, and knows only the model matrix.
"""

from functools import cache

import numpy as np

from liveorm.dither.patterns import Pattern
from liveorm.estimation.diagnosis.suspects import Diagnosis, diagnose
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairer
from liveorm.states import PatternName
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import Optics, soleil
from liveorm_sim.ring import Ring

NOISE = Noise(readout=2e-4, drift=1e-4, drift_colour=0.8)
ORBIT = 5e-4
SAMPLES = 12_000
SEEDS = 12


@cache
def _model(plane: str) -> Optics:
    return soleil(plane)


def healthy(plane: str, seed: int, errors: float = 0.001) -> Diagnosis:
    """The diagnosis of a ring that has only quadrupole errors."""
    optics = _model(plane).with_errors(errors, seed)
    return _diagnosed(Ring(optics, NOISE, Feedback(0.3, 0.01), seed=seed), seed)


def faulty(plane: str, seed: int, errors: float = 0.001) -> tuple[Diagnosis, list[tuple[str, str]]]:
    """The same ring's with three faults, and those faults by name, worst first.

    The dead BPM reads only noise, is stuck or reads NaN, by turns. The feedback does without the
    reversed corrector, or it would lose the beam.
    """
    optics = _model(plane).with_errors(errors, seed)
    n, m = optics.model.shape
    rng = np.random.default_rng([seed, 1])
    (dead, scaled), reversed_ = rng.choice(n, 2, replace=False), int(rng.integers(m))
    ring = Ring(optics, NOISE, Feedback(0.3, 0.01, unused=(reversed_,)), seed=seed)
    ring.corrector_gain[reversed_] = -1
    ring.bpm_gain[scaled] = rng.choice([0.9, 1.1])
    knob, value = ((ring.bpm_gain, 0), (ring.stuck, True), (ring.dead, True))[seed % 3]
    knob[dead] = value
    bpms, correctors = optics.bpms.names, optics.correctors.names
    faults = [
        (correctors[reversed_], "reversed"),
        (bpms[dead], "dead"),
        (bpms[scaled], "off scale"),
    ]
    return _diagnosed(ring, seed), faults


def _diagnosed(ring: Ring, seed: int) -> Diagnosis:
    limits = np.ones(ring.model.shape[1])
    pattern = Pattern(PatternName.SHAPED, ring.model, limits, ORBIT, np.random.default_rng(seed))
    estimator, pairer = make_estimator(ring.model), Pairer()
    for frames in ring.blocks(SAMPLES, pattern):
        estimator.update(pairer.pair(frames))
    return diagnose(estimator.estimate(), ring.optics.bpms, ring.optics.correctors)


def main() -> None:
    print(
        "| SOLEIL | Faults are the top three | Further suspects | Healthy ring has none | Target |"
    )
    print("|---|---|---|---|---|")
    for plane, errors in (("y", 0.001), ("x", 0.001), ("y", 0.005)):
        found = further = clean = 0
        for seed in range(SEEDS):
            diagnosis, faults = faulty(plane, seed, errors)
            named = [(suspect.name, suspect.kind) for suspect in diagnosis.suspects]
            found += named[:3] == faults
            further += len(set(named) - set(faults))
            clean += not healthy(plane, seed, errors).suspects
        print(
            f"| Plane {plane}, {100 * errors:g} % quadrupole errors | {found} of {SEEDS} "
            f"| {further} | {clean} of {SEEDS} | {'all seeds' if errors == 0.001 else ''} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
