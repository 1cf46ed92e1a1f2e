"""A response matrix with all that a file may say about it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from liveorm import units
from liveorm.arrays import Floats
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.estimate import Estimate


class Gains(NamedTuple):
    """Each device's gain, where 1 means as in the reference, with its 1σ error bar."""

    bpm: Floats
    bpm_sigma: Floats
    corrector: Floats
    corrector_sigma: Floats


class History(NamedTuple):
    """How an estimate converged: one element for each moment at which it was looked at."""

    time: Floats
    samples: Floats
    discrepancy: Floats
    sigma_rms: Floats


@dataclass(frozen=True)
class Matrix:
    """A response matrix. A field is None where its source does not say."""

    response: Floats
    """(n, m) in BPM unit per corrector unit."""
    bpms: Devices
    correctors: Devices
    sigma: Floats | None = None
    """(n, m) 1σ error bars."""
    trust: str | None = None
    date: float | None = None
    """Unix seconds."""
    samples: int | None = None
    gains: Gains | None = None
    estimate: Estimate | None = None
    """The whole estimate, where this is one and was neither cut nor rescaled since."""
    history: History | None = None
    notes: tuple[str, ...] = ()
    """What a user should know of how it was read."""

    def __post_init__(self) -> None:
        shape = (self.bpms.count, self.correctors.count)
        for name, array in (("the matrix", self.response), ("its error bars", self.sigma)):
            if array is not None and array.shape != shape:
                raise InputError(
                    f"expected {name} to be {spell_shape(shape)} (BPMs × correctors), "
                    f"not {spell_shape(array.shape)}"
                )
        for axis, devices in enumerate((self.bpms, self.correctors)):
            for key, values in _lists(devices).items():
                if len(values) != devices.count:
                    raise InputError(
                        f"the matrix is {spell_shape(shape)}, but has {len(values)} "
                        f"{('BPM', 'corrector')[axis]} {key.replace('_', ' ')}"
                    )

    @classmethod
    def plain(cls, values: ArrayLike) -> Self:
        """Bare numbers."""
        response = as_response(values)
        return cls(response, Devices(response.shape[0]), Devices(response.shape[1]))

    @classmethod
    def zeros(cls, bpms: Devices, correctors: Devices) -> Self:
        """These devices, and no response."""
        return cls(np.zeros((bpms.count, correctors.count)), bpms, correctors)

    @classmethod
    def of_estimate(
        cls, estimate: Estimate, bpms: Devices, correctors: Devices, date: float | None
    ) -> Self:
        """An estimate as it was at `date`."""
        return cls(
            estimate.response,
            bpms,
            correctors,
            sigma=estimate.sigma,
            trust=str(estimate.trust),
            date=date,
            samples=estimate.samples,
            estimate=estimate,
        )

    @property
    def unit(self) -> str | None:
        """Such as `mm/A`, or `um/urad, um/Hz` for several."""
        if self.bpms.units is None or self.correctors.units is None:
            return None
        above, below = dict.fromkeys(self.bpms.units), dict.fromkeys(self.correctors.units)
        return ", ".join(f"{a}/{b}" for a in above for b in below)

    def noting(self, *notes: str) -> Self:
        """The same, with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def take(self, rows: Sequence[int], columns: Sequence[int]) -> Self:
        """These rows and columns, in this order."""
        rows, columns = list(rows), list(columns)
        if (rows, columns) == (list(range(self.bpms.count)), list(range(self.correctors.count))):
            return self
        block, gains = np.ix_(rows, columns), self.gains
        if gains is not None:
            gains = Gains(*(a[rows] for a in gains[:2]), *(a[columns] for a in gains[2:]))
        return replace(
            self,
            response=self.response[block],
            bpms=subset(self.bpms, rows),
            correctors=subset(self.correctors, columns),
            sigma=None if self.sigma is None else self.sigma[block],
            gains=gains,
            estimate=None,
            history=None,
        )

    def in_plane(self, plane: str) -> Self:
        """The BPMs and correctors of one plane. Those of no stated plane are taken to be in it."""
        bpms, correctors = in_plane_if_unknown(self.bpms, plane), self.correctors
        correctors = in_plane_if_unknown(correctors, plane)
        rows, columns = of_plane(bpms, plane), of_plane(correctors, plane)
        if not rows or not columns:
            raise InputError(f"has no {'correctors' if rows else 'BPMs'} in plane {plane}")
        matrix = replace(self, bpms=bpms, correctors=correctors).take(rows, columns)
        if of_plane(correctors, "rf"):
            return matrix.noting("the RF column belongs to neither plane, and is left out")
        return matrix

    def assuming(self, unit: str) -> Self:
        """The same numbers, said to be in a unit such as `m/rad`. An RF column is per Hz."""
        bpm_units, corrector_units = self._spread(unit, rf_units=None)
        return replace(
            self,
            bpms=replace(self.bpms, units=bpm_units),
            correctors=replace(self.correctors, units=corrector_units),
        )

    def in_units(self, unit: str) -> Self:
        """Converted to a unit such as `mm/mrad`. An RF column stays per its frequency unit."""
        return self.converted(*self._spread(unit, rf_units=self.correctors.units))

    def converted(self, bpm_units: Sequence[str], corrector_units: Sequence[str]) -> Self:
        """Converted to a unit for each row and one for each column. Raises `InputError`."""
        if self.bpms.units is None or self.correctors.units is None:
            raise InputError("states no unit to convert from")
        wanted = replace(
            self,
            bpms=replace(self.bpms, units=tuple(bpm_units)),
            correctors=replace(self.correctors, units=tuple(corrector_units)),
        )
        try:
            above = _factors(self.bpms.units, bpm_units)
            below = _factors(self.correctors.units, corrector_units)
        except InputError as error:
            raise InputError(f"is in {self.unit}, and {wanted.unit} is needed: {error}") from None
        scale = above[:, None] / below
        if np.all(scale == 1):
            return wanted
        sigma = None if self.sigma is None else self.sigma * scale
        return replace(
            wanted, response=self.response * scale, sigma=sigma, estimate=None, history=None
        )

    def _spread(
        self, unit: str, rf_units: Sequence[str] | None
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        above, below = units.split_ratio(unit)
        columns = [below] * self.correctors.count
        for j in of_plane(self.correctors, "rf"):
            columns[j] = rf_units[j] if rf_units else "Hz"
        return (above,) * self.bpms.count, tuple(columns)


def as_response(values: ArrayLike) -> Floats:
    """A 2-D array of doubles. Raises `InputError` for anything else."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("expected a matrix, but its rows differ in length") from None
    if array.dtype.kind not in "fiu":
        found = "text" if array.dtype.kind in "US" else array.dtype.name
        raise InputError(f"expected a matrix of real numbers, not of {found}")
    if array.ndim != 2 or not array.size:
        raise InputError(f"expected a matrix, not an array of shape {array.shape}")
    return np.ascontiguousarray(array, dtype=np.float64)


def spell_shape(shape: Sequence[int]) -> str:
    """Such as `122 × 95`."""
    return " × ".join(map(str, shape))


def subset(devices: Devices, indices: Sequence[int]) -> Devices:
    """These devices, in this order."""
    picked = {key: tuple(values[k] for k in indices) for key, values in _lists(devices).items()}
    return Devices(len(indices), **picked)  # type: ignore[arg-type]


def joined(parts: Sequence[Devices]) -> Devices:
    """Groups of devices one after the other, with what is known of all of them."""
    lists = [_lists(part) for part in parts]
    shared = [key for key in lists[0] if all(key in other for other in lists)]
    values = {key: tuple(value for part in lists for value in part[key]) for key in shared}
    return Devices(sum(part.count for part in parts), **values)  # type: ignore[arg-type]


def planes_of(devices: Devices) -> tuple[str, ...]:
    """Each device's plane, or "". A device whose unit is a frequency is the RF."""
    stated, unit = devices.planes or ("",) * devices.count, devices.units
    rf = {name for name in set(unit or ()) if units.convertible(name, "Hz")}
    return tuple("rf" if unit and unit[k] in rf else plane for k, plane in enumerate(stated))


def of_plane(devices: Devices, plane: str) -> list[int]:
    """The positions of the devices of one plane."""
    return [k for k, own in enumerate(planes_of(devices)) if own == plane]


def in_plane_if_unknown(devices: Devices, plane: str | None) -> Devices:
    """The same devices, with `plane` for those that have none."""
    return replace(devices, planes=tuple(own or plane or "" for own in planes_of(devices)))


def _lists(devices: Devices) -> dict[str, tuple[object, ...]]:
    values = {field.name: getattr(devices, field.name) for field in fields(devices)}
    return {key: value for key, value in values.items() if isinstance(value, tuple)}


def _factors(sources: Sequence[str], targets: Sequence[str]) -> Floats:
    pairs = list(zip(sources, targets, strict=True))
    known = {pair: units.factor(*pair) for pair in dict.fromkeys(pairs)}
    return np.array([known[pair] for pair in pairs])
