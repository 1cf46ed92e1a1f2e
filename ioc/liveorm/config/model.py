"""A whole configuration, and the rules that span its tables."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

from pydantic import Field, model_validator

from liveorm.arrays import MAX_DEVICES
from liveorm.config.sections import (
    Access,
    Dither,
    Estimator,
    Feedback,
    Publish,
    Reference,
    Storage,
    Timing,
)
from liveorm.config.sources import BpmGroup, CorrectorGroup, Group, LocalPath, PvName, Section
from liveorm.devices import Devices
from liveorm.estimation.estimate import Dynamics, Settings


class Config(Section):
    """One IOC, which estimates one matrix. Paths are relative to the file."""

    prefix: PvName
    """Goes before the name of every PV that the IOC serves."""
    state_dir: LocalPath
    """The folder for the state, the dither journal, the put log, snapshots and recordings. One IOC
    a folder.
    """
    bpms: list[BpmGroup] = Field(min_length=1)
    """The rows of the matrix, group by group."""
    correctors: list[CorrectorGroup] = Field(min_length=1)
    """The columns of the matrix, group by group."""
    reference: Reference | None = None
    timing: Timing
    estimator: Estimator = Estimator()
    dither: Dither | None = None
    feedback: Feedback | None = None
    publish: Publish = Publish()
    access: Access = Access()
    storage: Storage = Storage()

    @model_validator(mode="after")
    def _devices_are_distinct(self) -> Self:
        for key, groups in (("bpms", self.bpms), ("correctors", self.correctors)):
            if (count := sum(group.size for group in groups)) > MAX_DEVICES:
                raise ValueError(f"{key}: expected at most {MAX_DEVICES} devices, not {count}")
        used = [pv for group in (*self.bpms, *self.correctors) for pv in group.addresses]
        for group in self.correctors:
            used += [*(group.offset_pvs or ()), *(group.readback_pvs or ())]
        name, count = Counter(pv.removesuffix(".VAL") for pv in used).most_common(1)[0]
        if count > 1:
            raise ValueError(
                f"bpms, correctors: expected each PV once, but {name} stands {count} times"
            )
        return self

    @model_validator(mode="after")
    def _dither_has_a_way_in(self) -> Self:
        if self.dither is None:
            return self
        if not self.dithered_groups:
            raise ValueError("dither: expected `max_dither` in at least one [[correctors]] group")
        for index, group in enumerate(self.correctors):
            if group.max_dither is None:
                continue
            key = f"correctors[{index}]"
            if self.dither.wiring == "offset":
                if group.offset_pvs is None:
                    raise ValueError(f'{key}.offset_pvs: expected with wiring = "offset"')
            elif group.offset_pvs is not None:
                raise ValueError(f'{key}.offset_pvs: expected only with wiring = "offset"')
            elif group.waveform is not None:
                raise ValueError(
                    f"{key}.waveform: dither is never written to a waveform; "
                    "expected `pvs`, or `offset_pvs`"
                )
        limit = self.dithered_groups[0].max_dither
        if limit is not None and (self.dither.amplitude or 0) > limit:
            raise ValueError(f"dither.amplitude: expected at most max_dither, {limit:g}")
        return self

    @property
    def dithered_groups(self) -> list[CorrectorGroup]:
        """The corrector groups that may be written."""
        return [group for group in self.correctors if self.dither and group.max_dither is not None]

    @property
    def bpm_devices(self) -> Devices:
        """The rows of the matrix."""
        return _devices(self.bpms)

    @property
    def corrector_devices(self) -> Devices:
        """The columns of the matrix."""
        return _devices(self.correctors)

    @property
    def settings(self) -> Settings:
        """The settings of the estimator."""
        lags: dict[str, Any] = self.estimator.model_dump(
            include={"delay", "supply_time", "damping_time"}, exclude_none=True
        )
        return Settings(
            method=self.estimator.method,
            prior=self.reference.uncertainty if self.reference else Settings.prior,
            p0=self.estimator.p0,
            memory=self.estimator.memory,
            dynamics=Dynamics(**lags) if lags else None,
            bpm_groups=tuple(group.size for group in self.bpms),
            corrector_groups=tuple(group.size for group in self.correctors),
        )


def _devices(groups: Sequence[Group]) -> Devices:
    listed = [(row[0], row[1]) for group in groups for row in group.device_list or ()]
    count = sum(group.size for group in groups)
    return Devices(
        count,
        names=tuple(name for group in groups for name in group.names or group.addresses),
        units=tuple(group.unit for group in groups for _ in range(group.size)),
        planes=tuple(group.plane or "" for group in groups for _ in range(group.size)),
        device_list=tuple(listed) if len(listed) == count else None,
        pvs=tuple(pv for group in groups for pv in group.addresses),
    )
