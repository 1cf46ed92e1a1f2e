"""The parts of a configuration that name input PVs: device groups, masks and conditions."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from liveorm.arrays import MAX_DEVICES
from liveorm.files.text import read_names


def _pv_name(name: str) -> str:
    if not name or not name.isascii() or not name.isprintable() or " " in name:
        raise ValueError(f"expected a PV name, in ASCII and without spaces, not {name!r}")
    return name


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


PvName = Annotated[str, AfterValidator(_pv_name)]
LocalPath = Annotated[Path, Field(strict=False), AfterValidator(_beside_file)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


class Section(BaseModel):
    """A table of the file. Unknown keys are errors, and no text passes for a number."""

    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Condition(Section):
    """A PV that must be connected and valid, and non-zero unless a value or a range is given."""

    pv: PvName
    """Its name. A bare name may stand for the whole table."""
    value: float | None = None
    """The value that it must have. For an enum, the number of the state."""
    min: float | None = None
    """The least that it may be."""
    max: float | None = None
    """The most that it may be."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: Any) -> Any:
        return {"pv": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.value is not None and (self.min is not None or self.max is not None):
            raise ValueError("expected either `value`, or `min` and `max`, not both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("expected `min` to be no greater than `max`")
        return self

    def holds(self, reading: float) -> bool:
        """Whether a valid reading meets the condition. NaN never does."""
        if not math.isfinite(reading):
            return False
        if self.value is not None:
            return reading == self.value
        if self.min is None and self.max is None:
            return reading != 0
        return (self.min is None or reading >= self.min) and (
            self.max is None or reading <= self.max
        )


class Permit(Condition):
    """A condition without which there is no dither."""

    transient: bool = False
    """True for a permit that comes and goes, as with top-up injection. While it is withheld, dither
    pauses and frames are dropped; losing its PV still trips.
    """


class Mask(Section):
    """Which devices of a group are enabled."""

    waveform: PvName | None = None
    """A waveform with an element for each device."""
    start: int = Field(default=0, ge=0)
    """The element of the first device."""
    stride: int = Field(default=1, ge=1)
    """Elements from one device to the next."""
    pvs: list[PvName] | None = None
    """In place of `waveform`, a PV for each device."""
    enabled: Literal["nonzero", "zero"] = "nonzero"
    """Which values mean that a device is enabled."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.waveform is None) == (self.pvs is None):
            raise ValueError("expected exactly one of `waveform` and `pvs`")
        return self


class Group(Section):
    """Devices that share a unit."""

    pvs: list[PvName] | None = Field(default=None, min_length=1)
    """A scalar PV for each device. Give this, `file` or `waveform`."""
    file: LocalPath | None = None
    """A text file with those PV names, one a line."""
    waveform: PvName | None = None
    """One waveform PV that holds all of them. It needs `count`."""
    start: int = Field(default=0, ge=0)
    """The element of the first device in `waveform`."""
    stride: int = Field(default=1, ge=1)
    """Elements from one device to the next: 2 where x and y are interleaved."""
    count: int | None = Field(default=None, ge=1, le=MAX_DEVICES)
    """How many devices `waveform` holds for this group."""
    unit: str = Field(min_length=1)
    """The unit of the PVs, such as `mm`, `um`, `mrad`, `A` or `Hz`."""
    plane: Literal["x", "y", "rf"] | None = None
    """The plane, for matching a reference that has both, and for exports."""
    names: list[str] | None = None
    """Device names, for matching the reference and for messages. Without them: the PV names."""
    names_file: LocalPath | None = None
    """A text file with those names, one a line."""
    device_list: list[Annotated[list[int], Field(min_length=2, max_length=2)]] | None = None
    """A `[sector, number]` for each device, for matching a Matlab Middle Layer reference."""
    mask: Mask | None = None
    """PVs that say which devices are enabled."""

    @field_validator("unit")
    @classmethod
    def _plain_micro(cls, unit: str) -> str:
        if not unit.strip():
            raise ValueError("expected a unit, such as mm")
        return unit.strip().replace("µ", "u").replace("μ", "u")

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if sum(source is not None for source in (self.pvs, self.file, self.waveform)) != 1:
            raise ValueError("expected exactly one of `pvs`, `file` and `waveform`")
        if self.waveform is None and (
            stray := {"start", "stride", "count"} & self.model_fields_set
        ):
            raise ValueError(f"expected `{min(stray)}` only beside `waveform`")
        if self.waveform is not None and self.count is None:
            raise ValueError("expected `count` beside `waveform`")
        self.pvs = self._list("pvs", "file")
        self.names = self._list("names", "names_file")
        self._one_each("device_list", self.device_list)
        self._one_each("mask.pvs", self.mask and self.mask.pvs)
        return self

    def _list(self, key: str, file_key: str) -> list[str] | None:
        """The list under `key`, or in the file under `file_key`."""
        inline: list[str] | None = getattr(self, key)
        path: Path | None = getattr(self, file_key)
        if inline is not None and path is not None:
            raise ValueError(f"expected only one of `{key}` and `{file_key}`")
        entries = inline if path is None else read_names(path, pvs=key != "names")
        if key != "pvs":
            self._one_each(key, entries)
        return entries

    def _one_each(self, key: str, entries: Any) -> None:
        if entries is not None and len(entries) != self.size:
            raise ValueError(
                f"expected {self.size} entries in `{key}`, one for each device, not {len(entries)}"
            )

    @property
    def size(self) -> int:
        """The number of devices."""
        return self.count or len(self.pvs or ())

    @property
    def addresses(self) -> list[str]:
        """Each device's PV, with the element in brackets where that is a waveform."""
        return self.pvs or [
            f"{self.waveform}[{self.start + k * self.stride}]" for k in range(self.size)
        ]


class BpmGroup(Group):
    """Rows of the matrix."""

    max_orbit: Positive | None = None
    """Dither trips when a BPM of this group reads more than this, in either direction."""


class CorrectorGroup(Group):
    """Columns of the matrix. The PVs are the setpoints that the feedback writes."""

    max_dither: Positive | None = None
    """The largest offset that dither may put on a corrector. Absent: this group is
    never written.
    """
    offset_pvs: list[PvName] | None = None
    """For each corrector, the trim PV that its supply adds to the setpoint."""
    offset_file: LocalPath | None = None
    """A text file with those PV names, one a line."""
    limits: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    """`[low, high]` for setpoint plus dither. The PVs' own drive limits hold as well."""
    readback_pvs: list[PvName] | None = None
    """For each corrector, the PV that reads what its supply delivers, trim included."""
    readback_file: LocalPath | None = None
    """A text file with those PV names, one a line."""
    readback_tolerance: Positive | None = None
    """Drop frames in which a readback is further than this from its setting. Absent: learn from the
    readbacks in place of the settings.
    """

    @property
    def written_pvs(self) -> list[str]:
        """Where dither would go: the trims, or else the setpoints."""
        return self.offset_pvs or self.pvs or []

    @model_validator(mode="after")
    def _resolve_companions(self) -> Self:
        self.offset_pvs = self._list("offset_pvs", "offset_file")
        self.readback_pvs = self._list("readback_pvs", "readback_file")
        if self.readback_tolerance is not None and self.readback_pvs is None:
            raise ValueError("expected `readback_pvs` beside `readback_tolerance`")
        if self.limits is not None and self.limits[0] >= self.limits[1]:
            raise ValueError("expected `limits` as [low, high]")
        return self
