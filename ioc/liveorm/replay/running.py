"""Takes a recording's frames through the `Pairer` and the estimator that the IOC uses."""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from liveorm.arrays import MAX_DEVICES, Floats
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.diagnosis.suspects import Diagnosis
from liveorm.estimation.estimate import Estimate, Estimator, Settings
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Frames, Pairer
from liveorm.files.diagnosed import diagnosed
from liveorm.files.matching import label, listing
from liveorm.files.matrix import History, Matrix, planes_of
from liveorm.files.recordings import Recording, Stretch
from liveorm.files.recordings.recording import rows_of
from liveorm.files.state import SavedState
from liveorm.files.stored import spell_date

_UNIX_TIMES = (1e8, 1e10)
"""Times outside this range are counted from something else, and date nothing."""


class Result(NamedTuple):
    """What a replay found."""

    matrix: Matrix
    """With the whole estimate, the gains and the history."""
    diagnosis: Diagnosis
    frames: int
    origin: str
    """A sentence on what the estimator started from."""


def replay(
    recording: Recording,
    reference: Floats | None = None,
    settings: Settings | None = None,
    *,
    afresh: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> Result:
    """Estimate the response from a recording, in memory that does not grow with its length.

    The IOC's own recording carries on from the states in it, and so gives the IOC's own estimate,
    unless `afresh` is set or `reference` (n, m) or `settings` differ from the IOC's.
    """
    shape = recording.bpms.count, recording.correctors.count
    if max(shape) > MAX_DEVICES:
        raise InputError(f"expected at most {MAX_DEVICES} BPMs and correctors, not {shape}")
    if reference is not None and reference.shape != shape:
        raise InputError(f"expected a reference of shape {shape}, not {reference.shape}")
    own, settings = recording.state, settings or default_settings(recording)
    cause = "as asked" if afresh else own and _departure(own, reference, settings)
    resume = own is not None and not cause
    if reference is None:
        reference = np.zeros(shape) if own is None else own.reference if resume else own.configured

    run = _Run(reference, None if resume else make_estimator(reference, settings))
    for stretch in recording.stretches(resume):
        run.begin(stretch)
        for frames, share in stretch.blocks:
            run.learn(frames)
            progress(share)
    estimate = run.look()
    if not estimate.samples:
        raise InputError(_why_no_pairs(run, recording.correctors))
    date = run.time if _UNIX_TIMES[0] < run.time < _UNIX_TIMES[1] else None
    matrix, diagnosis = diagnosed(estimate, recording.bpms, recording.correctors, date)
    matrix = replace(matrix, history=History(*np.array(run.history).T))
    start = f"method {settings.method}, from {'the' if reference.any() else 'no'} reference"
    if resume:
        origin = f"The IOC's own estimate: carried on from {run.resumed}."
    elif own is not None:
        origin = f"Not the IOC's own estimate: started afresh {cause}, with {start}."
    else:
        origin = f"Started with {start}."
    return Result(matrix.noting(*recording.notes), diagnosis, run.frames, origin)


def default_settings(recording: Recording) -> Settings:
    """The IOC's settings if it made the recording, or else the defaults for these devices."""
    if recording.state is not None:
        return recording.state.settings
    return Settings(
        bpm_groups=_groups(recording.bpms), corrector_groups=_groups(recording.correctors)
    )


def _groups(devices: Devices) -> tuple[int, ...]:
    kinds = zip(devices.units or [""] * devices.count, planes_of(devices), strict=True)
    return tuple(len(list(run)) for _, run in groupby(kinds))


def _why_no_pairs(run: "_Run", correctors: Devices) -> str:
    if run.frames < 2:
        return f"expected at least two frames, but there are {run.frames}"
    never = [label(correctors, int(j)) for j in np.flatnonzero(~run.correctors_seen)]
    cause = f"no two successive frames, of {run.frames}, have a value for every corrector"
    return f"{cause}; there is none for {listing(never)}" if never else cause


def _departure(own: SavedState, reference: Floats | None, settings: Settings) -> str:
    """Why the IOC's states are of no use for what is asked, or ""."""
    other = [key for key, value in vars(settings).items() if value != getattr(own.settings, key)]
    known = (own.prior, own.configured, own.reference)
    if reference is not None and not any(np.allclose(reference, k, 1e-12, 0) for k in known):
        other.insert(0, "reference")
    return f"because the IOC had another {' and '.join(other)}" if other else ""


def _next_look(frames: int, correctors: int) -> int:
    """When the history gets its next point. A large ring gets fewer, since each costs a solve."""
    return max(16, correctors, round(frames * (1.5 if correctors < 300 else 3)))


class _Run:
    """An estimator on its way through a recording, and a history that grows only as log(frames)."""

    def __init__(self, reference: Floats, estimator: Estimator | None) -> None:
        self.reference, self.estimator = reference, estimator
        self.frames, self.time, self.resumed = 0, np.nan, ""
        self.history: list[tuple[float, int, float, float]] = []
        self.correctors_seen = np.zeros(reference.shape[1], bool)
        self._pairer = Pairer()
        self._samples, self._since_start, self._next_look = 0, 0, 0

    def begin(self, stretch: Stretch) -> None:
        """Put the pairer, and the estimator if there is a state, where the IOC had them."""
        self._pairer, lead_in = Pairer(), stretch.lead_in
        if lead_in is not None and len(lead_in):
            joins = stretch.state is not None or lead_in.time[-1] == self.time
            self._pairer.pair(lead_in if joins else rows_of(lead_in, slice(-1, None)))
        if stretch.state is None:
            return
        self.estimator = stretch.state.resume()
        if self.resumed and lead_in is not None:
            return
        samples = self.estimator.estimate().samples
        if not self.resumed or samples < self._samples:
            why = ", where it was reset or had lost data" if self.resumed else ""
            self.resumed = f"its {samples} samples of {spell_date(int(stretch.state.time))}{why}"
            self.history.clear()
            self._since_start = self._next_look = 0
        self._samples = samples

    def learn(self, frames: Frames) -> None:
        """Take more frames."""
        assert self.estimator is not None
        if not self.correctors_seen.all():
            self.correctors_seen |= np.isfinite(frames.correctors).any(axis=0)
        while len(frames):
            if self._since_start == self._next_look:
                self.time = self.time if self._since_start else float(frames.time[0])
                self.look()
                self._next_look = _next_look(self._next_look, self.reference.shape[1])
            due = self._next_look - self._since_start
            now, frames = rows_of(frames, slice(due)), rows_of(frames, slice(due, None))
            pairs = self._pairer.pair(now)
            self.estimator.update(pairs)
            self._samples += len(pairs)
            self._since_start += len(now)
            self.frames += len(now)
            self.time = float(now.time[-1])

    def look(self) -> Estimate:
        """The estimate so far, which goes into the history."""
        if self.estimator is None:
            raise InputError("the recording was deleted while it was read")
        estimate = replace(self.estimator.estimate(), reference=self.reference)
        self.history.append((self.time, estimate.samples, estimate.discrepancy, estimate.sigma_rms))
        return estimate
