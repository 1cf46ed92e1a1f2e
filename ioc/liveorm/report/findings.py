"""Gathers what a report shows, from the files that the IOC or a replay wrote."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from liveorm.arrays import Floats, rms
from liveorm.config import load_config
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.diagnosis.suspects import Diagnosis, diagnose
from liveorm.estimation.estimate import Estimate, Trust
from liveorm.files.formats import read_matrix
from liveorm.files.matrix import History, Matrix
from liveorm.files.reference import load_reference
from liveorm.files.snapshots import Snapshots

MOST_SNAPSHOTS = 60


@dataclass(frozen=True)
class Moment:
    """What is kept of one snapshot."""

    time: float
    samples: int
    discrepancy: float
    sigma_rms: float
    distance: float
    """The rms of its difference from the estimate that is reported."""
    diagnosis: Diagnosis


@dataclass(frozen=True)
class Findings:
    """An estimate, with its diagnosis and its past."""

    source: Path
    matrix: Matrix
    estimate: Estimate
    diagnosis: Diagnosis
    moments: tuple[Moment, ...]
    """Oldest first, ending with `estimate` itself. Empty without snapshots."""
    notes: tuple[str, ...]

    @property
    def history(self) -> History | None:
        """How the estimate converged since the last reset, where that is known."""
        if self.matrix.history is not None:
            return self.matrix.history
        rows: Floats = np.array(
            [(each.time, each.samples, each.discrepancy, each.sigma_rms) for each in self.moments]
        ).reshape(-1, 4)
        resets = np.flatnonzero(np.diff(rows[:, 1]) < 0)
        rows = rows[resets[-1] + 1 :] if len(resets) else rows
        return History(*rows.T) if len(rows) > 1 else None


def gather(source: Path, reference: Path | None = None, snapshots: Path | None = None) -> Findings:
    """Read a configuration, a state folder, a saved state, a snapshot or a replay result.

    With a `reference` file to compare it with, any other matrix file will do too.
    """
    if source.suffix.lower() == ".toml":
        source = load_config(source).state_dir
    matrix = read_matrix(source)
    notes = list(matrix.notes)
    estimate = matrix.estimate
    if reference is not None:
        compared, more = load_reference(reference, matrix.bpms, matrix.correctors)
        estimate = replace(estimate or _as_estimate(matrix), reference=compared)
        notes += [f"compared with {reference}", *more]
    if estimate is None:
        raise InputError(
            f"{source}: holds a matrix and nothing to compare it with; give --reference"
        )
    if not np.isfinite(estimate.response).all():
        raise InputError(f"{source}: expected a finite number in every element")
    diagnosis = diagnose(estimate, matrix.bpms, matrix.correctors)

    if snapshots is not None and not snapshots.is_dir():
        raise InputError(f"{snapshots}: expected a folder of snapshots")
    paths = Snapshots(snapshots).paths() if snapshots else _snapshots_of(source)
    if len(paths) > MOST_SNAPSHOTS:
        notes.append(f"shows {MOST_SNAPSHOTS} of {len(paths)} snapshots, evenly spread")
        paths = [paths[k] for k in np.linspace(0, len(paths) - 1, MOST_SNAPSHOTS, dtype=int)]
    moments = []
    for path in paths:
        try:
            moments.append(_snapshot(path, matrix, estimate))
        except (InputError, OSError) as error:  # a running IOC may also just have pruned it
            notes.append(f"left out {error}")
    if matrix.date is not None:
        moments = [moment for moment in moments if moment.time < matrix.date]
        moments += [_moment(matrix.date, estimate, estimate, diagnosis)] if moments else []
    return Findings(source, matrix, estimate, diagnosis, tuple(moments), tuple(notes))


def _snapshots_of(source: Path) -> list[Path]:
    """Those of a state folder or of the state in one; for a snapshot, the ones before it."""
    if source.is_dir():
        return Snapshots(source / "snapshots").paths()
    if source.name.startswith("state."):
        return Snapshots(source.parent / "snapshots").paths()
    beside = Snapshots(source.parent).paths()
    return beside[: beside.index(source)] if source in beside else []


def _snapshot(path: Path, matrix: Matrix, latest: Estimate) -> Moment:
    snapshot = read_matrix(path)
    if snapshot.estimate is None or snapshot.date is None:
        raise InputError(f"{path}: not a snapshot")
    if not (_same(snapshot.bpms, matrix.bpms) and _same(snapshot.correctors, matrix.correctors)):
        raise InputError(f"{path}: of other devices or units")
    # One reference for all, or adopting a new one would look like a jump of the ring.
    estimate = replace(snapshot.estimate, reference=latest.reference)
    diagnosis = diagnose(estimate, matrix.bpms, matrix.correctors)
    return _moment(snapshot.date, estimate, latest, diagnosis)


def _moment(time: float, estimate: Estimate, latest: Estimate, diagnosis: Diagnosis) -> Moment:
    distance = rms(estimate.response - latest.response)
    return Moment(
        time, estimate.samples, estimate.discrepancy, estimate.sigma_rms, distance, diagnosis
    )


def _same(one: Devices, other: Devices) -> bool:
    lists = (one.pvs, other.pvs), (one.units, other.units)
    return one.count == other.count and all(a == b for a, b in lists if a and b)


def _as_estimate(matrix: Matrix) -> Estimate:
    """A matrix that was measured in some other way, and so has no prior."""
    response, n = matrix.response, matrix.bpms.count
    return Estimate(
        response,
        np.zeros_like(response) if matrix.sigma is None else matrix.sigma,
        reference=response,
        prior_sigma=np.full(response.shape, np.inf),
        samples=matrix.samples or 0,
        trust=Trust(matrix.trust) if matrix.trust in list(Trust) else Trust.UNVERIFIED,
        message="",
        noise=np.full(n, np.nan),
        bpm_status=np.zeros(n, dtype=np.int64),
    )
