"""The IOC as a process, fed over Channel Access by a C IOC: `python -m benchmarks.live`."""

import argparse
import time

import numpy as np

from benchmarks.live_rig import COPYING, events, print_row, rig
from benchmarks.live_source import Load

VIEWED = ["BHAT", "BHAT:SIGMA", "BHAT:DIFF", "SAMPLES", "DISCREPANCY", "TRUST", "MESSAGE"]


def waveforms(options):
    load = Load(500, 500, 1000, waveforms=True)
    for suffix, how in ((COPYING, "queued as copies"), ("", "as base sends them by default")):
        with rig(load, suffix) as bench:
            run = bench.run(options.seconds, bench.subscriber(bench.inputs))
        print_row(
            f"{load}, {how}",
            f"{100 * run.used / run.received:.2f} % used, on {run.cpu:.2f} of a core; "
            f"dropped: {run.dropped}",
            f"{run.received} of {run.sent} received, on {run.bare_cpu:.2f} of a core; "
            f"the source missed {max(1 - run.sent / load.rate / run.seconds, 0):.1%} of its turns",
            "≥ 99.9 %, under one core",
        )


def scalars(options):
    load = Load(600, 600, 10)
    with rig(load) as bench:
        run = bench.run(options.seconds, bench.subscriber(bench.inputs))
    print_row(
        "1,200 scalars at 10 Hz",
        f"{run.cpu:.2f} of a core, {run.cpu / run.bare_cpu:.2f} times; "
        f"{run.sent - run.used} of {run.sent} frames lost",
        f"Bare aioca subscriber: {run.bare_cpu:.2f} of a core",
        "≤ 1.5 times, none lost",
    )


def dither(options):
    load = Load(252, 288, 10, trims=True)
    with rig(load) as bench:
        ioc, source = bench.ioc, bench.source
        bench.send(options.seconds + 120)
        ioc.wait_for("STATE", "Running")
        ioc.put("DITHER:ENABLE", 1)
        ioc.wait_for_more("DITHER:STEPS", 10)
        readings = source.monitor("BPM0")
        counters = ["DITHER:STEPS", "DITHER:LATE"]
        before, whole, first = ioc.get_many(counters), source.get("WHOLE"), len(readings.samples)
        time.sleep(options.seconds)
        whole, count = source.get("WHOLE") - whole, len(readings.samples) - first
        steps, late = ioc.get_many(counters) - before
        cpu, state = ioc.get("IOC_CPU_LOAD"), ioc.get("DITHER:STATE")
    print_row(
        f"{load}, shaped dither",
        f"{late:.0f} of {steps:.0f} steps late, on {cpu / 100:.2f} of a core; {state}",
        f"At the ring, all trims had moved before {whole:.0f} of {count} readings",
        "None late",
    )


def waits(client, pv, seconds):
    """For each millisecond, how long a request that came then would have had to wait.

    One long stall holds up a single request of this loop, but counts for all of its length.
    """
    end, samples = time.monotonic() + seconds, []
    while (start := time.monotonic()) < end:
        client.get(pv)
        took = 1e3 * (time.monotonic() - start)
        samples.extend(took - np.arange(int(took) + 1))
        time.sleep(0.001)
    return f"99th percentile {np.quantile(samples, 0.99):.1f} ms, longest {max(samples):.0f} ms"


def start_publishing(bench, seconds):
    """Send readings until BHAT has left the reference, and then for so many seconds more."""
    bench.send(seconds + 300)
    bench.ioc.wait_for("DISCREPANCY", lambda discrepancy: discrepancy > 0, timeout=200)


def stall(options):
    load = Load(500, 500, 100, waveforms=True)
    with rig(load) as bench:
        viewer = bench.subscriber(["ORM:" + name for name in VIEWED])
        start_publishing(bench, 2 * options.seconds)
        before = events(viewer)[0]
        own = waits(bench.ioc, "NBPM", options.seconds)
        published = events(viewer)[0] - before
        baseline = waits(bench.source, "GOAL", options.seconds / 3)
    print_row(
        f"Wait for a get, while 500 × 500 is solved and published {published} times",
        own,
        f"The C IOC: {baseline}",
        "99th percentile ≤ 10 ms",
    )


def memory(options):
    load = Load(500, 500, 100, waveforms=True)
    with rig(load) as bench:
        start_publishing(bench, 60 * options.minutes)
        alone = bench.ioc.process.memory / 1e6
        viewers = [bench.subscriber(["ORM:" + name for name in VIEWED]) for _ in range(5)]
        sizes = []
        for _ in range(round(60 * options.minutes)):
            time.sleep(1)
            sizes.append(bench.ioc.process.memory / 1e6)
        matrices = min(events(viewer)[0] for viewer in viewers)
    first, *_, last = map(np.median, np.array_split(sizes, 5))
    print_row(
        f"Resident memory at 500 × 500 over {options.minutes:g} min, five viewers that each got "
        f"{matrices} matrices",
        f"Peak {max(sizes):.0f} MB; {first:.0f} MB in the first fifth, {last:.0f} MB in the last",
        f"Without viewers: {alone:.0f} MB",
        "≤ 400 MB, and flat",
    )


ROWS = {row.__name__: row for row in (waveforms, scalars, dither, stall, memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS), help="rows to run")
    parser.add_argument("--seconds", type=float, default=30, help="of each row but memory")
    parser.add_argument("--minutes", type=float, default=10, help="of the memory row")
    options = parser.parse_args()
    print_row("Work", "Result", "Baseline", "Target")
    print_row(*["---"] * 4)
    for name in options.only:
        ROWS[name](options)


if __name__ == "__main__":
    main()
