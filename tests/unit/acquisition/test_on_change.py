"""A noiseless model that posts only when the orbit moves, late and by way of other orbits."""

import pytest

from liveorm.states import State


@pytest.fixture
def model(make_feed):
    feed = make_feed(timing={"on_change": True, "period": 0.5, "settle": 1.0})
    feed.noise = 0.0
    feed.wait(3)
    return feed


def test_silence_is_no_fault_and_teaches_nothing(model):
    model.announced.clear()
    model.wait(10)
    assert (model.status.state, model.count) == (State.RUNNING, 1)
    assert len(model.announced) >= 19


@pytest.mark.parametrize("lateness", [0.4, 1.7])
def test_a_frame_waits_for_the_final_orbit(model, lateness):
    for _ in range(3):
        model.move()
        model.wait(0.01)
        model.announced.clear()
        model.wait(lateness)
        model.noise = 1.0
        model.post_orbit()
        model.wait(0.7)
        model.noise = 0.0
        model.post_orbit()
        model.wait(0.95)
        assert not model.announced
        model.wait(0.4)
        assert len(model.announced) == 1
    assert (model.count, model.gaps) == (4, 0)


def test_a_change_without_an_answer_is_dropped_and_holds_nothing_up_for_good(model):
    model.move()
    model.wait(0.01)
    model.announced.clear()
    model.wait(3.9)
    assert (model.count, model.drops["repeated"], len(model.announced)) == (1, 1, 1)


def test_an_orbit_that_moves_by_itself_makes_a_gap(model):
    model.setpoints += 1
    model.post_orbit()
    model.wait(3)
    assert (model.count, model.gaps) == (2, 1)
