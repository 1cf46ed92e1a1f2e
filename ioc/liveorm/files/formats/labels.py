"""Device names for formats that demand them, and what such names tell when they are read back."""

import re
from collections.abc import Sequence

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.matrix import Matrix, planes_of

_LISTED = re.compile(r"(?:BPM|[HV]?CM|RF)\[(\d+),(\d+)\]")
_UNNAMED = re.compile(r"unnamed_(?:BPM|CM)_\d+")
_FAMILY_OF_PLANE = {"x": "HCM", "y": "VCM", "rf": "RF", "": "CM"}


def bpm_labels(bpms: Devices) -> list[str]:
    """The BPMs' names, or else `BPM[sector,number]`, or else `unnamed_BPM_1` and so on."""
    return _labels(bpms, ["BPM"] * bpms.count, "BPM")


def corrector_labels(correctors: Devices) -> list[str]:
    """As `bpm_labels`, with `HCM` and `VCM`."""
    return _labels(correctors, [_FAMILY_OF_PLANE[p] for p in planes_of(correctors)], "CM")


def _labels(devices: Devices, families: list[str], kind: str) -> list[str]:
    if names := devices.names or devices.pvs:
        return list(names)
    if devices.device_list:
        return [f"{f}[{s},{n}]" for f, (s, n) in zip(families, devices.device_list, strict=True)]
    planes = planes_of(devices)
    # The x and the y of one BPM share a name; two correctors do not.
    return [
        f"unnamed_{kind}_{planes[: k + 1].count(plane) if kind == 'BPM' else k + 1}"
        for k, plane in enumerate(planes)
    ]


def labelled(labels: Sequence[str], planes: Sequence[str] | None = None) -> Devices:
    """The reverse of `bpm_labels` and `corrector_labels`."""
    listed = tuple((int(m[1]), int(m[2])) for label in labels if (m := _LISTED.fullmatch(label)))
    is_listed = len(listed) == len(labels)
    is_named = not is_listed and not all(_UNNAMED.fullmatch(label) for label in labels)
    return Devices(
        len(labels),
        names=tuple(labels) if is_named else None,
        planes=None if planes is None else tuple(planes),
        device_list=listed if is_listed else None,
    )


def in_metres_per_radian(matrix: Matrix, reader: str) -> tuple[Matrix, list[str]]:
    """Converted for a format that knows no other unit, with a note if its own is not known."""
    if matrix.unit is None:
        note = f"the matrix states no unit, and {reader} will take it as m/rad; if not, give --unit"
        return matrix.assuming("m/rad"), [note]
    si = matrix.assuming("m/rad")
    try:
        return matrix.converted(si.bpms.units or (), si.correctors.units or ()), []
    except InputError as error:
        raise InputError(f"for {reader}, the matrix {error}") from None
