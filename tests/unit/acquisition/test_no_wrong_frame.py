"""Whatever befalls the inputs, no pair of frames disagrees with the ring, and frames resume."""

import math

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.feed import PERIOD, Feed, names


def ordinary(feed):
    feed.step(3)


def idle(feed):
    feed.step(3, move=False)


def write_at_any_time(feed):
    feed.post_orbit()
    feed.wait(phase := feed.rng.uniform(0.001, PERIOD))
    before = feed.setpoints.copy()
    feed.move()
    feed.wait(PERIOD - phase)
    if PERIOD - phase < feed.config.timing.settle - 0.001:  # the next reading shows half of it
        after, feed.setpoints = feed.setpoints, (before + feed.setpoints) / 2
        feed.step(move=False)
        feed.setpoints = after


def late_correctors(feed):
    if feed.config.timing.stamped:
        feed.step(write=lambda: feed.move(late=feed.rng.uniform(0, 0.25)))


def late_bpms(feed):
    feed.step(read=lambda: feed.post_orbit(late=feed.rng.uniform(0, 0.5)))
    feed.step(5)


def lose_a_reading(feed):
    feed.step(read=lambda: None)


def lose_one_bpm(feed):
    feed.silent.add(feed.rng.choice(names("B")))
    feed.step(2)
    feed.silent.clear()


def invalid_orbit(feed):
    noise, feed.noise = feed.noise, 1.0
    feed.step(read=lambda: feed.post_orbit(valid=False))
    feed.noise = noise


def reboot_supplies(feed):
    for pv in feed.config.correctors[0].pvs or ["CW"]:
        feed.post(pv, None, late=0.05)
    feed.setpoints[:] = 0
    feed.step(int(feed.rng.integers(1, 4)), move=False)
    feed.post_correctors(stamp=1e9)


def freeze_supplies_unseen(feed):
    """The magnets go on moving, and the news comes in one burst."""
    if feed.config.timing.stamped:
        feed.silent_since = feed.now
        feed.step(write=lambda: feed.move(late=0.8))
        feed.step(8)
        feed.silent_since = math.inf


def overload(feed):
    feed.silent.update({*names("B"), "BW", "CW"})
    feed.step(2)
    feed.silent.clear()
    feed.post_correctors()
    feed.overloaded_at = feed.now


def lose_beam(feed):
    noise, feed.noise = feed.noise, 1.0
    feed.post("G", 0.0, late=0.15)
    feed.step(2)
    feed.noise = noise
    feed.post("G", 1.0)


EVENTS = [
    ordinary,
    idle,
    write_at_any_time,
    late_correctors,
    late_bpms,
    lose_a_reading,
    lose_one_bpm,
    invalid_orbit,
    reboot_supplies,
    freeze_supplies_unseen,
    overload,
    lose_beam,
]


@settings(max_examples=100)
@given(
    events=st.lists(st.sampled_from(EVENTS), min_size=5, max_size=25),
    waveforms=st.booleans(),
    frames=st.sampled_from(["timestamp", "arrival"]),
    seed=st.integers(0, 1000),
)
def test_no_wrong_frame_comes_out(events, waveforms, frames, seed):
    feed = Feed(
        seed=seed,
        bpms={"waveform": "BW", "count": 4} if waveforms else None,
        correctors={"waveform": "CW", "count": 4} if waveforms else None,
        timing={"frames": frames, "gate": "G"},
    )
    feed.post("G", 1.0)
    feed.step(5)
    for event in events:
        event(feed)
    feed.step(15)
    assert feed.run(10) >= 8
    feed.assert_right()
