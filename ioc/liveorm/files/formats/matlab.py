"""MAT-files of any version, as plain Python: a struct array is an object array of dicts."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # It loads scipy.io, which is slow, on first use.

from liveorm.files.stored import as_text


def variable_classes(path: Path) -> dict[str, str]:
    """Each variable's Matlab class, such as `double`, `struct` or `cell`."""
    if not h5py.is_hdf5(path):
        return {name: kind for name, _, kind in scipy.io.whosmat(str(path), appendmat=False)}
    with h5py.File(path, "r", locking=False) as file:
        return {name: _class(node) for name, node in file.items() if not name.startswith("#")}


def load_variable(path: Path, name: str) -> Any:
    """One variable. Text is a `str`, and all else an array of at least two dimensions."""
    if not h5py.is_hdf5(path):
        return _from_v5(scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name])
    with h5py.File(path, "r", locking=False) as file:
        return _from_v73(file[name])


def _from_v5(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        return _each(value, lambda item: {k: _from_v5(item[k]) for k in item.dtype.names})
    if value.dtype.kind == "U":
        return "\n".join(value.ravel())
    return _each(value, _from_v5) if value.dtype.hasobject else value


def _from_v73(node: Any) -> Any:
    # Matlab stores columns first, so every array appears transposed, struct arrays included.
    if isinstance(node, h5py.Group):
        # In a struct array, each field is an array of references that has no class of its own.
        if not len(node) or any(_class(field) for field in node.values()):
            return np.array([[{key: _from_v73(field) for key, field in node.items()}]])
        columns = {key: _from_v73(field) for key, field in node.items()}
        structs = np.empty(next(iter(columns.values())).shape, object)
        for index in np.ndindex(structs.shape):
            structs[index] = {key: column[index] for key, column in columns.items()}
        return structs
    if node.attrs.get("MATLAB_empty"):
        return "" if _class(node) == "char" else np.empty((0, 0))
    values = node[()].T
    if _class(node) == "char":
        return "\n".join("".join(map(chr, row)) for row in values)
    if values.dtype.hasobject:
        return _each(values, lambda reference: _from_v73(node.file[reference]))
    return values


def _class(node: Any) -> str:
    return as_text(node.attrs.get("MATLAB_class", ""))


def _each(array: Any, convert: Any) -> Any:
    converted = np.empty(array.shape, object)
    for index in np.ndindex(array.shape):
        converted[index] = convert(array[index])
    return converted
