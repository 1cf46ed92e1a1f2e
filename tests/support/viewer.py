"""A libca viewer, which prints how each event begins: `python -m tests.support.viewer PV...`"""

import asyncio
import sys

import aioca
import numpy as np

SECONDS = 3600


async def watch(names):
    aioca.camonitor(names, lambda value, index: print(names[index], np.ravel(value)[0]))
    await asyncio.sleep(SECONDS)


if __name__ == "__main__":
    asyncio.run(watch(sys.argv[1:]))
