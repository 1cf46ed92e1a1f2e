"""What the IOC has learned and been told, kept across restarts."""

import io
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from liveorm import units
from liveorm.arrays import Floats
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.estimate import Dynamics, Estimator, Settings
from liveorm.estimation.methods import make_estimator
from liveorm.files import atomic, stored
from liveorm.files.dated import DatedFiles
from liveorm.files.diagnosed import diagnosed
from liveorm.files.matrix import Matrix
from liveorm.files.stored import Arrays

FORMAT = "liveorm state"
VERSION = 1
COPIES_KEPT = 10

_MATRICES = ("prior", "reference", "configured")
_ESTIMATOR = "estimator."


@dataclass(frozen=True)
class SavedState:
    """All that an IOC needs to carry on."""

    bpms: Devices
    correctors: Devices
    settings: Settings
    """With the memory that is in force."""
    prior: Floats
    """(n, m) the reference that the estimator started from."""
    reference: Floats
    """(n, m) what the estimate is compared with, which an operator may have adopted."""
    configured: Floats
    """(n, m) the configuration's reference when this was saved."""
    estimator: Arrays
    """As from `Estimator.state`."""
    operator: dict[str, Any]
    """The operator's settings, as JSON values."""
    time: float
    """Unix seconds."""

    def resume(self) -> Estimator:
        """An estimator that carries on from here."""
        estimator = make_estimator(self.prior, self.settings)
        estimator.restore(self.estimator)
        return estimator

    def matrix(self) -> Matrix:
        """The estimate that this holds."""
        estimate = replace(self.resume().estimate(), reference=self.reference)
        return diagnosed(estimate, self.bpms, self.correctors, self.time)[0]


def encode(state: SavedState) -> bytes:
    """A state as the content of an `.npz` file."""
    return stored.pack_arrays(_to_arrays(state))


def _to_arrays(state: SavedState) -> dict[str, Any]:
    header = stored.device_fields(state.bpms, state.correctors) | {
        "settings": asdict(state.settings),
        "operator": state.operator,
        "time": state.time,
        "estimator": list(state.estimator),
    }
    return (
        {"format": FORMAT, "version": VERSION, "header": json.dumps(header).encode()}
        | {name: getattr(state, name) for name in _MATRICES}
        | {_ESTIMATOR + key: array for key, array in state.estimator.items()}
    )


def decode(content: bytes, path: Path) -> SavedState:
    """The reverse of `encode`. Raises `InputError`, which names `path`."""
    with stored.about(path, "a saved state"):
        return from_arrays(stored.load_arrays(io.BytesIO(content)))


def from_arrays(arrays: Arrays) -> SavedState:
    """A state from the arrays of its file."""
    if str(arrays.get("format")) != FORMAT:
        raise InputError("is not a saved state")
    stored.check_version("a saved state", arrays["version"], VERSION)
    header = json.loads(arrays["header"].item())
    settings: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in header["settings"].items()
    }
    if settings["dynamics"] is not None:
        settings["dynamics"] = Dynamics(**settings["dynamics"])
    n, m = arrays["prior"].shape
    return SavedState(
        bpms=stored.devices_from(header, "bpm", n),
        correctors=stored.devices_from(header, "corrector", m),
        settings=Settings(**settings),
        estimator={key: arrays[_ESTIMATOR + key] for key in header["estimator"]},
        operator=header["operator"],
        time=header["time"],
        **{name: arrays[name] for name in _MATRICES},
    )


def difference(state: SavedState, bpms: Devices, correctors: Devices) -> str:
    """The first way in which a state is for other devices or units than these, or ""."""
    return mismatch((state.bpms, state.correctors), (bpms, correctors))


def mismatch(of_file: tuple[Devices, Devices], ring: tuple[Devices, Devices]) -> str:
    """The first way in which a file's BPMs and correctors, or their units, differ, or ""."""
    for kind, saved, own in zip(("BPM", "corrector"), of_file, ring, strict=True):
        # Names are labels, which may be added or mended. The PVs say what was measured.
        old, new = (saved.pvs, own.pvs) if saved.pvs and own.pvs else (saved.names, own.names)
        if saved.count != own.count:
            odd = sorted(set(old or ()) ^ set(new or ()))
            example = f" ({odd[0]} is in only one of them)" if odd else ""
            return f"it has {saved.count} {kind}s, not {own.count}{example}"
        for k in range(own.count):
            if old and new and old[k] != new[k]:
                return f"its {kind} {k + 1} is {old[k]}, not {new[k]}"
            if saved.units and own.units and saved.units[k] != units.normalise(own.units[k]):
                name = new[k] if new else k + 1
                return f"its {kind} {name} is in {saved.units[k]}, not {own.units[k]}"
    return ""


class StateFolder:
    """The state files of one IOC: the latest, the one before it, and dated copies."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.latest = path / "state.npz"
        self.previous = path / "state.previous.npz"
        self._lock = FileLock(path / "lock", timeout=0, thread_local=False)
        self._refusal: str | None = None

    def owns(self, path: Path) -> bool:
        """Whether a file is this folder's latest or previous state."""
        return path in (self.latest, self.previous)

    def lock(self) -> None:
        """Claim the folder until `unlock` or the process ends. Raises `InputError` if held."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path}: another liveorm is running on this state folder; stop it, or give "
                "this one a state_dir of its own"
            ) from None
        for leftover in self.path.glob(f"**/{atomic.UNFINISHED}"):
            leftover.unlink()

    def unlock(self) -> None:
        """Let another IOC have the folder."""
        self._lock.release(force=True)

    def load(self, bpms: Devices, correctors: Devices) -> tuple[SavedState | None, str]:
        """The newest sound state, if any, and a warning unless that is the latest.

        A damaged file is renamed, so that no save overwrites it. State for other devices or units,
        or from a later release, raises `InputError`, and so does every `save` from then on.
        """
        try:
            state, path, damaged = self._newest()
            if state is not None and (cause := difference(state, bpms, correctors)):
                raise InputError(
                    f"{path}: saved for other devices or units: {cause}. It is left as it is; "
                    "give another state_dir, or move this folder away"
                )
        except InputError as error:
            self._refusal = str(error)
            raise
        faults = [f"{file.name} is damaged, kept as {_set_aside(file).name}" for file in damaged]
        if state is None:
            return None, "; ".join([*faults, "starting afresh"]) if faults else ""
        if path == self.latest:
            return state, ""
        fault = faults[0] if faults else f"{self.latest.name} is missing"
        return state, f"{fault}; resumed from the state of {stored.spell_date(int(state.time))}"

    def peek(self) -> tuple[SavedState, str]:
        """As `load`, for a reader beside a running IOC: it changes nothing, and needs a state."""
        state, path, damaged = self._newest()
        if state is None:
            cause = "its saved state is damaged" if damaged else "a folder without a saved state"
            raise InputError(f"{self.path}: {cause}")
        return state, f"{damaged[0].name} is damaged; read {path.name}" if damaged else ""

    def save(self, state: SavedState) -> None:
        """Make this the latest state. On `OSError` the earlier ones are still there."""
        if self._refusal is not None:
            raise InputError(self._refusal)
        self.path.mkdir(parents=True, exist_ok=True)
        with atomic.replacing(self.latest) as unfinished:
            with unfinished.open("wb") as stream:
                stored.write_arrays(stream, _to_arrays(state))
            atomic.sync(unfinished)
            if self.latest.exists():
                self.latest.replace(self.previous)

    def keep_copy(self, state: SavedState, reason: str) -> Path:
        """Keep a dated copy, as before a reset. The newest `COPIES_KEPT` stay."""
        copies = DatedFiles(self.path / "copies")
        path = copies.add(encode(state), state.time, reason)
        copies.prune(COPIES_KEPT, spare=path)
        return path

    def _newest(self) -> tuple[SavedState | None, Path, list[Path]]:
        damaged: list[Path] = []
        for path in (self.latest, self.previous):
            try:
                return decode(path.read_bytes(), path), path, damaged
            except FileNotFoundError:
                continue
            except stored.NewerVersionError:
                raise
            except InputError:
                damaged.append(path)
        return None, self.latest, damaged


def _set_aside(path: Path) -> Path:
    number = 1
    while (target := path.with_name(f"{path.stem}.damaged-{number}.npz")).exists():
        number += 1
    return path.rename(target)
