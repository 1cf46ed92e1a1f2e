"""An estimator beside an offline ring, scored against the ring's true matrix."""

import numpy as np

from liveorm.arrays import rms
from liveorm.dither.patterns import Pattern
from liveorm.estimation.estimate import Dynamics, Settings
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairer
from liveorm.states import PatternName
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import paper_ring
from liveorm_sim.ring import Ring

NOISE_ROWS = {
    "w 0.1, gain 1": (Noise(orbit=0.1), Feedback(1.0)),
    "w 0.1, v 0.1, gain 1": (Noise(orbit=0.1, readout=0.1), Feedback(1.0)),
    "w 0.01, v 0.1, gain 0.3": (Noise(orbit=0.01, readout=0.1), Feedback(0.3)),
    "drift 0.05, v 0.05, gain 0.5": (Noise(drift=0.05, readout=0.05), Feedback(0.5)),
}
"""On the paper's ring, in mm: w moves the beam, v is readout noise."""

QUIET = Noise(orbit=0.001, readout=0.001)
"""A hundredth of the orbit that the default dither causes."""


class Trial:
    """By default the paper's ring, 0.3 m/rad off its model, with 20 µrad of round robin."""

    def __init__(
        self,
        noise=QUIET,
        feedback=Feedback(0.3),  # noqa: B008 (frozen)
        *,
        seed=0,
        optics=None,
        dynamics=Dynamics(),  # noqa: B008
        settings=Settings(),  # noqa: B008
        reference=lambda model: model,
    ):
        optics = optics or paper_ring(seed)
        self.ring = Ring(optics, noise, feedback, dynamics, seed=seed, working_point=1.0)
        self.estimator = make_estimator(reference(optics.model.copy()), settings)
        self._pairer, self._rng = Pairer(), np.random.default_rng([seed, 1])
        self.dither()

    def dither(self, limits=0.02, name=PatternName.ROUND_ROBIN, budget=None):
        """Choose the dither of the runs to come."""
        model = self.ring.model
        self.pattern = Pattern(name, model, np.zeros(model.shape[1]) + limits, budget, self._rng)
        return self

    def frames(self, samples, dither=True, hold=1):
        if not dither:
            return self.ring.run(samples)
        steps = [self.pattern.next() for _ in range(-(-samples // hold))]
        return self.ring.run(samples, np.repeat(steps, hold, axis=0)[:samples])

    def run(self, samples, dither=True, *, hold=1, spoil=lambda frames: frames):
        """Run on, and estimate. `spoil` gets at the frames before the estimator does."""
        for done in range(0, samples, 10_000):
            frames = self.frames(min(10_000, samples - done), dither, hold)
            self.estimator.update(self._pairer.pair(spoil(frames)))
        self.estimate = self.estimator.estimate()
        return self

    @property
    def errors(self):
        return self.estimate.response - self.ring.response

    @property
    def error(self):
        return rms(self.errors)

    @property
    def scores(self):
        """The errors in units of their bars."""
        return self.errors / self.estimate.sigma


def coverage(scores):
    """The share of elements within their 1σ bars."""
    return float(np.mean(np.abs(scores) < 1))
