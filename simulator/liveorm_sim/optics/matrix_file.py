"""A ring from matrix files."""

from dataclasses import replace
from pathlib import Path

from liveorm.files.formats import read_matrix
from liveorm.files.reference import load_reference
from liveorm_sim.optics.base import Optics, from_matrix


def from_files(true: Path, model: Path | None = None, plane: str | None = None) -> Optics:
    """The ring whose true matrix is in one file. Its model is matched to it as a reference is."""
    matrix = read_matrix(true, plane=plane)
    bpms, correctors = matrix.bpms, matrix.correctors
    modelled = None if model is None else load_reference(model, bpms, correctors, plane=plane)[0]
    bare = from_matrix(matrix.response, modelled)
    return replace(
        bare,
        bpms=replace(bpms, units=bpms.units or bare.bpms.units),
        correctors=replace(correctors, units=correctors.units or bare.correctors.units),
    )
