"""How `auto` converges: the counterpart of the paper's Q, with dither and without.

Each row of the matrix gains `Learning.excitation / Learning.noise[i]²` of information with each
sample. That takes the place of Q/σw², and the prior's 1/σ² that of 1/(p0 σw²).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liveorm.arrays import Floats
from liveorm.estimation.estimate import Dynamics
from liveorm.estimation.planes import scales
from liveorm.estimation.theory.loop import Disturbance, noise_excitation

_POINTS = 512
FREQUENCIES = 2 * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS
"""Radians a sample, at which spectra are given. None is 0, where the feedback integrates."""


@dataclass(frozen=True)
class Learning:
    """What one sample teaches."""

    excitation: Floats
    """(m, m) in (corrector unit)²."""
    noise: Floats
    """(n,) rms after whitening. inf for a BPM that gives no readings."""


class Convergence:
    """The expected error of an estimate that starts with the error bars `prior_sigma` (n, m).

    `correlation` (m, m) is that of the prior's errors along a row.
    """

    def __init__(
        self,
        learning: Learning,
        prior_sigma: Floats,
        correlation: Floats,
        memory: float | None = None,
    ) -> None:
        rows, columns = scales(prior_sigma)
        # The estimator infers nothing about a corrector that never moves.
        moved = learning.excitation.diagonal() > 0
        correlation = np.where(np.outer(moved, moved), correlation, np.eye(len(moved)))
        root = columns[:, None] * np.linalg.cholesky(correlation)
        rates, modes = np.linalg.eigh(root.T @ learning.excitation @ root)
        rates = np.where(rates > 1e-13 * rates[-1], rates, 0)
        self._rates = np.outer(np.square(rows / learning.noise), rates)
        self._variances = np.outer(rows**2, np.square(root @ modes).sum(axis=0))
        self._memory = memory
        self._typical = np.median(self._rates, axis=0)
        # Each mode that is learned uses up a sample, as the paper's 1 + Tr(Q P) has it too.
        self._worth = np.append(0, np.geomspace(1e-9, 1e12, 400))
        gained = np.outer(self._worth, self._typical)
        self._needed = self._worth + np.sum(gained / (1 + gained), axis=1)

    @property
    def time_scales(self) -> Floats:
        """(m,) samples that halve each mode's variance at the median BPM. Slowest first."""
        with np.errstate(divide="ignore"):
            return np.asarray(1 / self._typical)

    def error(self, samples: ArrayLike) -> Floats:
        """The rms error after each of these numbers of samples. It ends as 1/√samples."""
        counts = np.interp(effective_samples(samples, self._memory), self._needed, self._worth)
        return np.sqrt([np.mean(self._variances / (1 + self._rates * each)) for each in counts])


class Loop:
    """A feedback's answer to dither, mode by mode and frequency by frequency."""

    def __init__(self, response: Floats, correction: Floats, dynamics: Dynamics | None = None):
        """`correction` (m, n) includes the loop gain."""
        gains, self._modes = np.linalg.eig(correction @ response)
        self._inverse = np.linalg.pinv(self._modes)
        dynamics = dynamics or Dynamics()
        self._lag = np.exp(-1j * FREQUENCIES * dynamics.delay)
        for time in (dynamics.supply_time, dynamics.damping_time):
            self._lag /= frequency_response([time + 1, -time])
        self._sensitivity = 1 / (1 + np.outer(gains, self._lag / np.expm1(1j * FREQUENCIES)))

    def felt(self, dither: Floats) -> Floats:
        """(m, m) covariance of what the beam feels of offsets with the covariance `dither`."""
        passed = self._sensitivity * self._lag
        modal = (self._inverse @ dither @ self._inverse.conj().T) * (passed @ passed.conj().T)
        return np.asarray((self._modes @ modal @ self._modes.conj().T).real / _POINTS)

    def learning(self, dither: Floats, spectrum: Floats) -> Learning:
        """Instrumental variables, with offsets of covariance `dither` (m, m) as the instrument.

        `spectrum` (n, len(FREQUENCIES)) is that of the noise in each BPM's orbit changes.
        """
        power = spectrum.mean(axis=1)
        working = np.isfinite(power)
        shape = np.mean(spectrum[working] / power[working, None], axis=0)
        weight = np.abs(np.expm1(1j * FREQUENCIES) * self._lag) ** 2 / shape
        share = self._sensitivity @ weight / weight.sum()
        # E[u hᵀ] E[h hᵀ]⁻¹ E[h uᵀ], where the instrument h is the whitened change of the offsets.
        reach = ((self._modes * share) @ self._inverse).real
        noise = np.sqrt(spectrum @ (weight / shape) / weight.sum())
        # The feedback moves the other correctors too, but that proves nothing of them.
        reach[dither.diagonal() == 0] = 0
        return Learning(weight.mean() * reach @ dither @ reach.T, noise)


def noise_spectrum(response: Floats, noise: Disturbance) -> Floats:
    """(n, len(FREQUENCIES)) of each BPM's orbit changes. Its mean is their variance."""
    white, coloured, readout = (np.diag(each)[:, None] for each in noise.covariances(response))
    colour = (1 - noise.drift_colour**2) / np.abs(frequency_response([1, -noise.drift_colour])) ** 2
    return np.asarray(
        white + coloured * colour + readout * np.abs(frequency_response([1, -1])) ** 2
    )


def passive_learning(response: Floats, correction: Floats, noise: Disturbance) -> Learning:
    """Least squares on the feedback alone, after the filter that whitens orbit and readout noise.

    Coloured drift is outside that noise model: `auto` notices, and learns nothing.
    """
    white, _, readout = (np.diag(each) for each in noise.covariances(response))
    if noise.drift and noise.drift_colour:
        return Learning(np.zeros((len(correction),) * 2), np.ones(len(response)))
    # The filtered loop is the paper's, driven by the innovations of w[t] + v[t+1] − v[t].
    innovation = (np.sqrt(white) + np.sqrt(white + 4 * readout)) / 2
    driving = Disturbance(innovation, noise.correlation, noise.drift, 0.0)
    size = np.sqrt(driving.autocovariance(response, 0)[0])
    return Learning(noise_excitation(response, correction, driving), size)


def effective_samples(samples: ArrayLike, memory: float | None) -> Floats:
    """What so many samples are worth to an estimator that forgets: (Σ weights)² / Σ weights²."""
    counts = np.asarray(samples, dtype=float)
    return 2 * memory * np.tanh(counts / (2 * memory)) if memory else counts


def frequency_response(taps: ArrayLike) -> NDArray[np.complex128]:
    """Of the filter Σ taps[k] · x[t − k], at `FREQUENCIES`."""
    return np.asarray(np.polyval(np.asarray(taps)[::-1], np.exp(-1j * FREQUENCIES)), dtype=complex)
