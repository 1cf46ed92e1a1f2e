"""What all stored formats share: versions, dates, device lists, and errors that name the file."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from liveorm import units
from liveorm.devices import Devices
from liveorm.errors import InputError

Arrays = dict[str, NDArray[Any]]

DEVICE_KEYS = ("names", "units", "planes", "device_list", "pvs")


class NewerVersionError(InputError):
    """A file is sound, but a later release wrote it."""


@contextmanager
def about(path: Path, kind: str | None = None) -> Iterator[None]:
    """Make errors name the file. With `kind`, whatever a parser raises means that it is not one."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:
        if kind is None:
            raise
        cause = f"it lacks {error}" if type(error) is KeyError else str(error) or repr(error)
        raise InputError(f"{path}: damaged, or not {kind}: {cause:.200}") from None


def check_version(kind: str, found: Any, supported: int) -> None:
    """Refuse a version of one of our formats that this release does not know."""
    if int(found) > supported:
        raise NewerVersionError(
            f"is {kind} of version {int(found)}, and this release reads up to version "
            f"{supported}; upgrade liveorm"
        )


def load_arrays(stream: IO[bytes]) -> Arrays:
    """All of an `.npz`, which checks each array's CRC. Nothing is unpickled."""
    with _no_pickle(), np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
        arrays = {key: archive[key] for key in archive.files}
    return {key: array for key, array in arrays.items() if isinstance(array, np.ndarray)}


def load_array(stream: IO[bytes]) -> NDArray[Any]:
    """An `.npy`. Nothing is unpickled."""
    with _no_pickle():
        return np.lib.format.read_array(stream, allow_pickle=False)


@contextmanager
def _no_pickle() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(
            "holds pickled Python objects, which are never loaded; save plain numbers and text"
        ) from None


def pack_arrays(arrays: Mapping[str, Any]) -> bytes:
    """An `.npz`, without pickle."""
    stream = io.BytesIO()
    write_arrays(stream, arrays)
    return stream.getvalue()


def write_arrays(stream: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """The same, with no copy in memory."""
    plain: dict[str, Any] = {key: np.asarray(value) for key, value in arrays.items()}
    for key, array in plain.items():
        if array.dtype.hasobject:
            raise TypeError(f"{key} holds Python objects")
    np.savez(stream, **plain)


def device_fields(bpms: Devices, correctors: Devices) -> dict[str, Any]:
    """What is known of the devices, under keys such as `bpm_names` and `corrector_units`."""
    return {
        f"{side}_{key}": values
        for side, devices in (("bpm", bpms), ("corrector", correctors))
        for key in DEVICE_KEYS
        if (values := getattr(devices, key)) is not None and any(values)
    }


def devices_from(stored: Mapping[str, Any], side: str, count: int) -> Devices:
    """The reverse of `device_fields`, for "bpm" or "corrector". One unit or plane may serve all."""
    found: dict[str, Any] = {}
    for key in DEVICE_KEYS:
        if (values := stored.get(f"{side}_{key}")) is None:
            continue
        if key == "device_list":
            entries: list[Any] = [(int(a), int(b)) for a, b in np.reshape(values, (-1, 2))]
        else:
            entries = [as_text(value) for value in np.ravel(values)]
        if key == "units":
            entries = [units.normalise(unit) for unit in entries]
        if key == "planes" and (odd := set(entries) - {"x", "y", "rf", ""}):
            raise InputError(f"expected x, y or rf in {side}_planes, not {min(odd)!r}")
        if len(entries) == 1 and key in ("units", "planes"):
            entries *= count
        if len(entries) != count:
            raise InputError(f"expected {count} entries in {side}_{key}, not {len(entries)}")
        found[key] = tuple(entries)
    return Devices(count, **found)


def as_text(value: Any) -> str:
    """A string, whether a library gave it as text or as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def spell_date(time: float) -> str:
    """Unix seconds in ISO 8601, in UTC."""
    return datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")


def read_date(text: Any) -> float | None:
    """The reverse of `spell_date`. None for anything else: no result depends on a date."""
    try:
        date = datetime.fromisoformat(as_text(text))
    except ValueError:
        return None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def date_for_name(time: float) -> str:
    """Unix seconds in a form that sorts, and that every file system takes."""
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H%M%SZ")
