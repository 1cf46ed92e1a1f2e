"""The steady state of a ring under feedback: how its noise and dither move the correctors.

The orbit readings x follow x[t+1] = x[t] + B u[t] + e[t], and the feedback answers them with the
corrector change u[t] = −K x[t], to which dither adds. K includes the loop gain throughout.
"""

from dataclasses import dataclass

import numpy as np

from liveorm.arrays import Floats
from liveorm.errors import InputError

_DOUBLINGS = 18


@dataclass(frozen=True)
class Disturbance:
    """What changes the readings besides correctors. Sizes are rms in the BPM unit: one, or (n,)."""

    orbit: float | Floats = 0.0
    """The paper's σw: a white step of the orbit with each sample."""
    correlation: Floats | None = None
    """(n, n) the paper's C, for those steps. None: the unit matrix."""
    drift: float = 0.0
    """A coloured step with each sample: AR(1) kicks at the correctors, as the BPMs see them."""
    drift_colour: float = 0.9
    """The AR(1) coefficient of those kicks."""
    readout: float | Floats = 0.0
    """White noise of the BPMs, which moves no beam."""

    def covariances(self, response: Floats) -> tuple[Floats, Floats, Floats]:
        """(n, n) each: of the white steps, of the coloured steps, and of the readout noise."""
        n = len(response)
        orbit = np.broadcast_to(self.orbit, n)
        correlation = np.eye(n) if self.correlation is None else self.correlation
        shape = response @ response.T
        return (
            np.outer(orbit, orbit) * correlation,
            self.drift**2 * shape * n / (np.trace(shape) or 1),
            np.diag(np.broadcast_to(np.square(self.readout), n)).astype(float),
        )

    def autocovariance(self, response: Floats, lags: int) -> Floats:
        """(lags + 1, n) of e at each BPM, from lag 0."""
        white, coloured, readout = (np.diag(each) for each in self.covariances(response))
        result: Floats = np.outer(self.drift_colour ** np.arange(lags + 1), coloured)
        result[0] += white + 2 * readout
        result[1:2] -= readout
        return result


def noise_excitation(response: Floats, correction: Floats, noise: Disturbance) -> Floats:
    """(m, m) E[u uᵀ] without dither. For the paper's noise it is σw² K Γ Kᵀ."""
    white, coloured, readout = noise.covariances(response)
    decay = _decay(response, correction)
    echo = -correction @ feedback_bias(response, correction, noise) @ decay.T
    fresh = correction @ (white + coloured + 2 * readout) @ correction.T
    return lyapunov(decay, fresh + echo + echo.T)


def feedback_bias(response: Floats, correction: Floats, noise: Disturbance) -> Floats:
    """(n, m) E[e uᵀ]. Least squares is right only where this is zero, as for the paper's noise."""
    _, coloured, readout = noise.covariances(response)
    decay = _decay(response, correction)
    memory = np.eye(len(decay)) - noise.drift_colour * decay
    remembered = noise.drift_colour * np.linalg.solve(memory, correction @ coloured).T
    return np.asarray(readout @ correction.T - remembered)


def offset_excitation(response: Floats, correction: Floats, dither: Floats) -> Floats:
    """(m, m) E[u uᵀ] from offsets of covariance `dither` (m, m), drawn anew with each sample."""
    loop = correction @ response
    back = np.eye(len(loop)) + loop
    tail = loop @ loop
    after = lyapunov(_decay(response, correction), tail @ dither @ tail.T)
    return dither + back @ dither @ back.T + after


def increment_excitation(response: Floats, correction: Floats, amplitude: float) -> Floats:
    """(m, m) E[u uᵀ] from the paper's one-signed round robin, with the feedback's answer to it."""
    loop = correction @ response
    m = len(loop)
    total = np.zeros((m, m))
    for harmonic in np.exp(2j * np.pi * np.arange(m) / m):
        step = harmonic * (1 + 1e-9) - 1  # off the circle, for modes that are not corrected
        line = amplitude / m * harmonic ** -np.arange(m)
        moved = step * np.linalg.solve(step * np.eye(m) + loop, line)
        total += np.outer(moved, moved.conj()).real
    return total


def lyapunov(decay: Floats, source: Floats) -> Floats:
    """X with X = decay · X · decayᵀ + source, the discrete Lyapunov equation.

    It sums the series by doubling. SciPy's solver is singular where `decay` has an eigenvalue of 1,
    as it has for every mode that the feedback leaves alone.
    """
    for _ in range(_DOUBLINGS):
        source = source + decay @ source @ decay.T
        decay = decay @ decay
        size = np.abs(decay).max()
        if size > 1e20:
            raise InputError("the feedback loop is unstable with this matrix and gain")
        if size < 1e-9:
            break
    return (source + source.T) / 2


def _decay(response: Floats, correction: Floats) -> Floats:
    """(m, m) the paper's Λ, as the correctors see it."""
    return np.eye(len(correction)) - correction @ response
