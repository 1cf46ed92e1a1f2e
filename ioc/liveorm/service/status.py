"""The values of the PVs that tell what the inputs and the dither are doing."""

from collections import deque

from liveorm.acquisition.inputs import InputStatus
from liveorm.dither.controller import Controller
from liveorm.pvs.spec import Severity
from liveorm.service.results import Values, alarm_if, plain
from liveorm.states import DitherState, State

_STATE_SEVERITY = {
    State.CONNECTING: Severity.MAJOR,
    State.STALE: Severity.MAJOR,
    State.DROPPING: Severity.MINOR,
}


class Rate:
    """How fast a count has lately been growing."""

    def __init__(self, window: float) -> None:
        self._window = window
        self._counts: deque[tuple[float, float]] = deque()
        self.value = 0.0
        """Per second."""

    def add(self, now: float, count: float) -> None:
        """Take the count as it is now."""
        counts = self._counts
        counts.append((now, count))
        while len(counts) > 2 and now - counts[1][0] > self._window:
            counts.popleft()
        since, before = counts[0]
        self.value = max(count - before, 0) / (now - since) if now > since else 0.0


def state_values(state: State, messages: list[str]) -> Values:
    """`STATE`, after the `MESSAGE` that explains it. Messages come most urgent first."""
    severity = _STATE_SEVERITY.get(state, Severity.NO_ALARM)
    message = " | ".join(filter(None, messages))
    return {"MESSAGE": (message, Severity.NO_ALARM), "STATE": (state, severity)}


def input_values(status: InputStatus, rate: float, overloaded: bool) -> Values:
    """Connections, rates and drops."""
    counts = {f"DROPS:{reason.name}": count for reason, count in status.drops.items()}
    return plain(
        {
            "INPUT:TOTAL": status.total,
            "FRAMES": status.frames,
            "FRAMES:RATE": rate,
            "DROPS": sum(counts.values()),
            **counts,
        }
    ) | {
        "INPUT:CONNECTED": (status.connected, alarm_if(status.connected < status.total)),
        "CLOCK:SKEW": (status.skew, alarm_if(status.skewed)),
        "OVERLOAD": (overloaded, alarm_if(overloaded)),
    }


def dither_values(dither: Controller) -> Values:
    """What the dither is doing, and what it may have left."""
    (state, reason), permits = dither.state(), dither.permits
    leftovers = dither.ledger.leftovers()
    severity = alarm_if(dither.ledger.stranded and state is DitherState.RESTORING)
    return plain(
        {
            "DITHER:REASON": reason,
            "DITHER:ENABLE": dither.enabled,
            "DITHER:PERMITS": "\n".join(permits.lines),
            "DITHER:PERMIT": not (permits.lost or permits.withheld),
            "DITHER:STEPS": dither.steps,
            "DITHER:LATE": dither.late,
            "DITHER:LEFTOVER:LIST": "\n".join(leftovers),
        }
    ) | {
        "DITHER:LEFTOVER": (len(leftovers), alarm_if(leftovers, Severity.MAJOR)),
        "DITHER:STATE": (state, Severity.MAJOR if state.tripped else severity),
    }


def skipped_values(dither: Controller) -> Values:
    """The correctors that dither leaves out, or would."""
    dither.survey()
    lines = [f"{c.name}: {c.unfit}" for c in dither.ledger.correctors if c.unfit]
    return {
        "DITHER:SKIPPED:LIST": ("\n".join(lines), Severity.NO_ALARM),
        "DITHER:SKIPPED": (len(lines), alarm_if(lines and dither.enabled)),
    }
