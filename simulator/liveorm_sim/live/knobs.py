"""The knobs with which a user spoils the ring while it runs."""

from dataclasses import replace

import numpy as np

from liveorm.errors import InputError
from liveorm_sim.pvs import BpmFault
from liveorm_sim.ring import Ring

MAX_GAIN = 100.0
MAX_NOISE = 1e6

_FAULTS = list(BpmFault)
_NOISES = {"NOISE:ORBIT": "orbit", "NOISE:DRIFT": "drift", "NOISE:READOUT": "readout"}


class Knobs:
    """The PVs of `pvs.KNOBS`, by name, acting on a ring."""

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._first_optics, self._first_noise = ring.optics, ring.noise
        n, m = ring.model.shape
        self._counts = {"QUAD": len(ring.optics.quadrupole_errors), "BPM": n, "COR": m}
        self._index = dict.fromkeys(self._counts, 0)
        self._quadrupoles = np.zeros(self._counts["QUAD"])
        self.permit = True

    def turn(self, name: str, value: float) -> None:
        """Act on a put. A value that makes no sense raises `InputError` and changes nothing."""
        ring, bpm = self._ring, self._index["BPM"]
        match name:
            case "QUAD:INDEX" | "BPM:INDEX" | "COR:INDEX":
                family = name.removesuffix(":INDEX")
                last = max(self._counts[family] - 1, 0)
                self._index[family] = int(within(name, value, 0, last))
            case "QUAD:ERROR":
                self._detune(within(name, value, -100, 100) / 100)
            case "BPM:GAIN":
                ring.bpm_gain[bpm] = within(name, value, -MAX_GAIN, MAX_GAIN)
            case "BPM:FAULT":
                fault = _FAULTS[int(value)]
                ring.dead[bpm], ring.stuck[bpm] = fault is BpmFault.DEAD, fault is BpmFault.STUCK
            case "COR:GAIN":
                ring.corrector_gain[self._index["COR"]] = within(name, value, -MAX_GAIN, MAX_GAIN)
            case "NOISE:SPIKES":
                ring.noise = replace(ring.noise, spike_rate=within(name, value, 0, 100) / 100)
            case "BEAM":
                ring.beam = bool(value)
            case "PERMIT":
                self.permit = bool(value)
            case "MEND":
                if value:
                    self._mend()
            case _:
                size = within(name, value, 0, MAX_NOISE)
                ring.noise = replace(ring.noise, **{_NOISES[name]: size})

    def positions(self) -> dict[str, float]:
        """What each knob shows now."""
        ring, bpm = self._ring, self._index["BPM"]
        added = self._quadrupoles[self._index["QUAD"]] if self._counts["QUAD"] else 0.0
        return {
            **{f"{family}:INDEX": index for family, index in self._index.items()},
            **{name: float(np.mean(getattr(ring.noise, key))) for name, key in _NOISES.items()},
            "QUAD:ERROR": 100 * added,
            "BPM:GAIN": ring.bpm_gain[bpm],
            "BPM:FAULT": _FAULTS.index(self._fault(bpm)),
            "COR:GAIN": ring.corrector_gain[self._index["COR"]],
            "NOISE:SPIKES": 100 * ring.noise.spike_rate,
            "BEAM": ring.beam,
            "PERMIT": self.permit,
            "MEND": 0,
        }

    def faults(self) -> list[str]:
        """What is spoiled, in words."""
        ring, added = self._ring, self._quadrupoles
        lines = [] if ring.beam else ["No beam"]
        lines += [] if self.permit else ["Permit withheld"]
        lines += [f"Quadrupole {i}: {100 * added[i]:+g} %" for i in np.flatnonzero(added)]
        for kind, gains in (("BPM", ring.bpm_gain), ("Corrector", ring.corrector_gain)):
            lines += [f"{kind} {i}: gain {gains[i]:g}" for i in np.flatnonzero(gains != 1)]
        silent = np.flatnonzero(ring.dead | ring.stuck)
        return lines + [f"BPM {i}: {self._fault(int(i)).lower()}" for i in silent]

    def _fault(self, bpm: int) -> BpmFault:
        if self._ring.dead[bpm]:
            return BpmFault.DEAD
        return BpmFault.STUCK if self._ring.stuck[bpm] else BpmFault.NONE

    def _detune(self, error: float) -> None:
        added = self._quadrupoles.copy()
        if len(added):
            added[self._index["QUAD"]] = error
        first = self._first_optics
        self._ring.optics = first.with_quadrupoles(first.quadrupole_errors + added)
        self._quadrupoles = added

    def _mend(self) -> None:
        ring = self._ring
        ring.optics, ring.noise = self._first_optics, self._first_noise
        ring.bpm_gain[:] = ring.corrector_gain[:] = 1
        ring.dead[:] = ring.stuck[:] = False
        ring.beam = self.permit = True
        self._quadrupoles[:] = 0


def within(name: str, value: float, low: float, high: float) -> float:
    """The value, if it is in the range."""
    if not low <= value <= high:
        raise InputError(f"{name}: expected {low:g} to {high:g}, not {value:g}")
    return value
