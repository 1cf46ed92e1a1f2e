"""Names the BPMs and correctors that do not behave as the reference says."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.devices import Devices
from liveorm.estimation.diagnosis.gains import Gains, fit_gains
from liveorm.estimation.diagnosis.outliers import SIGNIFICANT, echoes, outliers, spread
from liveorm.estimation.estimate import BpmStatus, Estimate, Trust
from liveorm.estimation.planes import Plane, find_planes

Device = Literal["BPM", "corrector"]

_MOST_UNLEARNED = 0.35
"""With more of its prior variance left, a device's gain says too much about the prior."""
_LEAST_COMMON_FAULT = 0.3
"""For a factor that a whole group shares, which a change of tune gives too."""
_DEAD = 0.2
_NOISY = 3.0
_FEWEST_PEERS = 4
_BEATING = 0.6
"""The least spread of gains that comes with a change of the optics, relative to its misfit."""


class Fault(StrEnum):
    """What is wrong with a device."""

    REVERSED = "reversed"
    DEAD = "dead"
    OFF_SCALE = "off scale"
    NOISY = "noisy"


@dataclass(frozen=True)
class Suspect:
    """A device that stands out, or a whole group that differs from the reference."""

    name: str
    kind: Fault
    device: Device
    index: int | None
    """Its row or column, from 0. None for a group."""
    evidence: str
    size: float
    """What ranks it: how far its gain is from that of its peers. 0 if it is only noisy."""

    def __str__(self) -> str:
        return f"{self.name}: {self.kind} ({self.evidence})"


@dataclass(frozen=True)
class Diagnosis:
    """An estimate, explained device by device. A gain of 1 is as in the reference."""

    bpm_gain: Floats
    """(n,) with a median of 1 in each plane."""
    bpm_gain_sigma: Floats
    corrector_gain: Floats
    """(m,) including any factor that a whole plane shares."""
    corrector_gain_sigma: Floats
    suspects: tuple[Suspect, ...]
    """Worst first."""
    optics_change: float
    """The rms that gains cannot explain, beyond noise, as a fraction of the reference."""
    bpm_measured: Bools
    """(n,) False where the data say nothing, and the gain is left at 1 ± 1."""
    corrector_measured: Bools


def diagnose(
    estimate: Estimate,
    bpms: Devices | None = None,
    correctors: Devices | None = None,
    masked: Bools | None = None,
) -> Diagnosis:
    """Fit gains against the reference, and rank the suspects.

    `masked` (n,) is True for BPMs that were switched off on purpose, which are never suspects.
    """
    n, m = estimate.response.shape
    bpms, correctors = bpms or Devices(n), correctors or Devices(m)
    enabled = np.ones(n, dtype=bool) if masked is None else ~masked
    working = enabled & (estimate.bpm_status == BpmStatus.OK)
    planes = find_planes(estimate.reference, bpms, correctors)
    fit = fit_gains(estimate, planes, working)

    suspects = list(_silent(estimate, bpms, enabled))
    for plane, misfit in zip(planes, fit.misfits, strict=True):
        suspects += _miscalibrated("BPM", bpms, fit.bpms, plane, misfit, estimate)
        suspects += _miscalibrated("corrector", correctors, fit.correctors, plane, misfit, estimate)
    named = {suspect.index for suspect in suspects if suspect.device == "BPM"}
    for plane in planes:
        noisy = _noisy(estimate, bpms, plane.rows[working[plane.rows]])
        suspects += [suspect for suspect in noisy if suspect.index not in named]
    suspects.sort(key=lambda suspect: -suspect.size)
    return Diagnosis(
        fit.bpms.value,
        fit.bpms.error_bar,
        fit.correctors.value,
        fit.correctors.error_bar,
        tuple(suspects),
        fit.optics_change,
        fit.bpms.measured,
        fit.correctors.measured,
    )


def device_name(device: Device, devices: Devices, index: int) -> str:
    """What to call a device: its name, or else its place in the matrix, counted from 0."""
    if names := devices.names or devices.pvs:
        return names[index]
    if devices.device_list:
        plane = f" {devices.planes[index]}".rstrip() if devices.planes else ""
        return f"{device}{plane} {list(devices.device_list[index])}"
    return f"{device} {index}"


def _silent(estimate: Estimate, bpms: Devices, enabled: Bools) -> Iterator[Suspect]:
    for index in np.flatnonzero(enabled & (estimate.bpm_status != BpmStatus.OK)).tolist():
        stuck = estimate.bpm_status[index] == BpmStatus.STUCK
        evidence = "stuck on one value" if stuck else "no valid reading"
        yield Suspect(device_name("BPM", bpms, index), Fault.DEAD, "BPM", index, evidence, 1.0)


def _miscalibrated(
    device: Device, devices: Devices, gains: Gains, plane: Plane, misfit: float, estimate: Estimate
) -> Iterator[Suspect]:
    """Devices whose gain stands out, against both its error bar and the spread of its peers."""
    if device == "BPM":
        members, reference = plane.rows, estimate.reference[:, plane.columns]
    else:
        members, reference = plane.columns, estimate.reference[plane.rows].T
    trust = estimate.trust
    caveat = "" if trust is Trust.GOOD else ", unproven"
    for peers in _peers(devices, members[gains.measured[members]]):
        value, sigma, error_bar = gains.value[peers], gains.sigma[peers], gains.error_bar[peers]
        usual, doubt = 1.0, _BEATING * misfit
        if len(peers) >= _FEWEST_PEERS:
            usual = float(np.copysign(np.median(np.abs(value)), np.median(value)))
            doubt = max(doubt, spread(np.abs(value)))

        shared_sigma = float(np.median(sigma))
        if abs(usual - 1) > max(_LEAST_COMMON_FAULT, SIGNIFICANT * max(shared_sigma, doubt)):
            name = f"all {len(peers)} {device}s" + (f" in {plane.name}" if plane.name else "")
            name += f" from {device_name(device, devices, peers[0])} on"
            evidence = f"gain {usual:.2f}; or else the BPMs, or the reference{caveat}"
            if _credible(kind := _fault(usual), trust):
                yield Suspect(name, kind, device, None, evidence, abs(usual - 1))
        if abs(usual) < _DEAD and abs(usual) < SIGNIFICANT * shared_sigma:
            continue

        doubts, noise = np.maximum(sigma, doubt) / abs(usual), gains.noise[peers] / abs(usual)
        deviation = value / usual - 1
        found = outliers(deviation, doubts, noise, reference[peers])
        found &= gains.unlearned[peers] < _MOST_UNLEARNED
        if device == "corrector":
            found &= ~echoes(deviation, found, gains.unlearned[peers], reference[peers])
        for k in np.flatnonzero(found):
            index, ratio = int(peers[k]), float(value[k] / usual)
            evidence = f"gain {value[k]:.3f} +/- {max(error_bar[k], 0.001):.3f}{caveat}"
            if _credible(kind := _fault(ratio), trust):
                name = device_name(device, devices, index)
                yield Suspect(name, kind, device, index, evidence, abs(ratio - 1))


def _noisy(estimate: Estimate, bpms: Devices, rows: Ints) -> Iterator[Suspect]:
    # At first, and after a change, what passes for noise is mostly the error of the matrix.
    few = (estimate.dithered_samples or estimate.samples) < 100 + 3 * estimate.response.shape[1]
    if estimate.trust is Trust.LEARNING and (few or estimate.changes):
        return
    for peers in _peers(bpms, rows[estimate.noise[rows] > 0]):
        if len(peers) < _FEWEST_PEERS:
            continue
        level = np.log(estimate.noise[peers])
        excess = level - np.median(level)
        least = max(np.log(_NOISY), SIGNIFICANT * spread(level))
        for k in np.argsort(-excess)[: np.count_nonzero(excess > least)]:
            index = int(peers[k])
            # In a ring without noise, what is left is rounding.
            if (estimate.sigma[index] > 1e-6 * estimate.prior_sigma[index]).any():
                evidence = f"{np.exp(excess[k]):.1f} times the usual noise"
                name = device_name("BPM", bpms, index)
                yield Suspect(name, Fault.NOISY, "BPM", index, evidence, 0.0)


def _peers(devices: Devices, members: Ints) -> list[Ints]:
    """`members`, split into those that share a unit and a plane."""
    blank = ("",) * devices.count
    units, planes = devices.units or blank, devices.planes or blank
    groups: dict[tuple[str, str], list[int]] = {}
    for index in members.tolist():
        groups.setdefault((units[index], planes[index]), []).append(index)
    return [np.array(group) for group in groups.values()]


def _fault(gain: float) -> Fault:
    if abs(gain) < _DEAD:
        return Fault.DEAD
    return Fault.REVERSED if gain < 0 else Fault.OFF_SCALE


def _credible(kind: Fault, trust: Trust) -> bool:
    """Whether to name such a fault. A bias, or a fault half learned, looks like a scale error."""
    return trust in (Trust.GOOD, Trust.UNVERIFIED) or kind is not Fault.OFF_SCALE
