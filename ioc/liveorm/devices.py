"""What is known about the rows, or the columns, of a response matrix."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Devices:
    """BPMs or correctors, in matrix order. A field is None where nothing is known of it."""

    count: int
    names: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = None
    planes: tuple[str, ...] | None = None
    """For each device "x", "y", "rf", or "" where it is not known."""
    device_list: tuple[tuple[int, int], ...] | None = None
    """The [sector, number] rows by which the Matlab Middle Layer knows its devices."""
    pvs: tuple[str, ...] | None = None
    """The PV of each device, which a file may use in place of its name."""
