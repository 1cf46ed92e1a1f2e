"""A storage ring with its orbit feedback, free of network and clock."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from liveorm.arrays import Bools, Floats
from liveorm.estimation.diagnosis.correction import suggest
from liveorm.estimation.estimate import Dynamics, Estimate, Trust
from liveorm.estimation.pairs import Frames
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise, NoiseSource
from liveorm_sim.optics import Optics
from liveorm_sim.recurrence import scan


class Offsets(Protocol):
    """A dither, such as `liveorm.dither.patterns.Pattern`."""

    def next(self) -> Floats:
        """(m,) the offsets for the next sample."""


class Ring:
    """A ring that runs in blocks with `run`, or a sample at a time with `read` and `correct`.

    >>> from liveorm_sim.optics import paper_ring
    >>> ring = Ring(paper_ring(seed=1), Noise(orbit=0.1, readout=0.1), Feedback(gain=0.5), seed=1)
    >>> ring.run(1000).orbit.shape          # or run(1000, pattern), or blocks(10**6, pattern)
    (1000, 10)
    >>> ring.bpm_gain[3] = 1.1              # faults may come at any time
    >>> ring.dead[7] = True
    >>> ring.optics = ring.optics.with_errors(0.01, seed=2)
    >>> bool(np.isnan(ring.run(10).orbit[:, 7]).all())
    True

    `response` is the truth to score an estimate against, and `model` the reference to start from.
    """

    def __init__(
        self,
        optics: Optics,
        noise: Noise = Noise(),  # noqa: B008 (frozen)
        feedback: Feedback = Feedback(),  # noqa: B008
        dynamics: Dynamics = Dynamics(),  # noqa: B008
        *,
        seed: int = 0,
        working_point: float | Floats = 0.0,
        period: float = 0.1,
        start: float = 1.7e9,
    ) -> None:
        """The orbit starts at zero, with the setpoints at `working_point`.

        Frames are dated from `start`, in Unix seconds, and `period` seconds apart.
        """
        n, m = optics.model.shape
        self.noise = noise
        self.feedback = feedback
        self.correction: Floats = feedback.correction(optics.model)
        """(m, n) the feedback's K, without its gain. Assign another to make it adopt that."""
        self.setpoints: Floats = np.zeros(m) + working_point
        self.trims: Floats = np.zeros(m)
        """(m,) what each supply adds to its setpoint."""
        self.bpm_gain: Floats = np.ones(n)
        self.corrector_gain: Floats = np.ones(m)
        """(m,) A gain of −1 makes the loop unstable, unless the feedback has it as `unused`."""
        self.dead: Bools = np.zeros(n, bool)
        """(n,) BPMs that read NaN. The feedback ignores them."""
        self.stuck: Bools = np.zeros(n, bool)
        """(n,) BPMs that repeat their last reading. The feedback ignores them too."""
        self.beam = True
        """Without beam every BPM reads NaN, and the feedback holds."""
        self.samples = 0

        self._optics, self._dynamics = optics, dynamics
        self._period, self._start = period, start
        self._source = NoiseSource(optics.response, seed)
        self._integrator = self.setpoints.copy()
        # The settings in the delay line, newest first, then what each time constant has let by.
        self._lags = [time for time in (dynamics.supply_time, dynamics.damping_time) if time]
        self._history = np.tile(self.setpoints, (dynamics.delay + len(self._lags), 1))
        self._felt = self.setpoints.copy()
        self._origin = -optics.response @ self.setpoints
        self._reading = np.zeros(n)

    @property
    def optics(self) -> Optics:
        """Assign to it to change the optics. That does not, by itself, move the orbit."""
        return self._optics

    @optics.setter
    def optics(self, optics: Optics) -> None:
        kicks = self.corrector_gain * self._felt
        self._origin += (self._optics.response - optics.response) @ kicks
        self._optics = optics

    @property
    def model(self) -> Floats:
        """(n, m) the matrix without errors or faults."""
        return self._optics.model

    @property
    def response(self) -> Floats:
        """(n, m) the true matrix from settings to readings, device gains included."""
        return self.bpm_gain[:, None] * self._optics.response * self.corrector_gain

    def bump(self, orbit: Floats) -> None:
        """Move the beam by (n,) from now on. Bump it back for an injection transient."""
        self._origin += orbit

    def read(self) -> Floats:
        """(n,) let one sample pass, with setpoints and trims as they are, and read the BPMs."""
        self._felt = self._follow(self._history[None], (self.setpoints + self.trims)[None])[0]
        return self._readings(self._felt[None], self._unsteered(1)).ravel()

    def correct(self, reading: Floats) -> None:
        """Let the feedback answer a reading (n,), by changing `setpoints`."""
        before = self.setpoints if self.feedback.kind == "accumulating" else self._integrator
        seen = np.where(self._heeded(), reading, 0.0)
        after = before - self.feedback.gain * (self.correction @ seen)
        unused = list(self.feedback.unused)
        after[unused] = self.setpoints[unused]
        self.drive(after)

    def adopt(self, estimate: Estimate) -> bool:
        """The paper's adaptive mode: correct with the inverse of an estimate, if that is Good."""
        if estimate.trust is Trust.GOOD:
            self.correction = suggest(estimate.response, self.feedback.regularisation)[0]
        return estimate.trust is Trust.GOOD

    def drive(self, setpoints: Floats) -> None:
        """Set the correctors (m,) as the feedback does, so that it carries on from there."""
        self._integrator, self.setpoints = setpoints.copy(), setpoints.copy()

    def run(
        self, samples: int, dither: Offsets | Floats | None = None, *, paper_dither: float = 0.0
    ) -> Frames:
        """The next frames, each read and then answered by the feedback.

        `dither` is a pattern, or offsets (T, m). `paper_dither` is the size of the paper's own:
        one-signed increments in turn, which are left to the feedback and are not in `dither`.
        """
        n, m = self.model.shape
        count = self.samples + np.arange(samples)
        time = self._start + self._period * count
        if not samples:
            return Frames(time, np.empty((0, n)), np.empty((0, m)))
        offsets = _offsets(dither, samples, m)
        unsteered = self._unsteered(samples)
        correction = self.feedback.gain * self.correction * self._heeded()
        correction[list(self.feedback.unused)] = 0
        loop = (correction @ self.response).T

        inputs = np.empty((samples, 2 * m))
        inputs[:, :m] = self.trims if offsets is None else self.trims + offsets
        inputs[:, m:] = -unsteered @ correction.T
        inputs[np.arange(samples), m + count % m] += paper_dither

        def step(states: Floats, given: Floats) -> Floats:
            rows = states.reshape(len(states), -1, m)
            correctors = rows[:, 0] + given[:, :m]
            felt = self._follow(rows[:, 1:], correctors)
            rows[:, 0] += given[:, m:] - felt @ loop
            return np.concatenate((correctors, felt), axis=1)

        state = np.concatenate((self.setpoints, self._history.ravel()))
        outputs = scan(step, state, inputs)
        self.drive(state[:m])
        self._history = state[m:].reshape(-1, m)
        self._felt = outputs[-1, m:].copy()
        orbit = self._readings(outputs[:, m:], unsteered)
        return Frames(time, orbit, outputs[:, :m].copy(), offsets)

    def blocks(
        self, samples: int, dither: Offsets | None = None, *, paper_dither: float = 0.0
    ) -> Iterator[Frames]:
        """The same as `run`, in blocks of bounded size."""
        size = max(2048, 200_000 // max(self.model.shape))
        for done in range(0, samples, size):
            yield self.run(min(size, samples - done), dither, paper_dither=paper_dither)

    def _follow(self, history: Floats, correctors: Floats) -> Floats:
        """(b, m) the settings as the beam feels them. Advances `history` (b, k, m) in place."""
        felt, delay = correctors, self._dynamics.delay
        if delay:
            felt = history[:, delay - 1].copy()
            history[:, 1:delay] = history[:, : delay - 1]
            history[:, 0] = correctors
        for row, time in enumerate(self._lags, delay):
            felt = history[:, row] = (time * history[:, row] + felt) / (time + 1)
        return felt

    def _unsteered(self, samples: int) -> Floats:
        """(T, n) what the BPMs would read with every corrector at zero."""
        motion = self._source.motion(self.noise, samples) + self._origin
        return self.bpm_gain * motion + self._source.reading_errors(self.noise, samples)

    def _readings(self, felt: Floats, unsteered: Floats) -> Floats:
        steered = (felt * self.corrector_gain) @ self._optics.response.T
        orbit: Floats = self.bpm_gain * steered + unsteered
        orbit[:, self.stuck] = self._reading[self.stuck]
        self._reading = orbit[-1].copy()
        orbit[:, self.dead if self.beam else slice(None)] = np.nan
        self.samples += len(orbit)
        return orbit

    def _heeded(self) -> Bools:
        return ~(self.dead | self.stuck) & self.beam


def _offsets(dither: Offsets | Floats | None, samples: int, correctors: int) -> Floats | None:
    if dither is None or isinstance(dither, np.ndarray):
        return dither
    offsets = np.empty((samples, correctors))
    for row in offsets:
        row[:] = dither.next()
    return offsets
