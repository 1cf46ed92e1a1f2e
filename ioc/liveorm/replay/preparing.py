"""Brings a recording, a reference and maybe a configuration to the same devices and units."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from liveorm.arrays import Floats
from liveorm.errors import InputError
from liveorm.estimation.estimate import Method, Settings
from liveorm.files import state
from liveorm.files.formats import read_matrix
from liveorm.files.matrix import Matrix
from liveorm.files.recordings import Recording, Selection, open_recording
from liveorm.files.reference import fit, load_reference
from liveorm.files.stored import about
from liveorm.replay.running import default_settings


class Job(NamedTuple):
    """What `replay` takes. The recording's notes include those on the reference."""

    recording: Recording
    reference: Floats | None
    settings: Settings

    def settings_with(
        self, method: Method | None, p0: float | None, memory: float | None
    ) -> Settings:
        """The settings, with those that a user gave in their place. A memory of 0 is none."""
        settings = self.settings
        if method not in (None, settings.method):
            settings = replace(settings, method=method or "auto", p0=None)
        if p0 is not None:
            if settings.method != "paper":
                raise InputError("expected --p0 only with --method paper")
            if not 0 < p0 < math.inf:
                raise InputError(f"expected a positive --p0, not {p0:g}")
            settings = replace(settings, p0=p0)
        if memory is not None:
            if not (memory == 0 or memory >= 1):
                raise InputError(f"expected a --memory of 0, or of at least 1, not {memory:g}")
            settings = replace(settings, memory=memory if 0 < memory < math.inf else None)
        return settings


def prepare(
    path: Path,
    selection: Selection,
    *,
    reference: Path | None = None,
    config: Path | None = None,
    plane: str | None = None,
    unit: str | None = None,
    settle: float | None = None,
) -> Job:
    """Open a recording, and fit the reference to it. The arguments are the command's options."""
    selection = replace(selection, settle=settle or 0.0)
    if config is not None:
        if selection.bpms or selection.correctors or unit:
            raise InputError("expected no --bpms, --correctors or --unit beside --config")
        return _configured(path, config, selection, settle, reference, plane)
    matrix = None if reference is None else read_matrix(reference)
    if reference is not None and matrix is not None:
        with about(reference):
            named = matrix if plane is None else matrix.in_plane(plane)
        selection = replace(selection, reference=(named.bpms, named.correctors))
    recording = open_recording(path, selection)
    listed = (selection.bpms, selection.correctors, selection.dither, selection.trims)
    if any(listed) and not recording.has_columns:
        raise InputError(f"{path}: only a CSV has columns to choose; this is taken whole")
    if unit is not None:
        recording = _with_unit(recording, unit)
    response = None
    if reference is not None and matrix is not None:
        with about(reference):
            fitted = fit(matrix, recording.bpms, recording.correctors, plane)
        recording.notes.extend(f"{reference.name}: {note}" for note in fitted.notes)
        response = fitted.response
        if recording.state is None:
            recording = replace(recording, bpms=fitted.bpms, correctors=fitted.correctors)
    return Job(recording, response, default_settings(recording))


def _with_unit(recording: Recording, unit: str) -> Recording:
    if recording.bpms.units and recording.correctors.units:
        recording.notes.append(f"the recording states its own units, so {unit} is not used")
        return recording
    labelled = Matrix.zeros(recording.bpms, recording.correctors).assuming(unit)
    return replace(recording, bpms=labelled.bpms, correctors=labelled.correctors)


def _configured(
    path: Path,
    file: Path,
    selection: Selection,
    settle: float | None,
    reference: Path | None,
    plane: str | None,
) -> Job:
    from liveorm.config import load_config  # Slow to import, and seldom needed.

    config = load_config(file)
    bpms, correctors, gate = config.bpm_devices, config.corrector_devices, config.timing.gate
    trims = [pv for group in config.correctors for pv in group.offset_pvs or [""] * group.size]
    if selection.dither or selection.trims or not any(trims):
        trims = list(selection.trims)
    selection = replace(
        selection,
        bpms=bpms.pvs or (),
        correctors=correctors.pvs or (),
        trims=trims,
        gate=None if gate is None else (gate.pv, gate.holds),
        settle=config.timing.settle if settle is None else settle,
    )
    recording = open_recording(path, selection)
    if cause := state.mismatch((recording.bpms, recording.correctors), (bpms, correctors)):
        raise InputError(f"{path}: does not fit the configuration: {cause}")
    recording = replace(recording, bpms=bpms, correctors=correctors)
    response, unit = None, None
    if reference is None and config.reference is not None:
        reference, unit = config.reference.file, config.reference.unit
        plane = plane or config.reference.plane
    if reference is not None:
        response, notes = load_reference(reference, bpms, correctors, plane=plane, unit=unit)
        recording.notes.extend(notes)
    return Job(recording, response, config.settings)
