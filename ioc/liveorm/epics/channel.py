"""One served PV: its value, its alarm, its read-only fields, and who monitors it."""

import asyncio
import struct
import time
from collections.abc import Callable
from typing import Any, Protocol

import caproto as ca
import numpy as np

from liveorm.epics.values import DTYPES, Stored, ascii_unit, to_stored
from liveorm.pvs.spec import PV, Kind, Severity

_TYPES: dict[Kind, Any] = {
    "float": ca.ChannelType.DOUBLE,
    "int": ca.ChannelType.LONG,
    "enum": ca.ChannelType.ENUM,
    "string": ca.ChannelType.STRING,
    "text": ca.ChannelType.CHAR,
}
_RECORD_TYPES: dict[Kind, tuple[str, str]] = {
    "float": ("ai", "ao"),
    "int": ("longin", "longout"),
    "enum": ("mbbi", "mbbo"),
    "string": ("stringin", "stringout"),
}
# Status, severity and timestamp, with the padding that precedes a value of each type.
_TIME_HEADS: dict[Kind, struct.Struct] = {
    kind: struct.Struct(f">hhII{padding}x")
    for kind, padding in zip(_TYPES, (4, 0, 2, 0, 3), strict=True)
}

_EPICS_EPOCH = 631_152_000  # 1990, in Unix seconds
_UNIT_BYTES = 7
_MOST_STRINGS = 10_000  # more numbers than this take too long to spell out
_VALUE_CHANGED = int(ca.SubscriptionType.DBE_VALUE | ca.SubscriptionType.DBE_LOG)
_ALARM_CHANGED = int(ca.SubscriptionType.DBE_ALARM)

Payload = tuple[bytes, Stored]
"""The metadata and the values of an event, both as they go on the wire."""


class Monitor(Protocol):
    """A client's subscription to a channel."""

    data_type: Any
    mask: int

    def post(self, payload: Payload) -> None:
        """Queue an event. This never waits for the client."""


class Channel(ca.ChannelData):  # type: ignore[misc]
    """A PV as caproto's server sees it. Only `update` changes it: no put reaches caproto."""

    long_string_max_length = 128

    def __init__(
        self,
        name: str,
        pv: PV,
        size: int = 1,
        unit: str = "",
        backlog: int = 2,
        may_write: Callable[[str, str], bool] = lambda host, user: False,
    ) -> None:
        record_type = "waveform" if size > 1 else _RECORD_TYPES[pv.kind][pv.writable]
        super().__init__(
            value=0, max_length=size, string_encoding="utf-8", reported_record_type=record_type
        )
        self.name, self.pv, self.size, self.backlog = name, pv, size, backlog
        self.unit = ascii_unit(unit)
        self.data_type = _TYPES[pv.kind]
        self.limits = (0.0, 0.0)
        self.monitors: list[Monitor] = []
        self.put_lock = asyncio.Lock()
        self.publications = 0
        """How often the IOC has published a value, changed or not."""
        self.stored: Stored = np.zeros(size, DTYPES[pv.kind])
        # Like a record that was never processed, an output is INVALID until it has a value.
        self.alarm_severity = Severity.NO_ALARM if pv.writable else Severity.INVALID
        self._alarm_status = 0 if pv.writable else int(ca.AlarmStatus.UDF)
        self._stamp = _epics_time(time.time())
        self._may_write = may_write
        self._time_type = ca.field_types["time"][self.data_type]
        self._fields: dict[str, Channel] = {"VAL": self}
        self._uncut = b""  # of a field, for a client that asks with `$` for more than 39 bytes

    def update(
        self,
        stored: Stored,
        severity: Severity,
        timestamp: float | None = None,
        always: bool = False,
    ) -> None:
        """Take a new value and severity, and post them to the monitors that ask for the change."""
        changes = _VALUE_CHANGED if always or not _same(stored, self.stored) else 0
        if severity != self.alarm_severity:
            changes |= _ALARM_CHANGED
        if not changes:
            return
        self.stored, self.alarm_severity = stored, severity
        self._alarm_status = int(ca.AlarmStatus.SOFT) if severity else 0
        self._stamp = _epics_time(time.time() if timestamp is None else timestamp)
        payloads: dict[str, Payload] = {}
        for monitor in self.monitors:
            if monitor.mask & changes:
                form = monitor.data_type.name
                if form not in payloads:
                    try:
                        payloads[form] = self.payload(monitor.data_type)
                    except ValueError:  # a string that is watched as a number is none now
                        continue
                monitor.post(payloads[form])
        if changes & _ALARM_CHANGED and (field := self._fields.get("SEVR")) is not None:
            field.update(to_stored(field.pv, 1, severity), Severity.NO_ALARM, timestamp)

    def payload(self, data_type: Any) -> Payload:
        """The present state in the type that a client asks for. The native type is not copied."""
        if data_type is self._time_type:
            head = _TIME_HEADS[self.pv.kind]
            return head.pack(self._alarm_status, self.alarm_severity, *self._stamp), self.stored
        if data_type.name.endswith("LONG_STRING") and self.pv.kind == "string":
            room = self.long_string_max_length
            padded = (self._uncut or self.stored[0])[: room - 1].ljust(room, b"\0")
            return self._metadata(ca.ChannelType(data_type)), np.frombuffer(padded, "B")
        data_type = ca.ChannelType(data_type)
        if data_type is ca.ChannelType.CLASS_NAME:
            return b"", np.array([self.reported_record_type], DTYPES["string"])
        if data_type is ca.ChannelType.STSACK_STRING:
            head = struct.Struct(">hh4x")
            return head.pack(self._alarm_status, self.alarm_severity), self._as_strings()
        return self._metadata(data_type), self._as(ca.native_type(data_type))

    async def read(self, data_type: Any) -> Payload:
        """For the obsolete kind of read request, which caproto answers."""
        return self.payload(data_type)

    def _metadata(self, data_type: Any) -> bytes:
        if data_type in ca.native_types:
            return b""
        # Strings have no limits or units, so the protocol gives them the alarm alone.
        if data_type in (ca.ChannelType.GR_STRING, ca.ChannelType.CTRL_STRING):
            data_type = ca.ChannelType.STS_STRING
        metadata = ca.DBR_TYPES[data_type]()
        metadata.status, metadata.severity = self._alarm_status, self.alarm_severity
        if hasattr(metadata, "stamp"):
            metadata.stamp = ca.TimeStamp(*self._stamp)
        if hasattr(metadata, "units"):
            metadata.units = self.unit[:_UNIT_BYTES].encode()
        if hasattr(metadata, "precision"):
            metadata.precision = self.pv.precision
        if hasattr(metadata, "lower_disp_limit") and not data_type.name.endswith("CHAR"):
            low, high = self.limits if hasattr(metadata, "precision") else map(int, self.limits)
            metadata.lower_disp_limit, metadata.upper_disp_limit = low, high
            if hasattr(metadata, "lower_ctrl_limit"):
                metadata.lower_ctrl_limit, metadata.upper_ctrl_limit = low, high
        if hasattr(metadata, "no_str"):
            metadata.enum_strings = [state.encode() for state in self.pv.states]
        return bytes(metadata)

    def _as(self, native_type: Any) -> Stored:
        if native_type is self.data_type:
            return self.stored
        if native_type is ca.ChannelType.STRING:
            return self._as_strings()
        numbers = self.stored.astype(float) if self.pv.kind == "string" else self.stored
        with np.errstate(all="ignore"):  # NaN as an integer is the client's own wish
            return numbers.astype(ca.backend.type_map[native_type])

    def _as_strings(self) -> Stored:
        if self.size > _MOST_STRINGS:
            raise ValueError(f"{self.name} is too large to be read as strings")
        values = self.stored.tolist()
        if self.pv.kind == "enum":
            values = [self.pv.states[index].encode() for index in values]
        elif self.pv.kind == "float":
            digits = self.pv.precision
            values = [f"{x:.{digits}{'e' if abs(x) > 1e15 else 'f'}}" for x in values]
        return np.array(values).astype(DTYPES["string"])

    def check_access(self, hostname: str | None, username: str | None) -> Any:
        """Everyone reads. The names are those that the client declares."""
        if self.pv.writable and self._may_write(hostname or "", username or ""):
            return ca.AccessRights.READ | ca.AccessRights.WRITE
        return ca.AccessRights.READ

    def get_field(self, field: str) -> "Channel":
        """A field such as DESC, made when first asked for. KeyError if there is none such."""
        if field not in self._fields:
            known: dict[str, tuple[Kind, Any]] = {
                "NAME": ("string", self.name),
                "DESC": ("string", self.pv.description),
                "EGU": ("string", self.unit),
                "RTYP": ("string", self.reported_record_type),
                "PREC": ("int", self.pv.precision),
                "NELM": ("int", self.size),
                "SEVR": ("enum", self.alarm_severity),
            }
            kind, value = known[field]
            states = tuple(Severity.__members__) if kind == "enum" else ()
            channel = Channel(f"{self.name}.{field}", PV(field, kind, "", states=states))
            channel.update(to_stored(channel.pv, 1, value), Severity.NO_ALARM)
            channel._uncut = str(value).encode()
            self._fields[field] = channel
        return self._fields[field]


def _same(new: Stored, old: Stored) -> bool:
    """Whether the bytes are equal, so that NaN equals NaN."""
    if new is old:
        return True
    if new.nbytes < 16_384:
        return new.tobytes() == old.tobytes()
    new, old = new.view("B"), old.view("B")
    return np.array_equal(new[:4096], old[:4096]) and np.array_equal(new, old)


def _epics_time(unix: float) -> tuple[int, int]:
    """Seconds and nanoseconds since 1990. An earlier time would wrap into the future."""
    seconds, fraction = divmod(min(max(0.0, unix - _EPICS_EPOCH), 2.0**32 - 1), 1)
    return int(seconds), int(fraction * 1e9)
