"""One run of the paper's ring, in mm and mrad."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from liveorm.arrays import Floats, rms
from liveorm.estimation.diagnosis.correction import correctable_projector
from liveorm.estimation.estimate import Settings
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairer
from liveorm.estimation.theory import paper as theory
from liveorm_sim.noise import Noise
from liveorm_sim.optics import paper_ring
from liveorm_sim.ring import Ring

P0 = 1.0  # 1/mrad²
STEPS = 100_000
LONG_STEPS = 5_000_000
_LOOKS = 100


@dataclass(frozen=True)
class Case:
    """What the paper varies."""

    noise: float = 0.1
    dither: float = 0.0
    dither_during: tuple[int, int] | None = None
    """The steps from and until which dither is on. None: always."""
    bpms: int = 10
    correctors: int = 10
    steps: int = STEPS

    def ring(self, seed: int) -> Ring:
        """The seed chooses the quadrupole errors as well as the noise."""
        optics = paper_ring(seed).with_devices(range(self.bpms), range(self.correctors))
        return Ring(optics, Noise(orbit=self.noise), seed=seed)

    def excitation(self, ring: Ring, *, as_published: bool = False) -> Floats:
        """(m, m) the theory's Q."""
        noise = theory.Disturbance(orbit=self.noise)
        return theory.excitation(
            ring.response, ring.correction, noise, self.dither, as_published=as_published
        )


class Course(NamedTuple):
    """How a run went: an element for each look at it."""

    steps: Floats
    discrepancy: Floats
    orbit: Floats
    """rms since the look before."""
    correctable: Floats
    """The same for the part of the orbit that the correctors can reach."""
    spread: Floats
    """Tr(PᵀP)."""

    def mean_orbit(self) -> float:
        """The rms orbit of the whole run."""
        return float(np.sqrt(np.average(self.orbit**2, weights=np.diff(self.steps, prepend=0))))

    def late_slope(self, values: Floats) -> float:
        """The slope of these values over the second half of the run, on logarithmic axes."""
        late = self.steps >= self.steps[-1] / 2
        return float(np.polyfit(np.log(self.steps[late]), np.log(values[late]), 1)[0])


def run_case(case: Case, seed: int) -> Course:
    """Run the ring, and learn from it with `method = "paper"`."""
    ring = case.ring(seed)
    estimator = make_estimator(ring.model, Settings(method="paper", p0=P0))
    pairer = Pairer()
    projector = correctable_projector(ring.model, ring.correction)
    information = np.eye(case.correctors) / P0
    on, off = case.dither_during or (0, case.steps)

    # Even looks, and early ones for logarithmic axes.
    stride = case.steps // _LOOKS
    early = np.geomspace(stride / 10, stride, 5)
    looks = []
    for end in np.union1d(early.round(), np.arange(1, _LOOKS + 1) * stride).astype(int):
        dither = case.dither if on <= ring.samples < off else 0.0
        frames = ring.run(end - ring.samples, paper_dither=dither)
        pairs = pairer.pair(frames)
        estimator.update(pairs)
        information += pairs.corrector_change.T @ pairs.corrector_change
        discrepancy = rms(estimator.estimate().response - ring.response)
        spread = np.sum(np.linalg.inv(information) ** 2)
        looks.append((end, discrepancy, rms(frames.orbit), rms(frames.orbit @ projector.T), spread))
    return Course(*np.array(looks).T)
