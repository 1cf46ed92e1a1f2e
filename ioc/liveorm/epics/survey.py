"""What servers say about their PVs, asked once and without writing."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass

import aioca

_FIELD_TIMEOUT = 1.0  # seconds: the record has answered, so a field that is silent does not exist


@dataclass(frozen=True)
class Description:
    """One connected PV."""

    count: int
    """The most elements that it can hold."""
    writable: bool = False
    numeric: bool = True
    """False if it cannot be read as a number, for its type or for lack of access."""
    unit: str = ""
    limits: tuple[float, float] | None = None
    """Its drive limits, if it has any."""
    deadband: float = 0.0
    """Its record's `MDEL`: the largest change that posts nothing. 0 where none is served."""


async def describe(pvs: Iterable[str], timeout: float) -> dict[str, Description]:
    """The descriptions of those PVs that answer within `timeout` seconds."""
    names = list(dict.fromkeys(pvs))
    answers = await asyncio.gather(*(_describe(pv, timeout) for pv in names))
    return {pv: answer for pv, answer in zip(names, answers, strict=True) if answer}


async def _describe(pv: str, timeout: float) -> Description | None:
    info = await aioca.cainfo(pv, timeout=timeout, throw=False)
    if not info.ok:
        return None
    value = await aioca.caget(
        pv, datatype=float, format=aioca.FORMAT_CTRL, count=1, timeout=timeout, throw=False
    )
    if not value.ok:
        return Description(info.count, info.write, numeric=False)
    low, high = float(value.lower_ctrl_limit), float(value.upper_ctrl_limit)
    limits = (low, high) if low < high else None
    deadband = await _deadband(pv) if info.count == 1 else 0.0
    return Description(info.count, info.write, True, value.units.strip(), limits, deadband)


async def _deadband(pv: str) -> float:
    record, _, field = pv.partition(".")
    if field not in ("", "VAL"):
        return 0.0
    value = await aioca.caget(f"{record}.MDEL", datatype=float, timeout=_FIELD_TIMEOUT, throw=False)
    return max(float(value), 0.0) if value.ok else 0.0
