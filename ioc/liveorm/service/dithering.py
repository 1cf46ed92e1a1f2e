"""Carries out what the dither controller plans: journal first, then the put."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from liveorm.dither.account import Account
from liveorm.dither.controller import Controller
from liveorm.dither.put import Put
from liveorm.dither.sizing import Order
from liveorm.dither.step import Batch
from liveorm.epics.puts import NotSentError
from liveorm.epics.writer import Writer
from liveorm.files.journal import DamagedJournalError, Journal
from liveorm.states import DitherState

log = logging.getLogger(__name__)

_IDLE_TICK = 0.1
_CATCH_UP = 0.05  # seconds for monitors to arrive that the answer to a read has overtaken
_JOURNAL_TIMEOUT = 5.0
_LINGER = 0.002  # seconds that a put may wait for others to share its packet


class Dithering:
    """The dither's clock, journal and puts."""

    def __init__(self, controller: Controller, folder: Path, period: float) -> None:
        self._controller, self._ledger = controller, controller.ledger
        self._period = period
        writable = () if controller.dry_run else [account.pv for account in self._ledger.accounts]
        self._writer = Writer(self._ledger.pvs, writable, self._ledger.set_supply)
        self._journal, self._boot = Journal(folder), _boot_id()
        self._disk = ThreadPoolExecutor(1, "journal")
        self._writing: asyncio.Task[bool] | None = None
        self._written_at = monotonic()
        self._journal_active = False
        self._too_slow_since: float | None = None
        self._building: asyncio.Task[None] | None = None
        self._reading: set[Account] = set()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._woken = asyncio.Event()
        controller.wake = self._woken.set

    def recall(self) -> None:
        """Take over what the last run left. Call before any PV is subscribed to."""
        try:
            page = self._journal.read()
        except DamagedJournalError:
            self._ledger.doubt_all("the last run ended with dither on, and its journal is damaged")
            return
        if page is not None:
            may_write = not self._controller.dry_run
            self._ledger.recall(page, may_write, monotonic(), time.time(), self._boot)

    async def run(self) -> None:
        """Work until cancelled. To leave nothing behind, await `take_off` first."""
        shortest = min(self._period, self._controller.timeouts.feedback_period)
        busy_tick = min(max(shortest / 10, 0.002), 0.05)
        self._spawn(self._writer.watch())
        try:
            while True:
                self._woken.clear()
                try:
                    await self._tick()
                except Exception as error:  # this loop is also what takes the dither off
                    self._failed(error)
                busy = self._controller.enabled or self._journal_active
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(busy_tick if busy else _IDLE_TICK):
                        await self._woken.wait()
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            self._disk.submit(self._journal.close)
            self._disk.shutdown(wait=False)

    async def take_off(self) -> bool:
        """Disable dither, and wait until it is off or cannot be. True if it is off."""
        self._controller.disable()
        timeouts = self._controller.timeouts
        deadline = monotonic() + 1 + 2 * timeouts.put + 8 * timeouts.feedback_period
        while not self._ledger.settled(monotonic()) and monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        for line in self._ledger.leftovers(at_exit=True):
            log.error("At exit, and kept in the journal: %s", line)
        if self._ledger.changed or self._journal_active:
            await asyncio.wait([self._write_journal()], timeout=_JOURNAL_TIMEOUT)
        return not any(account.exposed for account in self._ledger.accounts)

    async def _tick(self) -> None:
        now = monotonic()
        batch = self._controller.tick(now)
        disk_busy = self._writing is not None and not self._writing.done()
        if disk_busy and now - self._written_at > _JOURNAL_TIMEOUT:
            self._controller.trip(DitherState.TRIP_JOURNAL, f"{self._journal.path}: the disk hangs")
        if batch:
            await self._send(batch, disk_busy and now - self._written_at > self._period)
        elif not disk_busy and self._journal_is_due(now):
            self._write_journal()
        if not self._controller.stepping:
            for account in self._ledger.accounts:
                if account.needs_reading and account not in self._reading:
                    self._reading.add(account)
                    self._spawn(self._read_back(account))
        free = self._building is None or self._building.done()
        if free and self._controller.enabled and (order := self._controller.sizing.order()):
            self._building = self._spawn(self._build(order))

    def _journal_is_due(self, now: float) -> bool:
        age = now - self._written_at
        refresh = min(max(self._controller.timeouts.feedback_period, 0.05), 1.0)
        if self._journal_active and age > refresh:
            return True
        # While a step lands, one write after its last put is enough.
        return self._ledger.changed and not self._controller.landing

    async def _send(self, batch: Batch, disk_hangs: bool) -> None:
        journalled = False
        if not disk_hangs:
            writing = self._write_journal()
            await asyncio.wait([writing], timeout=max(min(self._period / 2, 0.5), 0.05))
            journalled = writing.done() and writing.result()
        now = monotonic()
        self._too_slow_since = None if journalled else self._too_slow_since or now
        if now - (self._too_slow_since or now) > _JOURNAL_TIMEOUT:
            cause = f"{self._journal.path}: the disk is too slow for a write before each step"
            self._controller.trip(DitherState.TRIP_JOURNAL, cause)
            self._too_slow_since = None
        flushed_at = now
        try:
            for account, put in batch:
                # A disk that fails must not keep dither on the beam.
                if journalled or put.removal:
                    self._put(account, put)
                else:
                    account.withdraw(put)
                if monotonic() - flushed_at > _LINGER:
                    self._writer.flush()
                    flushed_at = monotonic()
        finally:
            self._writer.flush()

    def _write_journal(self) -> "asyncio.Task[bool]":
        dithering = self._controller.enabled and not self._controller.dry_run
        self._written_at, self._ledger.changed = monotonic(), False
        page = self._ledger.page(dithering, self._written_at, time.time(), self._boot)
        self._journal_active = page.active
        written = asyncio.wrap_future(self._disk.submit(self._journal.write, page))
        self._writing = self._spawn(self._outcome(written))
        return self._writing

    async def _outcome(self, written: "asyncio.Future[None]") -> bool:
        try:
            await written
        except OSError as error:
            cause = f"{self._journal.path} cannot be written: {error.strerror or error}"
            log.error("%s", cause)
            self._controller.trip(DitherState.TRIP_JOURNAL, cause)
            return False
        return True

    def _put(self, account: Account, put: Put) -> None:
        if not self._controller.send(account, put, monotonic()):
            return
        try:
            self._writer.put(account.pv, put.value, partial(self._answered, account, put))
        except NotSentError as refusal:
            account.withdraw(put)
            self._answered(account, put, str(refusal))

    def _answered(self, account: Account, put: Put, error: str) -> None:
        try:
            account.answered(put, error, monotonic())
        except Exception as failure:
            self._failed(failure)

    async def _read_back(self, account: Account) -> None:
        put = account.put if account.put and account.put.accepted is not None else None
        try:
            reading = await self._writer.read(account.pv)
            if put is not None or reading is None:
                await asyncio.sleep(_CATCH_UP)
            if reading is not None:
                self._ledger.read_back(account, put, reading, monotonic())
                self._woken.set()
        finally:
            self._reading.discard(account)

    async def _build(self, order: Order) -> None:
        sizing = self._controller.sizing
        sizing.deliver(order, await asyncio.to_thread(sizing.build, order))
        self._woken.set()

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> "asyncio.Task[Any]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) is not None:
            self._failed(error)

    def _failed(self, error: BaseException) -> None:
        log.error("Dither failed", exc_info=error)
        self._controller.trip(DitherState.TRIP_INTERNAL, repr(error))
        for account in self._ledger.accounts:
            if account.put is not None and account.put.sent is None:
                account.withdraw(account.put)


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        import psutil

        return f"{psutil.boot_time() // 60:.0f}"
