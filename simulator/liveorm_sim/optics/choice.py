"""The ring that the options of `liveorm-sim run` ask for."""

from pathlib import Path

import numpy as np

from liveorm.arrays import rms
from liveorm.errors import InputError
from liveorm_sim.optics.base import Optics
from liveorm_sim.optics.fodo_ring import PAPER_CELLS, PAPER_DISCREPANCY, fodo
from liveorm_sim.optics.lattice import from_lattice, soleil


def choose(
    cells: int | None,
    lattice: str | None,
    matrix: Path | None,
    model: Path | None,
    plane: str | None,
    bpm_elements: str | None,
    corrector_elements: str | None,
) -> Optics:
    """A FODO ring, a lattice or a matrix file, whichever is given."""
    if sum(source is not None for source in (cells, lattice, matrix)) > 1:
        raise InputError("expected only one of --cells, --lattice and --matrix")
    if model is not None and matrix is None:
        raise InputError("expected --model only beside --matrix")
    if (bpm_elements or corrector_elements) and lattice in (None, "soleil"):
        raise InputError("expected --bpm-elements and --corrector-elements only for a lattice file")
    if matrix is not None:
        from liveorm_sim.optics.matrix_file import from_files  # the file formats are slow to load

        return from_files(matrix, model, None if plane == "xy" else plane)
    if lattice == "soleil":
        return soleil(plane or "x")
    if lattice is not None:
        return from_lattice(Path(lattice), plane or "x", bpm_elements, corrector_elements)
    return fodo(cells or PAPER_CELLS, plane or "x")


def thinned(optics: Optics, bpms: int | None, correctors: int | None) -> Optics:
    """The ring with only so many BPMs and correctors, evenly spread. None keeps all."""
    kept = []
    for option, wanted, count in zip(
        ("--bpms", "--correctors"), (bpms, correctors), optics.model.shape, strict=True
    ):
        wanted = wanted or count
        if wanted > count:
            raise InputError(f"{option}: expected at most the {count} of this ring, not {wanted}")
        kept.append((np.arange(wanted) * count // wanted).tolist())
    return optics.with_devices(*kept)


def with_default_errors(optics: Optics, seed: int) -> Optics:
    """The ring with its model as far off, relatively, as the paper's."""
    relative = PAPER_DISCREPANCY / rms(fodo().model)
    return optics.with_discrepancy(relative * rms(optics.model), seed)
