"""Learn the orbit response matrix of a storage ring while it serves its users.

The names here are the public Python API. They need no EPICS. Every submodule is private, and may
change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from liveorm.devices import Devices
    from liveorm.errors import InputError
    from liveorm.estimation.diagnosis.suspects import diagnose
    from liveorm.estimation.estimate import Dynamics, Estimate, Estimator, Settings, Trust
    from liveorm.estimation.methods import make_estimator
    from liveorm.estimation.pairs import Frames, Pairer, Pairs
    from liveorm.files.formats import read_matrix, write_matrix
    from liveorm.files.matrix import Matrix

__all__ = [
    "Devices",
    "Dynamics",
    "Estimate",
    "Estimator",
    "Frames",
    "InputError",
    "Matrix",
    "Pairer",
    "Pairs",
    "Settings",
    "Trust",
    "diagnose",
    "make_estimator",
    "read_matrix",
    "write_matrix",
]

# Imported on first use, so that `liveorm --help` need not wait for NumPy.
_HOMES = {
    "devices": ["Devices"],
    "errors": ["InputError"],
    "estimation.diagnosis.suspects": ["diagnose"],
    "estimation.estimate": ["Dynamics", "Estimate", "Estimator", "Settings", "Trust"],
    "estimation.methods": ["make_estimator"],
    "estimation.pairs": ["Frames", "Pairer", "Pairs"],
    "files.formats": ["read_matrix", "write_matrix"],
    "files.matrix": ["Matrix"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
