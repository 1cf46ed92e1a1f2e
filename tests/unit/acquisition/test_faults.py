"""Inputs that are missing, invalid, masked or gated."""

import math

import numpy as np
import pytest

from liveorm.states import State
from tests.support.feed import EPICS_EPOCH, names


def test_no_frame_comes_before_every_corrector_has_a_value(make_feed):
    feed = make_feed(connect=False)
    feed.silent.add("C2")
    feed.connect()
    assert feed.run(30) == 0
    status = feed.status
    assert (status.state, status.message) == (State.CONNECTING, "C2 is not connected")
    assert (status.stale, status.connected, status.total) == (True, 7, 8)
    feed.silent.clear()
    assert feed.run(20) > 10


def test_frames_wait_a_moment_for_a_missing_bpm_and_then_do_without(make_feed):
    feed = make_feed(connect=False)
    feed.silent.add("B2")
    feed.connect()
    assert feed.run(15) == 0
    assert feed.run(20) > 10
    assert (feed.status.state, feed.status.message) == (State.RUNNING, "B2 is not connected")


def test_a_disconnected_corrector_is_stale_at_once_and_no_pair_spans_it(feed):
    feed.post("C1", None)
    feed.silent.add("C1")
    feed.wait(0.01)
    assert feed.inputs.stale(feed.now).startswith("C1 is disconnected")
    feed.setpoints[1] = 0.0
    assert feed.run(60) == 0
    assert (feed.status.state, feed.status.stale) == (State.STALE, True)
    feed.silent.clear()
    assert feed.run(20) > 10
    assert (feed.gaps, feed.status.stale) == (1, False)


def test_a_spare_that_was_never_processed_is_a_constant_and_no_baseline(make_feed):
    feed = make_feed(connect=False)
    feed.post("C3", 0.0, valid=False, stamp=EPICS_EPOCH)
    feed.silent.add("C3")
    feed.connect()
    assert feed.run(40) > 10
    assert feed.status.message == "C3 was never processed"
    feed.silent.clear()
    assert feed.run(20) > 10
    assert feed.gaps == 1


def test_no_frame_comes_while_no_corrector_was_ever_processed(make_feed):
    feed = make_feed(connect=False)
    feed.post_correctors(valid=False, stamp=EPICS_EPOCH)
    assert feed.run(40, move=False) == 0
    assert feed.status.message == "C0 was never processed"


def test_an_invalid_corrector_that_moves_drops_frames_and_is_named(feed):
    def write():
        feed.setpoints[0] += 1
        feed.post("C0", float(feed.setpoints[0]), valid=False)

    feed.step(write=write)
    assert feed.run(40, write=write) == 0
    assert feed.status.state is State.DROPPING
    assert "C0 is INVALID" in feed.status.message


def test_a_setpoint_that_turns_nan_makes_a_gap(feed):
    feed.post("C0", math.nan)
    feed.silent.add("C0")
    feed.setpoints[0] = 0.0
    assert feed.run(20) > 10
    assert (feed.gaps, feed.status.message) == (1, "C0 is not a number")
    assert np.isfinite(feed.joined("correctors")).all()


def test_a_nan_in_a_corrector_waveform_makes_one_gap(make_feed):
    feed = make_feed(correctors={"waveform": "CW", "count": 4})
    feed.step(10)

    def write():
        feed.setpoints[1:] += 0.1
        feed.setpoints[0] = 0.0
        feed.post("CW", np.array([math.nan, *feed.setpoints[1:]]))

    assert feed.run(20, write=write) > 10
    assert feed.gaps == 1


def test_a_masked_corrector_may_be_disconnected(make_feed):
    feed = make_feed(connect=False, correctors={"mask": {"pvs": names("M")}})
    assert not feed.inputs.corrector_enabled.any()
    for pv, on in zip(names("M"), (1.0, 1.0, 0.0, 1.0), strict=True):
        feed.post(pv, on)
    feed.silent.add("C2")
    feed.connect()
    assert feed.run(40) > 10
    assert list(feed.inputs.corrector_enabled) == [True, True, False, True]
    feed.post("M2", 1.0)
    feed.step()
    assert feed.inputs.stale(feed.now) == "C2 is not connected"


@pytest.mark.parametrize(
    ("update", "words"),
    [
        ({"value": None}, "is disconnected"),
        ({"value": math.nan}, "is not a number"),
        ({"value": math.inf}, "is not a number"),
        ({"value": 1.0, "valid": False}, "is INVALID"),
        (None, "is not updating"),
    ],
)
def test_a_bad_bpm_costs_only_its_row(feed, update, words):
    if update:
        feed.post("B1", **update)
    feed.silent.add("B1")
    assert feed.run(20) == 20
    assert list(np.isnan(feed.joined("orbit")[-1])) == [False, True, False, False]
    assert np.isnan(feed.inputs.orbit[1]) == bool(update)
    assert feed.status.state is State.RUNNING
    assert feed.status.message.startswith(f"B1 {words}")
    feed.silent.clear()
    feed.step(10)
    assert np.isfinite(feed.joined("orbit")[-1]).all()
    assert feed.status.message == ""


def test_frozen_bpms_are_stale_within_the_limit_and_feed_nothing(feed):
    feed.step(4, read=lambda: None)
    assert not feed.inputs.stale(feed.now)
    assert feed.run(2, read=lambda: None) == 0
    assert feed.inputs.stale(feed.now) == "B0 is not updating (and 3 more)"
    assert feed.status.state is State.STALE
    feed.step()
    assert not feed.status.stale


def test_most_bpms_freezing_leaves_the_rest_to_go_on(feed):
    feed.silent.update({"B0", "B1", "B2"})
    feed.step(15)
    assert feed.run(10) == 10
    assert feed.status.message == "B0 is not updating (and 2 more)"


@pytest.mark.parametrize(("enabled", "mask"), [("nonzero", [1, 0, 1, 1]), ("zero", [0, 1, 0, 0])])
def test_a_bpm_mask_of_either_polarity(make_feed, enabled, mask):
    feed = make_feed(bpms={"mask": {"waveform": "M", "enabled": enabled, "start": 1}})
    feed.post("M", np.array([7.0, *mask]))
    feed.step(10)
    assert (np.isnan(feed.joined("orbit")) == [False, True, False, False]).all()
    assert list(np.isnan(feed.inputs.orbit)) == [False, True, False, False]
    feed.post("M", None)
    feed.step()
    assert feed.inputs.stale(feed.now).startswith("M is disconnected")


@pytest.mark.parametrize(
    ("layouts", "order"),
    [
        ([{"stride": 2}, {"start": 1, "stride": 2}], [0, 2, 1, 3]),
        ([{"start": 2}, {}], [2, 3, 0, 1]),
    ],
    ids=["interleaved", "concatenated"],
)
def test_two_planes_in_one_waveform(make_feed, layouts, order):
    groups = [{"waveform": "BW", "count": 2, "unit": "mm", **layout} for layout in layouts]
    feed = make_feed(bpms=groups)
    assert feed.run(20, read=lambda: feed.post("BW", feed.orbit()[order])) > 15
    assert np.isfinite(feed.joined("orbit")).all()


def test_a_short_waveform_is_named_with_both_lengths(make_feed):
    feed = make_feed(bpms={"waveform": "BW", "count": 4, "stride": 2})
    assert feed.run(30) == 0
    assert feed.status.message == "BW has 4 elements, expected 7"


@pytest.mark.parametrize(
    "tables",
    [
        {"timing": {"gate": {"pv": "G", "min": 10.0}}},
        {
            "correctors": {"max_dither": 1.0},
            "dither": {
                "wiring": "accumulating",
                "permits": [{"pv": "G", "min": 10.0, "transient": True}],
            },
        },
    ],
    ids=["gate", "transient permit"],
)
def test_a_closed_gate_drops_frames_even_those_just_before_it(make_feed, tables):
    feed = make_feed(**tables)
    feed.post("G", 300.0)
    feed.step(10)
    feed.noise = 1.0
    feed.step()
    feed.post("G", 2.0)
    assert feed.run(10) <= 1
    assert (feed.status.state, feed.status.stale) == (State.GATED, False)
    assert feed.status.message.endswith("G is 2")
    feed.noise = 1e-6
    feed.post("G", 300.0)
    assert feed.run(10) > 5
    assert feed.gaps == 1
    assert feed.drops["gated"] >= 11


def test_a_gate_that_is_lost_is_stale(make_feed):
    feed = make_feed(timing={"gate": "G"})
    feed.post("G", 1.0)
    feed.step(10)
    feed.post("G", None)
    assert feed.run(10) == 0
    assert feed.status.stale
    assert feed.status.message.startswith("G is disconnected")
