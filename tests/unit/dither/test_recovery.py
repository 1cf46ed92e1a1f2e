"""What a start makes of the journal that the last run left."""

import os

import numpy as np
import pytest

from liveorm.dither.ledger import Ledger
from liveorm.dither.put import Timeouts
from liveorm.dither.supply import Supply
from liveorm.errors import InputError
from liveorm.files.journal import DamagedJournalError, Doubt, Entry, Journal, Page
from liveorm.readings import Reading
from tests.support.bench_ring import dither_config

VERSION_1 = (
    b"liveorm-journal 1 166ae1f1\n"
    b'{"time":1000.0,"boot":"b","active":true,"entries":[{"pv":"SP0","wiring":"accumulating",'
    b'"value":1.01,"base":1.0,"sent":0.99,"stride":0.002,"age":3.0}],'
    b'"doubts":[{"pv":"SP1","low":-0.01,"high":0.0,"cause":"someone else moved it"}]}\n   '
)


def page(*entries, boot="b", doubts=()):
    return Page(time=1000.0, boot=boot, active=True, entries=list(entries), doubts=list(doubts))


def restart(wiring, value, *, valid=True, age=5.0, boot="b", may_write=True, **entry):
    """The value that the new run puts to a PV which holds `value`, and what it reports."""
    config = dither_config(wiring, 1)
    ledger = Ledger(config, Timeouts.of(config), np.zeros(1), print, print)
    (account,) = ledger.accounts
    fields = {"pv": account.pv, "wiring": wiring, "value": 1.01, "base": 1.0} | entry
    ledger.recall(page(Entry(**fields)), may_write, 0.0, 1000.0 + age, boot)
    ledger.set_supply(account.pv, Supply())
    ledger.handlers[0][1](Reading(value, 1e9, 0.0, valid))
    ledger.expire(1.0, stepping=False)
    put = account.plan_removal(1.0)
    return put and put.value, ledger.leftovers()


each_wiring = pytest.mark.parametrize("wiring", ["offset", "accumulating", "overwriting"])


@each_wiring
def test_an_offset_that_is_still_there_is_taken_off(wiring):
    assert restart(wiring, 1.01) == (1.0, [])


@each_wiring
@pytest.mark.parametrize("value", [1.01, 0.99])
def test_a_put_under_way_is_resolved_by_the_value(wiring, value):
    assert restart(wiring, value, sent=0.99) == (1.0, [])


@each_wiring
def test_a_pv_that_is_back_at_its_base_needs_nothing_however_old_the_journal(wiring):
    assert restart(wiring, 1.0, age=1e6) == (None, [])


def test_the_work_of_an_accumulating_feedback_is_kept():
    assert restart("accumulating", 1.015, stride=0.002) == (pytest.approx(1.005), [])


@each_wiring
@pytest.mark.parametrize(
    ("value", "options", "cause"),
    [
        (1.01, {"age": 601.0}, "too old"),
        (1.01, {"age": -60.0}, "too old"),
        (0.0, {"valid": False}, "restart of its IOC"),
        (1.7, {"stride": 0.002}, "someone else moved it"),
        (1.011, {}, "someone else moved it"),
        (1.01, {"may_write": False}, "may not write"),
        (1.01, {"pv": "GONE"}, "may not write"),
    ],
)
def test_an_unknown_outcome_is_named_with_its_amount_and_not_guessed(wiring, value, options, cause):
    put, (line,) = restart(wiring, value, **options)
    assert put is None
    assert line.startswith(("SP0", "GONE"))
    assert "+0.01" in line
    assert cause in line


@each_wiring
def test_a_journal_from_before_the_last_boot_proves_only_that_dither_was_on(wiring):
    put, (line,) = restart(wiring, 1.01, boot="another")
    assert put is None
    assert "-0.02 to +0.02 mrad; the host went down" in line


def test_a_shorter_page_replaces_a_longer_one_and_an_empty_one_removes_the_file(tmp_path):
    journal = Journal(tmp_path)
    doubt = Doubt(pv="SP0", low=0, high=0.1, cause="µ" * 500)
    for content in (page(doubts=[doubt]), page()):
        journal.write(content)
        assert Journal(tmp_path).read() == content
    journal.write(Page(time=0, boot="b"))
    assert list(tmp_path.iterdir()) == []
    assert journal.read() is None


def test_version_1_opens(tmp_path):
    journal = Journal(tmp_path)
    journal.path.write_bytes(VERSION_1)
    entry = Entry(
        pv="SP0", wiring="accumulating", value=1.01, base=1.0, sent=0.99, stride=0.002, age=3.0
    )
    doubt = Doubt(pv="SP1", low=-0.01, high=0.0, cause="someone else moved it")
    assert journal.read() == page(entry, doubts=[doubt])


@pytest.mark.parametrize("content", [b"", VERSION_1[:150], VERSION_1.replace(b"1.01", b"1.02")])
def test_damage_is_noticed_and_the_file_is_kept(tmp_path, content):
    journal = Journal(tmp_path)
    journal.path.write_bytes(content)
    with pytest.raises(DamagedJournalError):
        journal.read()
    assert (tmp_path / "dither.damaged").read_bytes() == content


def test_a_newer_version_is_refused(tmp_path):
    journal = Journal(tmp_path)
    journal.path.write_bytes(VERSION_1.replace(b"journal 1", b"journal 2"))
    with pytest.raises(InputError, match="version 2"):
        journal.read()


def test_a_failed_write_leaves_no_outdated_page(tmp_path, monkeypatch):
    journal = Journal(tmp_path)
    journal.write(page(Entry(pv="SP0", wiring="accumulating", value=1.01, base=1.0)))
    monkeypatch.setattr(os, "pwrite", lambda *_: 0)
    with pytest.raises(OSError, match="only in part"):
        journal.write(page())
    with pytest.raises(DamagedJournalError):
        journal.read()
