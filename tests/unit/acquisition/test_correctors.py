"""Trims, dither and readbacks."""

from functools import partial

import numpy as np

from liveorm.states import State
from tests.support.feed import names


def test_trims_add_to_setpoints_and_dither_has_their_timing(make_feed):
    feed = make_feed(
        correctors={"offset_pvs": names("T"), "max_dither": 1.0}, dither={"wiring": "offset"}
    )
    feed.step(10)
    assert feed.frames[-1].dither is None
    feed.frames.clear()

    def write():
        feed.trims[0] = offset = feed.rng.normal()
        late = feed.rng.choice([0, 0.15])
        feed.post("T0", offset, late=late, then=partial(feed.offsets.__setitem__, 0, offset))

    feed.step(5, write=write)
    feed.frames.clear()
    assert feed.run(30, write=write) > 25
    np.testing.assert_allclose(feed.joined("correctors") - feed.setpoints, feed.joined("dither"))


def readback_feed(make_feed, **keys):
    feed = make_feed(correctors={"readback_pvs": names("R"), **keys})
    feed.error = np.zeros(4)

    def write():
        feed.move()
        for pv, value in zip(names("R"), feed.setpoints + feed.error, strict=True):
            feed.post(pv, float(value))

    feed.write = write
    feed.step(10, write=write)
    return feed


def test_readbacks_with_a_tolerance_verify(make_feed):
    feed = readback_feed(make_feed, readback_tolerance=0.01)
    feed.error[:] = 0.005
    assert feed.run(10, write=feed.write) == 10
    feed.error[2] = 0.02
    assert feed.run(40, write=feed.write) <= 3
    assert feed.status.state is State.DROPPING
    assert "R2 is further than readback_tolerance" in feed.status.message


def test_readbacks_without_a_tolerance_stand_in_for_the_settings(make_feed):
    feed = readback_feed(make_feed)

    def write():  # the supplies deliver half of what they are asked for
        feed.setpoints += feed.rng.normal(size=4)
        for column, value in enumerate(feed.setpoints):
            feed.post(f"C{column}", float(2 * value))
            feed.post(f"R{column}", float(value))

    assert feed.run(20, write=write) == 20


def test_a_readback_that_has_not_followed_drops_the_frame(make_feed):
    feed = readback_feed(make_feed)
    feed.silent.add("R1")
    feed.step(3, write=feed.write)
    feed.silent.clear()
    feed.step(10, write=feed.write)
    assert (feed.drops["readback"], feed.gaps) == (3, 1)


def test_a_noisy_readback_unsettles_nothing(make_feed):
    feed = readback_feed(make_feed, readback_tolerance=0.01)

    def read():
        feed.post("R0", float(feed.setpoints[0] + feed.rng.normal(0, 1e-3)))
        feed.post_orbit()

    assert feed.run(20, read=read, write=feed.write) == 20


def test_an_invalid_readback_matters_only_once_its_corrector_moves(make_feed):
    feed = readback_feed(make_feed, readback_tolerance=0.01)
    feed.post("R1", 0.0, valid=False)
    feed.silent.add("R1")
    assert feed.run(20, move=False) > 10
    assert feed.run(40, write=feed.write) <= 3
    assert "R1 is INVALID" in feed.status.message
