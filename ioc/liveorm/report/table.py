"""Every device with its gain and its fault: a table in the page, and a CSV file."""

import csv
import io
from typing import NamedTuple

from liveorm.estimation.diagnosis.suspects import Device, device_name
from liveorm.report.findings import Findings


class DeviceRow(NamedTuple):
    """One device. Gain and error bar are None where the data say nothing."""

    device: Device
    number: int
    name: str
    plane: str
    gain: float | None
    sigma: float | None
    fault: str


def device_rows(findings: Findings) -> list[DeviceRow]:
    """The BPMs and then the correctors, in matrix order."""
    found, matrix = findings.diagnosis, findings.matrix
    faults = {(each.device, each.index): str(each.kind) for each in found.suspects}
    rows = []
    sides: tuple[Device, Device] = "BPM", "corrector"
    for device, devices, gains, sigmas, measured in zip(
        sides,
        (matrix.bpms, matrix.correctors),
        (found.bpm_gain, found.corrector_gain),
        (found.bpm_gain_sigma, found.corrector_gain_sigma),
        (found.bpm_measured, found.corrector_measured),
        strict=True,
    ):
        for k in range(devices.count):
            gain, sigma = (float(gains[k]), float(sigmas[k])) if measured[k] else (None, None)
            name, plane = (
                device_name(device, devices, k),
                devices.planes[k] if devices.planes else "",
            )
            rows.append(DeviceRow(device, k, name, plane, gain, sigma, faults.get((device, k), "")))
    return rows


def device_csv(findings: Findings) -> bytes:
    """The table for a spreadsheet, with the byte order mark by which it knows UTF-8."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(DeviceRow._fields)
    for row in device_rows(findings):
        numbers = (None if value is None else f"{value:.6g}" for value in (row.gain, row.sigma))
        writer.writerow(
            [row.device, row.number, _as_text(row.name), row.plane, *numbers, row.fault]
        )
    return stream.getvalue().encode("utf-8-sig")


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
