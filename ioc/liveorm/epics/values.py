"""Between Python values and the full-length arrays that a served PV holds."""

import unicodedata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liveorm.errors import InputError
from liveorm.pvs.spec import PV, Kind

Stored = NDArray[Any]
"""One-dimensional, of the PV's full size, in network byte order, and never changed once made."""

DTYPES: dict[Kind, str] = {
    "float": ">f8",
    "int": ">i4",
    "enum": ">u2",
    "string": "S40",
    "text": "B",
}

_STRING_BYTES = 39
_INT = np.iinfo(np.int32)


def ascii_unit(unit: str) -> str:
    """`unit` in ASCII: clients disagree on how other bytes of a unit are to be read."""
    plain = unicodedata.normalize("NFKD", unit).replace("μ", "u").replace("−", "-")
    return plain.encode("ascii", "replace").decode()


def to_stored(pv: PV, size: int, value: Any) -> Stored:
    """A flat copy of `value`, padded with zeros: Phoebus disconnects from a shorter array."""
    dtype = DTYPES[pv.kind]
    if pv.kind == "text":
        value = np.frombuffer(_cut(str(value), size - 1, b"..."), dtype)
    elif pv.kind == "string":
        value = [_cut(str(item), _STRING_BYTES) for item in np.ravel(value)]
    elif pv.kind == "enum":
        value = _index(pv, value)
    elif pv.kind == "int":
        value = np.clip(value, _INT.min, _INT.max)
    stored = np.array(value, dtype, order="C").reshape(-1)
    if stored.size > size:
        raise InputError(f"{pv.name} holds {size} values, not {stored.size}")
    if stored.size < size:
        stored = np.concatenate([stored, np.zeros(size - stored.size, dtype)], dtype=dtype)
    return stored


def to_python(pv: PV, stored: Stored) -> Any:
    """A float, an int (for an enum its index) or a str; an array or list for several."""
    if pv.kind == "text":
        return _decoded(stored.tobytes())
    if pv.kind == "string":
        strings = [_decoded(item) for item in stored]
        return strings[0] if stored.size == 1 else strings
    return stored.item() if stored.size == 1 else stored.astype(stored.dtype.newbyteorder("="))


def from_put(pv: PV, size: int, sent: NDArray[Any]) -> Stored:
    """What a client sent, in whichever type it chose. InputError if the PV cannot take it."""
    words = [_decoded(item) for item in sent] if sent.dtype.kind == "S" else None
    if pv.kind == "text" and sent.size:
        return to_stored(pv, size, words[0] if words else _decoded(sent.astype("B").tobytes()))
    if sent.size != size:
        raise InputError(f"expected {size} value{'s' * (size > 1)}, not {sent.size}")
    if pv.kind == "string":
        return to_stored(pv, size, words or sent)
    if words and words[0] in pv.states:
        return to_stored(pv, size, words[0])
    try:
        numbers = np.array(words or sent, float)
    except ValueError:
        raise InputError(f"expected {' or '.join(pv.states) or 'a number'}") from None
    if not np.isfinite(numbers).all():
        raise InputError("expected a finite number")
    if pv.kind != "float" and ((numbers % 1 != 0) | (np.abs(numbers) > _INT.max)).any():
        raise InputError("expected a whole number of at most 32 bits")
    return to_stored(pv, size, numbers[0] if size == 1 else numbers)


def for_log(pv: PV, values: NDArray[Any]) -> str:
    """Stored or sent values as a few words. An enum is shown by its index."""
    if pv.kind == "text" and values.dtype.kind == "u":
        return repr(_decoded(values.tobytes())[:80])
    shown = [_decoded(item) if isinstance(item, bytes) else item for item in values[:4].tolist()]
    if values.size == 1:
        return repr(shown[0])
    return f"[{','.join(map(repr, shown))}{',...' * (values.size > 4)}]"


def _index(pv: PV, value: Any) -> int:
    if isinstance(value, str) and value in pv.states:
        return pv.states.index(value)
    if not isinstance(value, str) and 0 <= (value := int(value)) < len(pv.states):
        return int(value)
    raise InputError(f"expected {' or '.join(pv.states)}, not {value}")


def _cut(text: str, room: int, mark: bytes = b"") -> bytes:
    """UTF-8, as Phoebus, aioca and pyepics read it, cut between characters to fit `room` bytes."""
    data = text.encode(errors="replace")
    if len(data) <= room:
        return data
    return data[: room - len(mark)].decode(errors="ignore").encode() + mark


def _decoded(data: bytes) -> str:
    return data.partition(b"\0")[0].decode(errors="replace")
