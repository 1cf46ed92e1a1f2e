"""The IOC measures virtac's vertical matrix, given nothing but deploy/examples/virtac.toml.

virtac is Diamond's virtual accelerator. It needs an environment of its own: `make virtac`.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from pathlib import Path

import numpy as np

from liveorm.config import load_config
from tests.support import network
from tests.support.client import Client
from tests.support.ioc import Ioc
from tests.support.processes import ROOT, Processes
from tests.support.waiting import wait_until

EXAMPLES = ROOT / "deploy" / "examples"
TARGET = 0.01


def start_virtac(processes, environment, port):
    """On a terminal, since with any other input it takes puts and never recalculates."""
    master, terminal = os.openpty()

    def discard_output():
        with contextlib.suppress(OSError):
            while os.read(master, 4096):
                pass

    threading.Thread(target=discard_output, daemon=True).start()
    # It serves PV Access as well, which must stay on loopback too.
    variables = network.environment(port) | {
        "EPICS_PVA_AUTO_ADDR_LIST": "NO",
        "EPICS_PVA_ADDR_LIST": "127.0.0.1",
        "EPICS_PVAS_INTF_ADDR_LIST": "127.0.0.1",
        "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_PVAS_BEACON_ADDR_LIST": "127.0.0.1",
    }
    command = [environment / "bin" / "virtac", "I04", "-d"]
    processes.start(
        "virtac", command, env=variables, stdin=terminal, prepare=lambda: os.dup2(terminal, 1)
    )


def measure(folder, environment, minutes):
    """Rows of figure, value, target, and whether that is met."""
    for path in EXAMPLES.glob("virtac*"):
        shutil.copy(path, folder)
    example = folder / "virtac.toml"
    config = load_config(example)
    bpms, correctors = config.bpm_devices.pvs, config.corrector_devices.pvs
    model = [environment / "bin" / "python", "-P", Path(__file__).with_name("virtac_model.py")]
    subprocess.run([*model, folder / "at.npy", *bpms, "--", *correctors], check=True)
    truth = np.load(folder / "at.npy")

    port = network.new_port()
    with (
        Processes(folder) as processes,
        Client(port) as virtac,
        Ioc(processes, folder, tomllib.loads(example.read_text()), [port]) as ioc,
    ):
        start_virtac(processes, environment, port)
        (before,) = wait_until(lambda: [virtac.get_many(correctors)], "virtac", timeout=120)
        ioc.config_file = example
        ioc.start().put("RECORD", 1)
        ioc.put("DITHER:ENABLE", 1)
        started = time.monotonic()
        # The IOC's own word ends the measurement. The truth serves only to score it.
        while ioc.get("TRUST") != "Good" or ioc.get("SIGMA_REL") > 100 * TARGET / 2:
            ioc.wait_for_more("HEARTBEAT", 15)
            shown = ("SAMPLES", "DROPS", "SIGMA_REL", "TRUST", "DITHER:STATE", "DITHER:REASON")
            print(*(f"{name}={ioc.get(name)}" for name in shown), file=sys.stderr, flush=True)
            if time.monotonic() - started > 60 * minutes or ioc.get("DITHER:ENABLE") == "Off":
                break
        elapsed = time.monotonic() - started
        estimate, samples, trust = ioc.matrix(), ioc.get("SAMPLES"), ioc.get("TRUST")
        ioc.process.stop()
        left = np.abs(virtac.get_many(correctors) - before).max()

    error = np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    worst = (np.linalg.norm(estimate - truth, axis=0) / np.linalg.norm(truth, axis=0)).max()
    return [
        (
            "BPMs × correctors",
            "{} × {}".format(*truth.shape),
            "≥ 20 correctors",
            len(correctors) >= 20,
        ),
        ("Dithered for", f"{elapsed / 60:.1f} min, {samples:.0f} samples", "", True),
        (
            "rms error, relative to the rms of the matrix",
            f"{100 * error:.2g} %",
            "≤ 1 %",
            error <= TARGET,
        ),
        ("The same for the worst column", f"{100 * worst:.2g} %", "≤ 1 %", worst <= TARGET),
        ("`TRUST`", trust, "Good", trust == "Good"),
        ("Left on a corrector after SIGTERM", f"{left:g} A", "0", left == 0),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-virtac")
    parser.add_argument("--minutes", type=float, default=30, help="the most to dither for")
    parser.add_argument("--folder", type=Path, help="keep the logs and a recording here")
    options = parser.parse_args()
    network.pin_this_process()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.folder or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        rows = measure(folder, options.environment.absolute(), options.minutes)
    print("| Figure | Measured | Target |\n|---|---|---|")
    for figure, value, target, met in rows:
        print(f"| {figure} | {value} | {target}{'' if met else ' (missed)'} |")
    sys.exit(not all(row[-1] for row in rows))


if __name__ == "__main__":
    main()
