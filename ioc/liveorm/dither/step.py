"""One step of the pattern, from its drawing until every put has landed."""

import math
from collections.abc import Callable, Iterable

from liveorm.dither.account import Account
from liveorm.dither.put import Put

Batch = list[tuple[Account, Put]]


class Step:
    """Each account takes its offset at its own moment, since a feedback may write one by one."""

    def __init__(self, offsets: Iterable[tuple[Account, float, float]], now: float) -> None:
        """`offsets` has each account with the offset wanted and the peak allowed."""
        self.drawn = now
        self.began = math.inf
        """When its first put was planned."""
        self._waiting = [
            (account, wanted, peak)
            for account, wanted, peak in offsets
            if account.connected
            and (wanted or account.books.offset or account.books.value != account.books.accumulated)
        ]
        self._flying: Batch = []
        self._puts: list[Put] = []

    def plan(self, now: float, is_the_moment: Callable[[Account], bool], cycle: float) -> Batch:
        """The puts whose moment has come. One that finds none within a cycle is left out."""
        if now - self.began > cycle:
            self._waiting = []
        batch: Batch = []
        waiting, self._waiting = self._waiting, []
        for account, wanted, peak in waiting:
            if not is_the_moment(account):
                self._waiting.append((account, wanted, peak))
                continue
            self.began = min(self.began, now)
            if put := account.plan(wanted, peak, now):
                batch.append((account, put))
                self._puts.append(put)
        self._flying += batch
        return batch

    @property
    def landing(self) -> bool:
        """Whether puts are under way."""
        while self._flying and self._flying[-1][0].put is not self._flying[-1][1]:
            self._flying.pop()
        return bool(self._flying)

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to plan or to wait for."""
        return not (self._waiting or self.landing)

    def late(self, period: float) -> bool:
        """Whether a put was not confirmed within a period."""
        return any(put.echo is None or put.landed_at - put.planned > period for put in self._puts)
