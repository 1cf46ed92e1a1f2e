"""A corrector that may be dithered, and whether it is fit to be."""

import math

import numpy as np

from liveorm.config.sources import CorrectorGroup
from liveorm.dither.account import Account
from liveorm.dither.supply import Supply
from liveorm.readings import Reading

ROOM = 2.0
"""Times `max_dither`, from a limit: for the dither, and as much again for the feedback's answer."""
_HYSTERESIS = 1.25
_NEAR_LIMIT = "near its limit"


class Corrector:
    """One column of the matrix, with the account of the PV that its dither is written to."""

    def __init__(self, column: int, group: CorrectorGroup, index: int, account: Account) -> None:
        self.column = column
        self.account = account
        self.name = (group.names or group.addresses)[index]
        self.unit = group.unit
        self.setpoint_pv = group.waveform or group.addresses[index]
        self.setpoint_supply: Supply | None = None
        self.unfit = "not connected"
        """Why it is left out, as last judged. Empty if it is not."""
        self._element = group.start + index * group.stride if group.waveform else 0
        self._limits = group.limits or [-math.inf, math.inf]
        self._setpoint = math.nan

    @property
    def trimmed(self) -> bool:
        """Whether its dither goes to a PV other than its setpoint."""
        return self.setpoint_pv != self.account.pv

    def see_setpoint(self, reading: Reading | None) -> None:
        """Take an update of the setpoint of a corrector that has a trim."""
        if reading is None or not reading.valid:
            self._setpoint = math.nan
        elif not isinstance(reading.value, np.ndarray):
            self._setpoint = math.nan if self._element else reading.value
        else:
            whole = self._element < len(reading.value)
            self._setpoint = float(reading.value[self._element]) if whole else math.nan

    def judge(self, enabled: bool, in_doubt: bool, peak: float) -> bool:
        """Bring `unfit` up to date. True if the corrector may be dithered."""
        self.unfit = self._fault(enabled, in_doubt, peak)
        return not self.unfit

    def _fault(self, enabled: bool, in_doubt: bool, peak: float) -> str:
        account, own = self.account, self.account.supply
        setpoint = self.setpoint_supply if self.trimmed else own
        if not account.connected or own is None or setpoint is None:
            return "not connected"
        if not enabled:
            return "masked"
        if not account.valid:
            return "INVALID or never processed"
        if own.storage == "other":
            return "not a PV of one number"
        if not own.writable:
            return "write-protected"
        if in_doubt:
            return "may hold a leftover"
        total = account.books.base + self._setpoint if self.trimmed else account.books.base
        if not math.isfinite(total):
            return "setpoint INVALID or never processed"
        room = ROOM * account.limit * (_HYSTERESIS if self.unfit == _NEAR_LIMIT else 1)
        low, high = max(setpoint.low, self._limits[0]), min(setpoint.high, self._limits[1])
        within = low + room <= total <= high - room
        if not (
            within and own.low + account.limit <= account.books.base <= own.high - account.limit
        ):
            return _NEAR_LIMIT
        if peak and own.storage != "double":
            held = own.stored(account.books.base)
            if own.toward(held, peak) == held:
                return "the amplitude is finer than its PV can hold"
        return ""
