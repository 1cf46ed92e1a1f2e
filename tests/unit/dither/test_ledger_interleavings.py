"""The ledger of one corrector, under any order of feedback writes, slow puts, outages and crashes.

The model keeps what the feedback alone would have left. Whatever happens, the offset stays within
the limit, and what remains at the end lies within what is reported.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from liveorm.dither.ledger import Ledger
from liveorm.dither.put import Timeouts
from liveorm.dither.supply import Supply
from liveorm.readings import Reading
from tests.support.bench_ring import LIMIT, PERIOD, dither_config

READ_TO_WRITE = 0.1 * PERIOD
WORKING_POINT = 3.0
ROUNDING = 1e-12
offsets = st.sampled_from([-3, -1, -0.6, -0.35, 0, 0.45, 0.8, 1, 3, math.nan]).map(LIMIT.__mul__)


@dataclass
class Update:
    reading: Reading
    change: float = 0.0
    """The feedback's increment, if this is its write."""
    heard: bool = False


class OneCorrector(RuleBasedStateMachine):
    wiring = None

    def __init__(self):
        super().__init__()
        self.config = dither_config(self.wiring, count=1)
        self.rng = np.random.default_rng(0)
        self.now = 10.0
        self.value = self.alone = WORKING_POINT
        self.valid = True
        self.stamp = self.now
        self.updates, self.since_planning, self.overwritten = deque(), [], []
        self.unjournalled = []
        self.flying = self.planned = self.read = self.journal = None
        self.wrote_at = -math.inf
        self.start()
        for _ in range(6):
            self.feedback_cycle()

    # The world

    def post(self, value, change=0.0):
        if value != self.value or not self.valid:
            self.now += 1e-4
            self.value, self.valid, self.stamp = value, True, self.now
            update = Update(self.reading(), change)
            if change:
                self.since_planning.append(update)
            if self.connected:
                self.updates.append(update)

    def reading(self):
        return Reading(self.value, 1e6 + self.stamp, self.now, self.valid)

    @rule(periods=st.sampled_from([0.02, 0.2, 0.5, 1, 2, 7, 30, 9000]))
    def wait(self, periods):
        if self.read is not None:
            self.now += min(periods * PERIOD, READ_TO_WRITE / 2)
            self.feedback_writes()
        self.now += periods * PERIOD

    @precondition(lambda self: self.wiring != "offset" and self.read is None)
    @rule()
    def feedback_reads(self):
        self.now = max(self.now, self.wrote_at + PERIOD - READ_TO_WRITE / 2)
        self.read = self.value

    @precondition(lambda self: self.read is not None)
    @rule()
    def feedback_writes(self):
        change = float(self.rng.normal(0, LIMIT / 2))
        self.alone += change
        self.post(self.read + change if self.wiring == "accumulating" else self.alone, change)
        self.read, self.wrote_at = None, self.now

    @rule()
    def feedback_cycle(self):
        if self.wiring != "offset":
            if self.read is None:
                self.feedback_reads()
            self.feedback_writes()
        self.hear_all()

    @precondition(lambda self: self.flying)
    @rule(outcome=st.sampled_from(["lands", "lands", "lands", "refused", "ignored"]))
    def put_arrives(self, outcome):
        put, self.flying = self.flying, None
        if outcome == "lands":
            self.overwritten += self.since_planning
            self.post(put.value)
        if self.connected:
            self.account.answered(put, "refused" * (outcome == "refused"), self.now)

    # The IOC

    def start(self):
        timeouts = Timeouts.of(self.config)
        self.ledger = Ledger(self.config, timeouts, np.zeros(1), lambda *_: None, lambda _: None)
        (self.account,) = self.ledger.accounts
        self.see = self.ledger.handlers[0][1]
        self.ledger.set_supply(self.account.pv, Supply(-10, 10))
        if self.journal is not None:
            self.ledger.recall(self.journal, True, self.now, self.now, "")
        self.connected = False
        self.reconnect()

    @precondition(lambda self: self.updates)
    @rule()
    def hear(self):
        update = self.updates.popleft()
        update.heard = True
        self.unjournalled.append(update)
        self.see(update.reading._replace(arrival=self.now))

    def hear_all(self):
        while self.updates:
            self.hear()

    @rule()
    def write_journal(self):
        self.journal = self.ledger.page(True, self.now, self.now, "")
        self.unjournalled = []

    @precondition(lambda self: not self.planned and not self.flying)
    @rule(wanted=offsets)
    def plan(self, wanted):
        fit = self.account.valid and not self.ledger.doubts
        self.planned = self.account.plan(wanted, LIMIT if fit else 0, self.now)
        if self.planned:
            self.since_planning = [update for update in self.updates if update.change]
            self.write_journal()

    @precondition(lambda self: self.planned)
    @rule()
    def send(self):
        put, self.planned = self.planned, None
        if self.account.send(put, self.now):
            assert -10 <= put.value <= 10
            self.flying = put

    @precondition(lambda self: not self.planned and not self.flying)
    @rule(wanted=offsets, arrives=st.booleans())
    def step(self, wanted, arrives):
        self.plan(wanted)
        if self.planned:
            self.send()
        if self.flying and arrives:
            self.put_arrives("lands")
            self.hear_all()
            self.write_journal()

    @rule()
    def look_after(self):
        self.ledger.expire(self.now, stepping=False)
        if self.account.needs_reading:
            put, reading = self.account.put, self.reading()
            self.hear_all()
            self.ledger.read_back(self.account, put, reading, self.now)

    # Faults

    @precondition(lambda self: self.connected)
    @rule(put_lands=st.booleans())
    def disconnect(self, put_lands):
        self.updates.clear()
        self.connected = False
        self.ledger.expire(self.now, stepping=False)
        self.see(None)
        if put := self.flying:
            self.put_arrives("lands" if put_lands else "ignored")
            self.account.answered(put, "disconnected", self.now)

    @precondition(lambda self: not self.connected)
    @rule()
    def reconnect(self):
        self.connected = True
        self.see(self.reading())

    @rule(put_lands=st.booleans(), cycles=st.sampled_from([0, 1, 4]))
    def crash(self, put_lands, cycles):
        self.updates.clear()
        self.connected, self.planned = False, None
        for update in self.unjournalled:
            update.heard = False
        if self.flying:
            self.put_arrives("lands" if put_lands else "ignored")
        for _ in range(cycles):
            self.feedback_cycle()
        self.wait(2)
        self.start()

    @precondition(lambda self: not self.connected)
    @rule()
    def supply_reboots(self):
        was_on = abs(self.value - self.alone) > self.forgiven() + ROUNDING
        self.value = self.alone = 0.0
        self.valid, self.read = False, None
        self.reconnect()
        assert self.ledger.doubts or not was_on
        self.post(WORKING_POINT)
        self.alone = WORKING_POINT
        self.hear_all()
        self.write_journal()

    # What must hold

    def forgiven(self):
        """Increments of the feedback that a put replaced unheard, or just before a crash."""
        return sum(abs(update.change) for update in self.overwritten if not update.heard)

    @invariant()
    def the_offset_is_within_the_limit(self):
        replaced = sum(abs(update.change) for update in self.overwritten)
        assert abs(self.value - self.alone) <= LIMIT + replaced + ROUNDING

    def teardown(self):
        if not self.connected:
            self.reconnect()
        if self.planned:
            self.send()
        for _ in range(12):
            if self.flying:
                self.put_arrives("lands")
            self.wait(7)
            self.hear_all()
            self.look_after()
            if not self.flying:
                self.step(math.nan, arrives=True)
        self.wait(7)
        assert self.ledger.settled(self.now)
        doubt = self.ledger.doubts.get(self.account.pv)
        low, high = (doubt.low, doubt.high) if doubt else (0, 0)
        slack = self.forgiven() + ROUNDING
        assert low - slack <= self.value - self.alone <= high + slack


@pytest.mark.parametrize("wiring", ["offset", "accumulating", "overwriting"])
def test_no_limit_is_exceeded_and_no_offset_goes_unreported(wiring):
    machine = type("Machine", (OneCorrector,), {"wiring": wiring})
    run_state_machine_as_test(machine, settings=settings(max_examples=100, stateful_step_count=30))
