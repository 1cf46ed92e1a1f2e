"""Clocks that disagree."""

import numpy as np
import pytest

from liveorm.states import State


@pytest.mark.parametrize("skew", [-3600, -0.5, -0.05, 0.11, 0.5, 3600])
def test_skew_that_would_mispair_drops_every_frame_and_names_the_pvs(make_feed, skew):
    feed = make_feed(connect=False)
    feed.skew["C"] = skew
    feed.connect()
    assert feed.run(50) == 0
    status = feed.status
    assert (status.state, status.skewed) == (State.DROPPING, True)
    assert status.skew == pytest.approx(abs(skew), abs=1e-3)
    assert "C0" in status.message
    assert "B0" in status.message


def test_skew_that_does_no_harm_is_only_measured(make_feed):
    feed = make_feed(connect=False)
    feed.skew["C"] = 0.04
    feed.connect()
    assert feed.run(30) > 25
    assert (feed.status.skewed, feed.status.skew) == (False, pytest.approx(0.04, abs=1e-3))


def test_arrival_needs_no_clocks(make_feed):
    feed = make_feed(connect=False, timing={"frames": "arrival"})
    feed.skew.update(B=-100, C=3600)
    feed.connect()
    assert feed.run(30) > 25
    assert not feed.status.skewed


@pytest.mark.parametrize("skew", [-60, -0.1, 0.1, 60])
def test_a_bpm_with_a_clock_of_its_own_costs_only_its_row(make_feed, skew):
    feed = make_feed(connect=False)
    feed.servers["B1"] = "other"
    feed.skew["other"] = skew
    feed.connect()
    feed.step(10)
    assert feed.run(20) == 20
    assert list(np.isnan(feed.joined("orbit")[-1])) == [False, True, False, False]
    assert feed.status.skewed
    assert "B1" in feed.status.message


@pytest.mark.parametrize("step", [-3600, -1, 1, 3600])
@pytest.mark.parametrize("first", ["B", "C"])
def test_it_resumes_after_the_clocks_are_set_one_after_the_other(feed, step, first):
    feed.skew[first] = step
    feed.step(20)
    feed.skew.update(B=step, C=step)
    feed.step(60)
    assert feed.run(10) == 10
    assert not feed.status.skewed
