"""Twenty minutes of dither on the C-IOC test ring, with one fault after another.

Each wiring has a ring and an IOC of its own, and that IOC runs throughout. After each fault the
dither is switched off, and every corrector is compared with the feedback's own account.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil

from benchmarks.soak_faults import FAULTS, permit_lost, unused_pv
from tests.support import network
from tests.support.client import Client
from tests.support.ioc import MAX_DITHER
from tests.support.machine import PREFIX, Machine
from tests.support.processes import Processes
from tests.support.rig import ROUNDING, relative_error, rig, start_dither, unreported

WIRINGS = ("offset", "accumulating", "overwriting")
PERIOD = 0.1
FLAT_MEGABYTES = 2.0

CONFIG = {
    "bpms": {"max_orbit": 1.2, "mask": {"waveform": "RING:BPM:ENABLED"}},
    "timing": {"stale_after": 1.0},
    "dither": {
        "permits": ["RING:PERMIT", {"pv": "RING:INJECTING", "value": 0.0, "transient": True}],
        "put_timeout": 1.0,
        "amplitude": MAX_DITHER,
    },
    "publish": {"interval": 1.0},
    "storage": {
        "save_interval": 5.0,
        "snapshot_interval": 30.0,
        "snapshots_kept": 3,
        "record": True,
        "recording_megabytes": 2.0,
    },
}


@dataclass
class Result:
    """Of one wiring. The lists have an entry for each fault, and `delays` for each lost permit."""

    megabytes: list[float] = field(default_factory=list)
    handles: list[int] = field(default_factory=list)
    alarms: list[bool] = field(default_factory=list)
    left: list[bool] = field(default_factory=list)
    unreported: list[float] = field(default_factory=list)
    peaks: list[float] = field(default_factory=list)
    delays: list[float] = field(default_factory=list)
    steps: float = 0
    error: float = 0
    trust: str = ""
    at_exit: float = 0

    @property
    def growth(self):
        """Megabytes from the second quarter of the run, by when all has been used, to the last."""
        quarters = np.array_split(self.megabytes, 4)
        return np.median(quarters[3]) - np.median(quarters[1])


def take_stock(ring, ioc, result):
    """Switch dither off, see what is left, and deal with an alarm as an operator would."""
    ioc.put("DITHER:ENABLE", 0)
    ioc.wait_for("STATE", "Running")
    ioc.wait_for("DITHER:OFFSETS", lambda offsets: not offsets.any())
    ioc.wait_for_more("HEARTBEAT", 2)
    leftover, said = ring.leftover(), ioc.get("DITHER:LEFTOVER:LIST")
    result.unreported.append(np.abs(unreported(ring, ioc)).max())
    result.left.append(np.abs(leftover).max() > ROUNDING)
    result.alarms.append(bool(said))
    if result.left[-1]:
        ring.pvs.put("FB:MODE", "off")
        ring.wait_cycles(3)
        setpoints = ring.setpoints() + ring.trims() - ring.leftover() - ring.machine.resting_trims
        ring.pvs.put_many(ring.machine.correctors("TRIM"), ring.machine.resting_trims)
        ring.pvs.put_many(ring.machine.correctors("SP"), setpoints)
        ring.pvs.put("FB:MODE", ring.machine.feedback)
        ring.wait_cycles(10)
    ioc.put("DITHER:LEFTOVER:ACK", 1)
    return f"left {np.abs(leftover).max():.2g}, unreported {result.unreported[-1]:.2g} {said!r}"


def soak(wiring, minutes, folder):
    network.pin_this_process()
    folder.mkdir()
    feedback = "accumulating" if wiring == "offset" else wiring
    machine = Machine(n=16, m=9, period=PERIOD, feedback=feedback)
    rng, result = np.random.default_rng(1), Result()
    with (
        Processes(folder) as processes,
        rig(processes, folder, wiring, machine, **CONFIG) as (ring, ioc),
    ):
        process = psutil.Process(ioc.start().process.pid)
        end = time.monotonic() + 60 * minutes
        while time.monotonic() < end:
            fault = FAULTS[len(result.left) % len(FAULTS)]
            shaped = fault is permit_lost or rng.random() < 0.5
            ioc.put("DITHER:PATTERN", "Shaped" if shaped else "Round robin")
            with Client(*ring.ports, prefix=PREFIX) as watcher:
                unused = watcher.monitor(unused_pv(ring, ioc))
                ioc.put("DITHER:ENABLE", 1)
                ring.wait_cycles(int(rng.integers(40, 100)))
                start_dither(ring, ioc)  # anew, should a busy machine have tripped it
                time.sleep(rng.uniform(0, PERIOD))
                if (delay := fault(ring, ioc, processes)) is not None:
                    result.delays.append(delay)
            result.peaks.append(np.abs(np.array(unused.values) - unused.values[0]).max())
            stock = take_stock(ring, ioc, result)
            result.megabytes.append(ioc.process.memory / 1e6)
            result.handles.append(process.num_fds() + process.num_threads())
            print(f"{wiring}, {fault.__name__}: {stock}", file=sys.stderr, flush=True)

        result.steps, result.trust = ioc.get("DITHER:STEPS"), ioc.get("TRUST")
        result.error = relative_error(ioc.matrix(), machine.response)
        start_dither(ring, ioc)
        assert ioc.process.stop() == 0
        result.at_exit = np.abs(ring.leftover()).max()
    return result


def rounded(amount):
    return f"{amount:.2g}" if amount > ROUNDING else "0"


# Each with how to show it, its target, and whether a result meets that.
FIGURES = [
    ("Faults injected", lambda r: len(r.left), "", None),
    ("Dither steps", lambda r: f"{r.steps:.0f}", "", None),
    ("Faults that ended in a leftover alarm", lambda r: sum(r.alarms), "", None),
    (
        "Faults after which something was left",
        lambda r: sum(r.left),
        "0",
        lambda r: not any(r.left),
    ),
    (
        "Left and not reported, mrad",
        lambda r: rounded(max(r.unreported)),
        "0",
        lambda r: max(r.unreported) < ROUNDING,
    ),
    ("Left after SIGTERM, mrad", lambda r: rounded(r.at_exit), "0", lambda r: r.at_exit < ROUNDING),
    (
        "Largest offset on the unused corrector, mrad",
        lambda r: f"{max(r.peaks):.6g}",
        f"≤ {MAX_DITHER}",
        lambda r: max(r.peaks) < MAX_DITHER + ROUNDING,
    ),
    (
        "Permit lost to dither off, worst, periods",
        lambda r: f"{max(r.delays) / PERIOD:.2f}",
        "≤ 2",
        lambda r: max(r.delays) <= 2 * PERIOD,
    ),
    ("Resident memory at the end, MB", lambda r: f"{r.megabytes[-1]:.1f}", "", None),
    (
        "Its growth from the second quarter to the last, MB",
        lambda r: f"{r.growth:+.2f}",
        f"≤ {FLAT_MEGABYTES:g}",
        lambda r: r.growth <= FLAT_MEGABYTES,
    ),
    (
        "Files and threads, midway and at the end",
        lambda r: f"{r.handles[len(r.handles) // 2]}, {r.handles[-1]}",
        "",
        None,
    ),
    ("Error of `BHAT`, and `TRUST`", lambda r: f"{100 * r.error:.2g} %, {r.trust}", "", None),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--wiring", choices=WIRINGS, action="append", help="default: all at once")
    parser.add_argument("--folder", type=Path, help="keep the logs and the state here")
    options = parser.parse_args()
    wirings = options.wiring or WIRINGS
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(len(wirings), multiprocessing.get_context("spawn")) as pool,
    ):
        folder = (options.folder or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        runs = [pool.submit(soak, each, options.minutes, folder / each) for each in wirings]
        results = [run.result() for run in runs]

    print("| Figure |", " | ".join(wirings), "| Target |\n" + "|---" * (len(wirings) + 2) + "|")
    all_met = True
    for figure, show, target, meets in FIGURES:
        met = meets is None or all(map(meets, results))
        values = " | ".join(str(show(result)) for result in results)
        print(f"| {figure} | {values} | {target}{'' if met else ' (missed)'} |")
        all_met &= met
    sys.exit(not all_met)


if __name__ == "__main__":
    main()
