"""The response matrix of an accelerator-toolbox lattice, from its linear maps."""

import contextlib
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from liveorm.arrays import Floats
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.extras import require
from liveorm.files.matrix import Matrix

SUFFIXES = (".m", ".repr", ".lte", ".seq", ".lat")
"""Besides `.mat` and `.json`, which are told from matrices by their content."""

_ONE_PLANE = {"x": r"H(CM|COR|ST|KICK)|C(OR)?[HX]\b", "y": r"V(CM|COR|ST|KICK)|C(OR)?[VYZ]\b"}
_POSITION = {"x": 0, "y": 2}
_RF_STEP = 10.0


@dataclass(frozen=True)
class Elements:
    """Which elements of a lattice make the matrix."""

    bpms: Sequence[str] = ()
    """Patterns of family names. Without any: monitors, and markers whose name starts with BPM."""
    correctors: Sequence[str] = ()
    """The same. Without any: all corrector elements."""
    rf: bool = False
    """Whether to add a column for the RF frequency."""


def read(path: Path, elements: Elements) -> Matrix:
    """Both planes, in m/rad, around the closed orbit of the lattice as it stands."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")  # It remarks on its plotting, and on each odd element.
        at = require("at", "lattice")
        ring = at.load_lattice(str(path))
        return _matrix(at, ring.develop() if ring.periodicity > 1 else ring, elements)


def _matrix(at: Any, ring: Any, elements: Elements) -> Matrix:
    def is_bpm(element: Any) -> bool:
        named = isinstance(element, at.Marker) and element.FamName.upper().startswith("BPM")
        return named or isinstance(element, at.Monitor)

    bpms = _select(ring, elements.bpms, is_bpm, "bpms")
    magnets = _select(
        ring, elements.correctors, lambda e: isinstance(e, at.Corrector), "correctors"
    )
    rows = [(index, plane) for plane in "xy" for index in bpms]
    columns = [(i, plane) for plane in "xy" for i in magnets if _kicks_in(ring[i].FamName, plane)]
    response = _response(ring, rows, columns)
    names = _unique_names(ring)
    column_names, column_planes = [names[i] for i, _ in columns], [plane for _, plane in columns]
    if elements.rf:
        response = np.column_stack([response, _rf_response(ring, bpms)])
        column_names, column_planes = [*column_names, "RF"], [*column_planes, "rf"]
    if not np.isfinite(response).all():
        raise InputError("the lattice has no stable closed orbit")
    families = Counter(ring[index].FamName for index in magnets).most_common()
    listed = ", ".join(f"{count} {family}" for family, count in families[:6])
    held = "RF frequency" if ring.is_6d else "momentum, since its cavities are off"
    return Matrix(
        response,
        Devices(len(rows), tuple(names[i] for i, _ in rows), planes=tuple(p for _, p in rows)),
        Devices(len(column_names), tuple(column_names), planes=tuple(column_planes)),
        notes=(
            f"computed at constant {held}, for {len(bpms)} BPMs and the correctors "
            f"{listed}{', ...' * (len(families) > 6)}",
        ),
    ).assuming("m/rad")


def _select(ring: Any, patterns: Sequence[str], by_default: Any, flag: str) -> list[int]:
    def wanted(element: Any) -> bool:
        matches = (fnmatchcase(element.FamName, pattern) for pattern in patterns)
        return any(matches) if patterns else by_default(element)

    if not (indices := [index for index, element in enumerate(ring) if wanted(element)]):
        cause = f"no element matches {', '.join(patterns)}" if patterns else f"found no {flag}"
        raise InputError(f"{cause}; name their families with `liveorm convert --{flag} PATTERN`")
    return indices


def _kicks_in(family: str, plane: str) -> bool:
    other = _ONE_PLANE["y" if plane == "x" else "x"]
    return not re.match(other, re.sub(r"[\d_]", " ", family.upper()))


def _unique_names(ring: Any) -> list[str]:
    """Each element's family name, with a running number where the family has several."""
    sizes, seen = Counter(element.FamName for element in ring), Counter[str]()
    names = []
    for family in (element.FamName for element in ring):
        seen[family] += 1
        names.append(family if sizes[family] == 1 else f"{family}_{seen[family]}")
    return names


def _response(ring: Any, rows: list[tuple[int, str]], columns: list[tuple[int, str]]) -> Floats:
    one_turn, maps = (ring.find_m66 if ring.is_6d else ring.find_m44)(refpts=range(len(ring) + 1))
    if not np.isfinite(maps).all() or np.abs(np.linalg.eigvals(one_turn)).max() > 1 + 1e-3:
        raise InputError("the lattice has no stable closed orbit")
    identity = np.eye(len(one_turn))
    # Each kick as seen from the start of the ring: half at its magnet's entrance, half at its exit.
    kicks = np.column_stack([
        sum(np.linalg.solve(maps[i + end], identity[_POSITION[plane] + 1]) for end in (0, 1)) / 2
        for i, plane in columns
    ])  # fmt: skip
    at_start = np.linalg.solve(identity - one_turn, one_turn @ kicks)
    readings = np.array([maps[i, _POSITION[plane]] for i, plane in rows])
    downstream = np.array([i for i, _ in rows])[:, None] > [i for i, _ in columns]
    response: Floats = readings @ at_start + downstream * (readings @ kicks)
    return response


def _rf_response(ring: Any, bpms: list[int]) -> Floats:
    coasting = ring.disable_6d(copy=True)
    up, down = (coasting.find_orbit4(df=df, refpts=bpms)[1] for df in (_RF_STEP, -_RF_STEP))
    response: Floats = (up - down)[:, [0, 2]].T.ravel() / (2 * _RF_STEP)
    return response
