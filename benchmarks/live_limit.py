"""Where one IOC stops keeping up, and what it does then: `python -m benchmarks.live_limit`.

Frames that mixed two readings would bend the estimate, so each row also gives the rms of its true
error in units of its error bars.
"""

import argparse

from benchmarks.live_rig import COPYING, print_row, rig
from benchmarks.live_source import Load
from liveorm.arrays import rms

SERIES = {
    "scalars": [Load(600, 600, rate) for rate in (20, 40, 80, 160)],
    "waveforms": [Load(500, 500, rate, waveforms=True) for rate in (2000, 4000, 8000)],
    "large": [Load(1500, 1500, rate, waveforms=True) for rate in (500, 1000, 2000, 4000)],
}


def measure(load, seconds):
    """Print a row. Returns whether the IOC said that it was overloaded."""
    with rig(load, COPYING if load.waveforms else "") as bench:
        run = bench.run(seconds)
        error = (bench.ioc.matrix() - load.machine.response) / bench.ioc.matrix("BHAT:SIGMA")
    print_row(
        load,
        f"{run.sent / run.seconds:.0f} Hz",
        f"{100 * run.used / run.sent:.1f} %",
        f"{run.cpu:.2f}",
        "Yes" if run.overloaded else "No",
        run.dropped,
        f"{rms(error):.2f}",
    )
    return run.overloaded


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SERIES, default=list(SERIES))
    parser.add_argument("--seconds", type=float, default=10, help="of each row")
    options = parser.parse_args()
    print_row("Load", "Sent at", "Used", "Cores", "`OVERLOAD`", "Dropped", "Error / σ")
    print_row(*["---"] * 7)
    for name in options.only:
        for load in SERIES[name]:
            if measure(load, options.seconds):
                break


if __name__ == "__main__":
    main()
