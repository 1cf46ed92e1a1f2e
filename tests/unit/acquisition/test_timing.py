"""Which correctors go with which reading."""

import numpy as np
import pytest

from liveorm.states import Drop, State
from tests.support.feed import PERIOD, UNIX, names

WAVEFORMS = {
    "bpms": {"waveform": "BW", "count": 4},
    "correctors": {"waveform": "CW", "count": 4},
}


@pytest.mark.parametrize("sources", [{}, WAVEFORMS], ids=["scalars", "waveforms"])
@pytest.mark.parametrize("frames", ["timestamp", "arrival"])
def test_every_reading_of_a_healthy_ring_is_used(make_feed, sources, frames):
    feed = make_feed(timing={"frames": frames}, **sources)
    feed.step(10)
    drops = feed.drops
    assert feed.run(30) == 30
    assert (feed.drops, feed.gaps) == (drops, 0)
    assert (feed.status.state, feed.status.message) == (State.RUNNING, "")
    assert feed.joined("time")[-1] == pytest.approx(UNIX + feed.now, abs=0.5)
    absolute = feed.joined("correctors") @ feed.response.T
    np.testing.assert_allclose(feed.joined("orbit"), absolute, atol=1e-4)


def test_a_change_within_settle_drops_the_frame_and_makes_a_gap(feed):
    feed.post_orbit()
    feed.wait(PERIOD - 0.01)
    feed.move()
    feed.wait(0.01)
    feed.step(10)
    assert (feed.drops["unsettled"], feed.gaps) == (1, 1)


def test_an_update_that_repeats_the_value_is_no_change(feed):
    feed.post_orbit()
    feed.wait(PERIOD - 0.01)
    feed.post_correctors()
    feed.wait(0.01)
    feed.step(10)
    assert "unsettled" not in feed.drops


def test_a_slow_feedback_and_a_long_settle_leave_the_frames_between(make_feed):
    feed = make_feed(timing={"settle": 0.25, "feedback_period": 0.5})
    feed.step(10, move=False)
    for _ in range(10):
        feed.step()
        feed.step(4, move=False)
    assert (feed.drops["unsettled"], feed.gaps) == (20, 0)
    assert feed.status.state is State.RUNNING


def test_a_feedback_that_is_off_is_no_fault(feed):
    assert feed.run(60, move=False) == 60
    assert feed.run(20) == 20
    assert (feed.status.state, feed.gaps) == (State.RUNNING, 0)


def test_a_corrector_update_that_comes_after_the_next_reading_is_waited_for(feed):
    drops = feed.drops
    feed.step(write=lambda: feed.move(late=0.25))
    feed.step(10)
    assert (feed.drops, feed.gaps) == (drops, 0)


def test_frames_wait_while_a_server_is_not_heard_from(feed):
    feed.silent_since = feed.now
    feed.step(3, write=lambda: feed.move(late=1.0))
    assert feed.run(8) == 0
    feed.silent_since = np.inf
    assert feed.run(20) > 15
    assert feed.gaps == 0


def test_an_update_that_comes_too_late_for_its_frames_makes_a_gap(feed):
    feed.step(20, move=False)
    feed.frames.clear()
    feed.post("C0", 1.0, stamp=UNIX + feed.now - 1)
    feed.setpoints[0] = 1.0
    feed.step(40, move=False)
    assert feed.drops["lost"] > 0
    assert feed.joined("correctors")[-1, 0] == 1.0


def spread_reading(feed, seconds):
    for pv, value in zip(names("B"), feed.orbit(), strict=True):
        feed.post(pv, float(value))
        feed.wait(seconds / 4)


def test_spread_timestamps_make_one_reading(feed):
    for _ in range(10):
        spread_reading(feed, 0.04)
        feed.move()
        feed.wait(0.06)
    assert feed.count >= 15
    assert np.isfinite(feed.joined("orbit")).all()


def test_a_change_in_the_middle_of_a_reading_drops_it(feed):
    feed.post("B0", float(feed.orbit()[0]))
    feed.wait(0.01)
    feed.move()
    feed.wait(0.025)
    for row in (1, 2, 3):
        feed.post(f"B{row}", float(feed.orbit()[row]))
    feed.wait(0.065)
    feed.step(10)
    assert feed.drops["unsettled"] == 1


def test_the_dither_is_told_at_the_last_value_of_a_reading(feed):
    feed.announced.clear()
    start = feed.now
    for row, value in enumerate(feed.orbit()):
        assert not feed.announced
        feed.post(f"B{row}", float(value))
        feed.wait(0.002)
    assert feed.announced == [pytest.approx(start + 0.001)]


def test_the_dither_is_told_of_every_reading_although_a_bpm_is_silent(feed):
    feed.announced.clear()
    feed.silent.add("B2")
    feed.step(20)
    assert len(feed.announced) == 20
    feed.post_orbit()
    feed.wait(0.002)
    assert len(feed.announced) == 21, "by now it is no longer waited for"


@pytest.mark.parametrize(("estimator", "gaps"), [({}, 0), ({"delay": 1}, 1)])
def test_a_rare_change_is_paired_across_a_loss_unless_there_are_dynamics(
    make_feed, estimator, gaps
):
    feed = make_feed(estimator=estimator)
    feed.step(10, move=False)
    feed.step(2, read=lambda: None)
    feed.step(10)
    assert (feed.drops["lost"], feed.gaps) == (2, gaps)


def test_no_pair_spans_a_long_loss(make_feed):
    feed = make_feed()
    feed.step(10, move=False)
    feed.step(15, read=lambda: None)
    feed.step(10)
    assert (feed.drops["lost"], feed.gaps) == (15, 1)


def test_a_lost_corrector_waveform_drops_the_frame_that_needed_it(make_feed):
    feed = make_feed(**WAVEFORMS)
    feed.step(20)
    feed.silent.add("CW")
    feed.step()
    feed.silent.clear()
    feed.step(10)
    assert (feed.drops["lost"], feed.gaps) == (1, 1)


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize("pv", ["BW", "CW"])
def test_a_waveform_sent_late_with_the_next_data_is_dropped(make_feed, pv, repeated):
    feed = make_feed(**WAVEFORMS)
    feed.step(5)
    stamp = UNIX + feed.now + (0.004 if pv == "CW" else 0)
    feed.silent.add(pv)
    feed.step()
    if pv == "CW":
        feed.post_orbit()
        feed.wait(0.004)
        feed.move()
    feed.silent.clear()
    values = feed.orbit() if pv == "BW" else feed.setpoints.copy()
    feed.post(pv, values, stamp=stamp)
    if repeated:
        feed.post(pv, values)
    feed.wait(PERIOD if pv == "BW" else PERIOD - 0.004)
    assert feed.run(10) >= 7
    assert feed.drops["lost"] >= 1


@pytest.mark.parametrize("left_out", [["C1"], [*names("B"), *names("C")]], ids=["one", "all"])
def test_updates_that_a_backlogged_server_leaves_out_cost_their_frames(feed, left_out):
    feed.step(write=lambda: feed.move(late=0.15))
    feed.silent.update(left_out)
    feed.step(write=lambda: (feed.setpoints.__iadd__(1), feed.post_correctors()))
    feed.silent.clear()
    assert feed.run(10) >= 7
    assert feed.drops["lost"] >= 1


def test_a_reading_that_comes_twice_is_used_once(feed):
    def twice():
        orbit = feed.orbit()
        for _ in range(2):
            for pv, value in zip(names("B"), orbit, strict=True):
                feed.post(pv, float(value))

    assert feed.run(10, read=twice) == 10
    assert feed.drops["repeated"] == 10


def test_an_old_orbit_under_new_timestamps_is_dropped_and_soon_stale(make_feed):
    feed = make_feed(**WAVEFORMS)
    feed.step(10)
    orbit = feed.orbit()
    feed.step(25, read=lambda: feed.post("BW", orbit))
    assert feed.drops["repeated"] > 20
    assert feed.inputs.stale(feed.now) == "BW repeats its value although correctors move"
    feed.step(5)
    assert not feed.inputs.stale(feed.now)


@pytest.mark.parametrize("lose_last", [False, True])
def test_a_torn_waveform_never_mixes_two_orbits(make_feed, lose_last):
    feed = make_feed(**WAVEFORMS)
    feed.step(10)
    shown = feed.inputs.orbit

    def torn():
        before = len(feed.announced)
        for row, value in enumerate(feed.orbit()[: 3 if lose_last else 4]):
            assert len(feed.announced) == before
            shown[row] = value
            feed.post("BW", shown.copy())
            feed.wait(0.0015)

    assert feed.run(10, read=torn) >= 10
    assert list(np.isnan(feed.joined("orbit")[-1])) == [False, False, False, lose_last]


def test_readings_that_were_held_up_are_dropped_by_arrival(make_feed):
    feed = make_feed(timing={"frames": "arrival"})
    feed.step(10)
    feed.step(read=lambda: feed.post_orbit(late=0.29))
    feed.step(10)
    assert feed.drops["torn"] == 4


@pytest.mark.parametrize("trigger_first", [False, True])
def test_a_trigger_picks_its_readings_from_faster_bpms(make_feed, trigger_first):
    feed = make_feed(timing={"trigger": "TICK"})
    feed.skew["C"] = 3600
    feed.post("TICK", 0.0)
    for count in range(1, 31):
        if trigger_first:
            feed.post("TICK", float(count))
        feed.post_orbit()
        feed.wait(0.001)
        if not trigger_first:
            feed.post("TICK", float(count))
        feed.wait(0.003)
        feed.move()
        feed.wait(0.046)
        feed.post_orbit()
        feed.wait(0.05)
    assert 25 <= feed.count <= 28
    assert feed.gaps == 0
    assert len(feed.announced) == 30
    feed.step(10)
    assert feed.inputs.stale(feed.now) == "TICK is not updating"


def test_overload_drops_whole_frames_and_makes_a_gap(feed):
    feed.step(3, read=lambda: None)
    feed.overloaded_at = feed.now
    feed.step(10)
    assert feed.drops["overload"] >= 3
    assert "lost" not in feed.drops
    assert feed.gaps == 1


def test_frames_lost_while_this_process_is_saturated_count_as_overload(feed):
    feed.saturated = True
    feed.step(3, read=lambda: None)
    feed.step(10)
    assert (feed.drops["overload"], feed.drops.get("lost")) == (3, None)


def test_the_service_can_break_the_stream_and_count_its_own_drops(feed):
    used = feed.status.frames
    feed.inputs.count_drop(Drop.OVERLOAD, 2)
    feed.inputs.break_stream()
    assert (feed.status.frames, feed.drops["overload"]) == (used - 2, 2)
    feed.step(5)
    assert feed.gaps == 1


def test_nothing_piles_up_while_the_bpms_are_dead(feed):
    feed.step(100, read=lambda: None)
    assert len(feed.inputs._correctors.history.pending) < 4 * 30
    assert feed.run(20) > 15
