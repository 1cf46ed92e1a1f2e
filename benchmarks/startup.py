"""How long the commands take to print their help: `python -m benchmarks.startup`."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

RUNS = 11


def seconds(*command):
    """The median, by the clock on the wall."""
    times = []
    for _ in range(RUNS):
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main():
    bare = seconds(sys.executable, "-c", "pass")
    print("| Command | Seconds | Python alone | Target |\n|---|---|---|---|")
    for name, target in (("liveorm", "≤ 0.5"), ("liveorm-sim", "")):
        own = seconds(Path(sys.executable).with_name(name), "--help")
        print(f"| `{name} --help` | {own:.2f} | {bare:.2f} | {target} |")


if __name__ == "__main__":
    main()
