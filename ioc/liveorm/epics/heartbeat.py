"""Whether an IOC's event loop is alive, as seen from outside."""

import asyncio
import os

import aioca

from liveorm.epics.addresses import EVERYWHERE, Addresses
from liveorm.epics.loopback import LOOPBACK
from liveorm.epics.monitor import quieten_libca

_POLL = 0.25


def search_this_host() -> None:
    """Also search where an IOC with this environment would listen. Call it before any search.

    A service's search list names the ring's IOCs, and seldom the service itself.
    """
    own = Addresses.from_environment(os.environ)
    hosts = [LOOPBACK if host == EVERYWHERE else host for host in own.interfaces]
    listed = os.environ.get("EPICS_CA_ADDR_LIST", "").split()
    addresses = dict.fromkeys([*(f"{host}:{own.port}" for host in hosts), *listed])
    os.environ["EPICS_CA_ADDR_LIST"] = " ".join(addresses)


async def heartbeats(pv: str, timeout: float) -> list[int]:
    """The first two different values of a counter, or those that came within `timeout` seconds."""
    quieten_libca()
    seen: list[int] = []
    try:
        async with asyncio.timeout(timeout):
            while len(seen) < 2:
                value = await aioca.caget(pv, datatype=int, count=1, timeout=None, throw=False)
                if value.ok and int(value) not in seen:
                    seen.append(int(value))
                else:
                    await asyncio.sleep(_POLL)
    except TimeoutError:
        pass
    finally:
        aioca.purge_channel_caches()
    return seen
