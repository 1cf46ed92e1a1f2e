"""Response matrices of rings: the paper's FODO ring, a lattice, or any matrix.

paper_ring(seed=1)                          # 10 × 10, the model 0.3 m/rad off
fodo(cells=50, plane="xy").with_errors(0.002, seed=1)
soleil("y").with_errors(0.001, seed=1)
from_matrix(measured, model)
"""

from liveorm_sim.optics.base import Optics, UnstableOptics, from_matrix
from liveorm_sim.optics.fodo_ring import fodo, paper_ring
from liveorm_sim.optics.lattice import from_lattice, soleil

__all__ = [
    "Optics",
    "UnstableOptics",
    "fodo",
    "from_lattice",
    "from_matrix",
    "paper_ring",
    "soleil",
]
