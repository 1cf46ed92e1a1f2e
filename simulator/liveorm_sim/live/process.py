"""The simulator IOC as a process of its own."""

import asyncio
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from liveorm.signals import stop_signal, stopped
from liveorm_sim.live.ioc import RingIoc
from liveorm_sim.live.wiring import Wiring
from liveorm_sim.ring import Ring

RELAXATION = 5000.0
"""Readings in which a disturbance fades, which keeps a ring that runs for weeks in its limits."""
SPIKE_SIZE = 1.0


def serve(ring: Ring, wiring: Wiring, duration: float | None, say: Callable[[str], None]) -> None:
    """Serve the ring until a signal comes or `duration` seconds have passed."""

    async def main() -> None:
        stop = stop_signal()
        ioc = RingIoc(ring, wiring)
        await ioc.start()
        n, m = ring.model.shape
        say(f"Serving {n} BPMs and {m} correctors as {wiring.prefix} at {1 / wiring.period:g} Hz")
        async with asyncio.TaskGroup() as tasks:
            running = tasks.create_task(ioc.run())
            await stopped(stop, duration)
            running.cancel()

    # BLAS threads would spin between readings, on the cores that the IOC needs.
    with threadpool_limits(1):
        asyncio.run(main())
