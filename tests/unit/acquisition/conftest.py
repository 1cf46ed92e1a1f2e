import pytest

from tests.support.feed import Feed


@pytest.fixture
def make_feed():
    """Makes feeds, and holds each to the rule that no wrong frame ever comes out."""
    feeds = []

    def make(*args, **keys):
        feeds.append(Feed(*args, **keys))
        return feeds[-1]

    yield make
    for feed in feeds:
        feed.assert_right()


@pytest.fixture
def feed(make_feed):
    """A ring of scalar PVs that has been running for a second."""
    feed = make_feed()
    feed.step(10)
    return feed
