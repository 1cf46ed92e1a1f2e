"""The accounts of all correctors, what is in doubt, and the journal's view of both."""

import logging
import math
from collections.abc import Callable
from functools import partial

from liveorm.arrays import Floats
from liveorm.config import Config
from liveorm.dither.account import Account
from liveorm.dither.corrector import Corrector
from liveorm.dither.pulse import Pulse
from liveorm.dither.put import Put, Timeouts
from liveorm.dither.supply import Supply
from liveorm.dither.survival import Survival
from liveorm.files.journal import Doubt, Entry, Page
from liveorm.readings import Handler, Reading
from liveorm.states import DitherState, Wiring

log = logging.getLogger(__name__)


class Ledger:
    """Everything that dither has put on the ring. It keeps `offsets` (m,) current."""

    def __init__(
        self,
        config: Config,
        timeouts: Timeouts,
        offsets: Floats,
        on_fault: Callable[[DitherState, str], None],
        on_landed: Callable[[Reading], None],
    ) -> None:
        self.correctors: list[Corrector] = []
        self.doubts: dict[str, Doubt] = {}
        self.survival = Survival()
        self.pulse = Pulse(timeouts.feedback_period)
        self.changed = False
        """Whether the journal is behind. Whoever writes it resets this."""
        self._offsets, self._on_fault, self._on_landed = offsets, on_fault, on_landed
        self._now = -math.inf
        self._grace = timeouts.put + 5 * timeouts.feedback_period
        self._unwanted_since: dict[Account, float] = {}
        first = 0
        for group in config.correctors:
            if config.dither is not None and group.max_dither is not None:
                for index, pv in enumerate(group.written_pvs):
                    account = Account(pv, group.max_dither, config.dither.wiring, timeouts, self)
                    self.correctors.append(Corrector(first + index, group, index, account))
            first += group.size
        self.accounts = [corrector.account for corrector in self.correctors]
        self._by_pv = {corrector.account.pv: corrector for corrector in self.correctors}
        self._by_setpoint: dict[str, list[Corrector]] = {}
        self.handlers: list[tuple[str, Handler]] = []
        for corrector in self.correctors:
            self.handlers.append((corrector.account.pv, partial(self._see, corrector)))
            if corrector.trimmed:
                self._by_setpoint.setdefault(corrector.setpoint_pv, []).append(corrector)
                self.handlers.append((corrector.setpoint_pv, corrector.see_setpoint))

    @property
    def pvs(self) -> list[str]:
        """The PVs whose drive limits and access rights matter."""
        return [*self._by_pv, *self._by_setpoint]

    def set_supply(self, pv: str, supply: Supply | None) -> None:
        """Take the properties of one of `pvs`, or None while they are unknown."""
        if pv in self._by_pv:
            self._by_pv[pv].account.supply = supply
        for corrector in self._by_setpoint.get(pv, ()):
            corrector.setpoint_supply = supply

    def settled(self, now: float) -> bool:
        """Whether nothing is known to be on any corrector, or on its way there."""
        return all(account.settled(now) for account in self.accounts)

    def expire(self, now: float, stepping: bool) -> None:
        """Let time pass. Call it often, and say whether dither is meant to be on."""
        self._now = now
        for account in self.accounts:
            account.expire(now)
        self._unwanted_since = {
            corrector.account: self._unwanted_since.get(corrector.account, now)
            for corrector in self.correctors
            if (corrector.unfit or not stepping) and corrector.account.exposed
        }

    def read_back(self, account: Account, put: Put | None, reading: Reading, now: float) -> None:
        """See `Account.read_back`."""
        account.read_back(put, reading, now)
        self._book(self._by_pv[account.pv])
        self.changed = True

    def rewire(self, wiring: Wiring) -> None:
        """Reckon what is on the correctors for the kind of feedback that there turns out to be."""
        for corrector in self.correctors:
            corrector.account.books.wiring = wiring
            self._book(corrector)
        self.changed = True

    def _see(self, corrector: Corrector, reading: Reading | None) -> None:
        account = corrector.account
        put, connected = account.put, account.connected
        account.see(reading, self._now if reading is None else reading.arrival)
        self._book(corrector)
        if put is not account.put or connected != account.connected:
            self.changed = True
            if put is not None and reading is not None:
                self._on_landed(reading)

    def _book(self, corrector: Corrector) -> None:
        self._offsets[corrector.column] = corrector.account.books.offset

    # What accounts report

    def fault(self, state: DitherState, pv: str, cause: str) -> None:
        self._on_fault(state, f"{pv}: {cause}")

    def doubt(self, doubt: Doubt) -> None:
        if earlier := self.doubts.get(doubt.pv):
            low, high = earlier.low + doubt.low, earlier.high + doubt.high
            doubt = Doubt(pv=doubt.pv, low=low, high=high, cause=doubt.cause)
        self.doubts[doubt.pv] = doubt
        self.changed = True
        log.error("Dither may be left on %s", self._describe(doubt))

    def overwritten(self, account: Account, put: Put, value: float) -> None:
        self.survival.add(account.pv, account.limit, put, value)

    # Leftovers

    @property
    def stranded(self) -> list[Account]:
        """The accounts whose dither should have been off for a while, and is not."""
        waiting = self._unwanted_since.items()
        return [a for a, since in waiting if self._now - since > self._grace and a.exposed]

    def leftovers(self, at_exit: bool = False) -> list[str]:
        """A line for each corrector that may hold an offset which should not be there."""
        stranded = [a for a in self.accounts if a.exposed] if at_exit else self.stranded
        lines: dict[str, str] = {}
        for doubt in [*self.doubts.values(), *(a.as_doubt(_obstacle(a)) for a in stranded)]:
            earlier = lines.get(doubt.pv)
            line = self._describe(doubt)
            lines[doubt.pv] = line if earlier is None else f"{earlier}; also {line}"
        return list(lines.values())

    def acknowledge(self) -> None:
        """Leave the leftovers to the operator, except where a put may yet land."""
        for doubt in self.doubts.values():
            log.warning("Acknowledged: %s", self._describe(doubt))
        self.doubts.clear()
        for account in self.stranded:
            if account.put is None or account.put.disowned or not account.put.unanswered:
                log.warning("Acknowledged: %s", self._describe(account.as_doubt("given up")))
                account.forget()
                self._book(self._by_pv[account.pv])
        self.changed = True

    def _describe(self, doubt: Doubt) -> str:
        corrector = self._by_pv.get(doubt.pv)
        named = corrector is not None and corrector.name != doubt.pv
        who = f"{corrector.name} ({doubt.pv})" if corrector and named else doubt.pv
        if doubt.low and doubt.high:
            amount = f"{doubt.low:+.6g} to {doubt.high:+.6g}"
        elif doubt.low or doubt.high:
            amount = f"{doubt.low or doubt.high:+.6g}"
        else:
            return f"{who}: an unknown amount; {doubt.cause}"
        return f"{who}: {amount}{f' {corrector.unit}' if corrector else ''}; {doubt.cause}"

    # The journal

    def page(self, dithering: bool, now: float, unix_now: float, boot: str) -> Page:
        """What the journal must hold at this moment."""
        records = [account.record(now) for account in self.accounts]
        entries = [record for record in records if isinstance(record, Entry)]
        doubts = [*self.doubts.values(), *(r for r in records if isinstance(r, Doubt))]
        return Page(unix_now, boot, dithering or bool(entries), entries, doubts)

    def recall(self, page: Page, may_write: bool, now: float, unix_now: float, boot: str) -> None:
        """Take over what the last run left in the journal."""
        self._now = now
        for doubt in page.doubts:
            self.doubt(doubt)
        if page.active and page.boot != boot:
            self.doubt_all("the host went down while dither was on")
        for entry in page.entries:
            corrector = self._by_pv.get(entry.pv)
            if corrector is None or not may_write:
                offsets = [v - entry.base for v in (entry.value, entry.sent) if v is not None]
                cause = "left by the last run, and this configuration may not write to it"
                self.doubt(Doubt.spanning(entry.pv, offsets, cause))
            elif page.boot == boot:
                corrector.account.recall(entry, unix_now - page.time, now)
                log.warning("The last run left dither on %s: taking it off", entry.pv)
        self.changed = True

    def doubt_all(self, cause: str) -> None:
        """Report that any corrector may hold any offset within its limit."""
        for account in self.accounts:
            self.doubt(Doubt(pv=account.pv, low=-account.limit, high=account.limit, cause=cause))
        if not self.accounts:
            self.doubt(Doubt(pv="any corrector that was dithered", low=0, high=0, cause=cause))


def _obstacle(account: Account) -> str:
    if not account.connected or account.supply is None:
        return "it cannot be reached; liveorm takes this off when it can"
    if account.put is not None:
        return "a put is not confirmed; liveorm takes this off when it can"
    if not account.supply.writable:
        return "it is write-protected; liveorm takes this off when it can"
    if not account.supply.low <= account.books.base <= account.supply.high:
        return "its drive limit is in the way; liveorm takes this off when it can"
    return "puts to it fail; liveorm keeps trying"
