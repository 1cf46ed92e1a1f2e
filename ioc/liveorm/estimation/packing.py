"""Turns nested dataclasses into named plain arrays and back, for saving an estimator."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Packed = dict[str, NDArray[Any]]
T = TypeVar("T")


def pack(value: object, name: str) -> Packed:
    """Copies of all that `value` holds, under dotted names. None leaves no entry."""
    if value is None:
        return {}
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple):
        parts = {str(index): item for index, item in enumerate(value)}
    else:
        return {name: np.array(value)}
    packed: Packed = {name: np.array(len(parts))}
    for key, part in parts.items():
        packed |= pack(part, f"{name}.{key}")
    return packed


def unpack(kind: type[T], packed: Mapping[str, NDArray[Any]], name: str) -> T:
    """The inverse of `pack`, led by type annotations. KeyError names what is missing."""
    return cast(T, _unpack(kind, packed, name))


def _unpack(kind: Any, packed: Mapping[str, NDArray[Any]], name: str) -> object:
    if type(None) in get_args(kind) or isinstance(kind, UnionType):
        return _unpack(get_args(kind)[0], packed, name) if name in packed else None
    if get_origin(kind) is tuple:
        indices = range(int(packed[name]))
        return tuple(_unpack(get_args(kind)[0], packed, f"{name}.{index}") for index in indices)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = _hints(kind)
        return kind(**{key: _unpack(hint, packed, f"{name}.{key}") for key, hint in hints.items()})
    if kind in (int, float, bool, str):
        return kind(packed[name].item())
    return np.array(packed[name])


_hints = cache(get_type_hints)
