"""Compares the clocks of the servers, by how long their timestamps take to arrive."""

import math
from dataclasses import dataclass

from liveorm.acquisition.link import Link
from liveorm.acquisition.sources import Source

RESOLUTION = 0.005
"""Seconds of skew that cannot be told from the network's delays."""


class Clock:
    """The clock that stamps one server's BPMs, or one server's correctors.

    A lag is arrival minus timestamp: this clock's offset plus a delay. Delays only ever add, so the
    least lag of late stands for the offset.
    """

    def __init__(self, pv: str) -> None:
        self.pv = pv
        """One of its PVs, for messages."""
        self.sources: set[Source] = set()
        self.astray = False
        """For BPMs: too far from the other BPMs' clocks to share readings with them."""
        self.least = self._least_before = math.inf
        self.most = self._most_before = -math.inf

    def note(self, lag: float) -> float:
        """Take the lag of an update, and return its delay. A PV's first may be of any age."""
        if lag < self.least:
            self.least = lag
        if lag > self.most:
            self.most = lag
        return lag - (self.least if self.least < self._least_before else self._least_before)

    def age(self) -> None:
        """Start a new window, and forget the one before the last."""
        self._least_before, self.least = self.least, math.inf
        self._most_before, self.most = self.most, -math.inf

    def forget(self) -> None:
        """Start afresh, after the clock was set back."""
        self.age()
        self.age()

    @property
    def lag(self) -> float:
        """The least lag of late. Infinite if there was no update."""
        return min(self.least, self._least_before)

    @property
    def jitter(self) -> float:
        """By how much the slowest update of late was slower than the quickest."""
        return max(self.most, self._most_before) - self.lag


@dataclass(frozen=True)
class Comparison:
    """The clocks against that of most BPMs. In seconds, none negative but `bpm_lag`."""

    bpm_lag: float = math.inf
    behind: float = 0.0
    """The most that a corrector's clock is behind."""
    ahead: float = 0.0
    """The most that one is ahead."""
    jitter: float = 0.0
    """The most that a corrector's update was held up."""
    skew: float = 0.0
    """The largest offset of any clock."""
    message: str = ""
    """Whose that is."""
    astray: bool = False
    """Whether some BPMs are left out for their clock."""


class Clocks:
    """All clocks. With `trusted`, BPMs whose clock is astray get marked."""

    def __init__(self, link: Link, period: float, trusted: bool) -> None:
        self.bpms: dict[str, Clock] = {}
        self.correctors: dict[str, Clock] = {}
        self._link = link
        self._window = max(2.0, 3 * period)
        self._window_start = -math.inf
        self._tolerance = max(period / 2, 4 * RESOLUTION) if trusted else math.inf

    def join(self, clocks: dict[str, Clock], source: Source, old: Clock) -> Clock:
        """The clock, among `bpms` or `correctors`, of a source that has just connected."""
        old.sources.discard(source)
        clock = clocks.setdefault(self._link.server(source.pv), Clock(source.pv))
        clock.sources.add(source)
        return clock

    def compare(self, now: float) -> Comparison:
        """How the clocks stand."""
        if now - self._window_start > self._window:
            self._window_start = now
            for clocks in (self.bpms, self.correctors):
                for server, clock in list(clocks.items()):
                    clock.age()
                    if not clock.sources:
                        del clocks[server]
        bpms = sorted((c for c in self.bpms.values() if c.lag < math.inf), key=lambda c: c.lag)
        if not bpms:
            return Comparison()
        reference = _median(bpms)
        lag = reference.lag
        for clock in bpms:
            clock.astray = abs(clock.lag - lag) > self._tolerance
        correctors = [clock for clock in self.correctors.values() if clock.lag < math.inf]
        offsets = [0.0, *(clock.lag - lag for clock in correctors)]
        worst = max(bpms + correctors, key=lambda clock: abs(clock.lag - lag))
        side = "behind" if worst.lag > lag else "ahead of"
        skew = abs(worst.lag - lag)
        return Comparison(
            bpm_lag=lag,
            behind=max(offsets),
            ahead=-min(offsets),
            jitter=max((clock.jitter for clock in correctors), default=0.0),
            skew=skew,
            message=f"The clock of {worst.pv} is {skew:.3f} s {side} that of {reference.pv}",
            astray=any(clock.astray for clock in bpms),
        )


def _median(clocks: list[Clock]) -> Clock:
    """The clock in the middle of a sorted list, each weighted by its PVs."""
    left = sum(len(clock.sources) for clock in clocks) / 2
    for clock in clocks:
        left -= len(clock.sources)
        if left <= 0:
            break
    return clock
