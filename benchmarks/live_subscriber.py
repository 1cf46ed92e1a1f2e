"""A bare aioca subscriber, which only counts: the baseline, and a stand-in for a viewer.

It prints how many events its first PV, and all its PVs, have had.
"""

import asyncio
import sys

import aioca


async def main(pvs):
    counts = [0] * len(pvs)

    def count(value, index):
        counts[index] += 1

    aioca.camonitor(pvs, count, format=aioca.FORMAT_TIME, all_updates=True, notify_disconnect=True)
    while True:
        await asyncio.sleep(0.5)
        print("events", counts[0], sum(counts), flush=True)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1:]))
