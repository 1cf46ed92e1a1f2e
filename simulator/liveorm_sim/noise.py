"""What moves the beam, and what only spoils its readings."""

from dataclasses import dataclass

import numpy as np

from liveorm.arrays import Floats
from liveorm_sim.recurrence import first_order


@dataclass(frozen=True)
class Noise:
    """Sizes are rms, in the BPM unit. Times are in samples."""

    orbit: float = 0.0
    """The paper's w: a white step of the orbit with each sample, which stays until corrected."""
    correlation: float = 0.0
    """From 0 to 1: `orbit` steps at BPMs i and j are correlated by this to the power |i − j|."""
    drift: float = 0.0
    """A coloured step of the orbit with each sample: AR(1) kicks, seen through the matrix."""
    drift_colour: float = 0.9
    """The AR(1) coefficient of those kicks."""
    readout: float | Floats = 0.0
    """White noise of the BPMs, which moves no beam: one size, or (n,)."""
    spike_rate: float = 0.0
    """The chance that one BPM's reading is a spike."""
    spike_size: float = 10.0
    """A spike is off by half to one and a half times this, either way."""
    relaxation: float = np.inf
    """Time in which `orbit` and `drift` steps fade, so that correctors do not wander for ever."""

    def covariance(self, bpms: int) -> Floats:
        """(n, n) of the `orbit` steps: the paper's σw² C."""
        index = np.arange(bpms)
        covariance: Floats = self.orbit**2 * self.correlation ** np.abs(index[:, None] - index)
        return covariance


class NoiseSource:
    """Seeded noise for one ring: the same samples however many are drawn at a time."""

    def __init__(self, response: Floats, seed: int) -> None:
        n, m = response.shape
        streams = np.random.default_rng([seed, 0x6E]).spawn(4)
        self._steps, self._kicks, self._readout, self._spikes = streams
        size = np.sqrt(np.sum(response**2) / n)
        self._kick_response = response / (size or 1.0)
        self._kick: Floats = self._kicks.standard_normal((m,))
        self._motion = np.zeros(n)

    def motion(self, noise: Noise, samples: int) -> Floats:
        """(T, n) where the beam would be, sample by sample, without correctors."""
        n, m = self._kick_response.shape
        steps = np.zeros((samples, n))
        if noise.orbit:
            white = self._steps.standard_normal((samples, n))
            if noise.correlation:
                white[:, 1:] *= np.sqrt(1 - noise.correlation**2)
                white = first_order(white.T, noise.correlation, np.zeros(samples)).T
            steps += noise.orbit * white
        if noise.drift:
            fresh = np.sqrt(1 - noise.drift_colour**2) * self._kicks.standard_normal((samples, m))
            kicks = first_order(fresh, noise.drift_colour, self._kick)
            self._kick = kicks[-1].copy()
            steps += noise.drift * (kicks @ self._kick_response.T)
        motion = first_order(steps, 1 - 1 / noise.relaxation, self._motion)
        self._motion = motion[-1].copy()
        return motion

    def reading_errors(self, noise: Noise, samples: int) -> Floats:
        """(T, n) readout noise and spikes."""
        shape = samples, len(self._motion)
        errors = np.zeros(shape)
        if np.any(noise.readout):
            errors += noise.readout * self._readout.standard_normal(shape)
        if noise.spike_rate:
            draws = self._spikes.random(shape) / noise.spike_rate
            hit = draws < 1
            # A draw that hit is uniform again, and serves for the sign and size.
            spread = 2 * draws[hit] - 1
            errors[hit] += noise.spike_size * (spread + np.copysign(0.5, spread))
        return errors
