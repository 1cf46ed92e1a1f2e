"""A server that publishes a counting matrix: `python -m tests.support.publisher SIDE PERIOD`."""

import asyncio
import sys

import numpy as np

from liveorm.epics.server import PVServer
from liveorm.pvs.spec import PV

READY = "publishing"
SECONDS = 120


async def publish(side, period):
    pvs = [PV("MATRIX", "float", "", size=side * side), PV("COUNT", "int", "")]
    server = PVServer("P:", pvs)
    await server.start()
    print(READY)
    for count in range(int(SECONDS / period)):
        await server.publish("MATRIX", np.full((side, side), count))
        await server.publish("COUNT", count)
        await asyncio.sleep(period)
    await server.stop()


if __name__ == "__main__":
    asyncio.run(publish(int(sys.argv[1]), float(sys.argv[2])))
