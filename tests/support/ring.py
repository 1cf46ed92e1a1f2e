"""A ring of real EPICS records: supplies and BPMs in two C IOCs, and a feedback beside them.

By hand: `python -m tests.support.ring FOLDER`. See `machine` for the records.
"""

import argparse
import signal
import sys
import time
from pathlib import Path

import numpy as np

from tests.support import c_ioc, feedback, network
from tests.support.client import Client
from tests.support.machine import ACCESS, FEEDBACK_MODES, PREFIX, Machine
from tests.support.processes import Processes
from tests.support.waiting import wait_until


def start_c_ioc(processes, records, port, access=None, name="c_ioc"):
    """A C IOC with these records, once it serves."""
    files = []
    for suffix, text in ((".db", records), (".acf", access)):
        if text:
            files.append(processes.folder / f"{name}-{port}{suffix}")
            files[-1].write_text(text)
    env = network.environment(port)
    process = processes.start_module("tests.support.c_ioc", *files, name=name, env=env)
    process.wait_for_output(c_ioc.READY)
    return process


class Ring:
    """Starts the three processes. As a context, it closes its client; `processes` ends them.

    `pvs` is a client for the ring's records, named without the prefix. `supplies`, `beam` and
    `feedback` are the processes, to be killed, frozen and thawed.
    """

    def __init__(self, processes, machine=None, ports=None):
        self.machine = machine = machine or Machine()
        self._processes = processes
        self.ports = ports or (network.new_port(), network.new_port())
        self.beam_port, self.supply_port = self.ports
        self.pvs = Client(*self.ports, prefix=PREFIX)
        self.start_supplies(machine.working_point)
        self.start_beam()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.pvs.close()

    def start_supplies(self, setpoints=None, trims=None):
        """Boot the supply IOC, by default at the values that the feedback alone has left."""
        self.pvs.disconnect()
        records = self.machine.supply_records(
            self.pvs.get("FB:ACCOUNT") if setpoints is None else setpoints,
            self.machine.resting_trims if trims is None else trims,
        )
        self.supplies = start_c_ioc(self._processes, records, self.supply_port, ACCESS, "supplies")

    def start_beam(self):
        """Boot the BPM IOC, and the feedback, which ends with it and starts a new account."""
        self.pvs.disconnect()
        start, description = self._processes.start_module, self.machine.to_json()
        database = self._processes.folder / f"beam-{self.beam_port}.db"
        database.write_text(self.machine.beam_records())
        env = network.environment(self.beam_port)
        self.beam = start("tests.support.beam", description, database, *self.ports, env=env)
        self.feedback = start("tests.support.feedback", description, *self.ports)
        self.beam.wait_for_output(c_ioc.READY)
        self.feedback.wait_for_output(feedback.READY)
        self.wait_cycles(1)

    def setpoints(self):
        return self.pvs.get_many(self.machine.correctors("SP"))

    def trims(self):
        return self.pvs.get_many(self.machine.correctors("TRIM"))

    def puts(self, part):
        """How often each `SP` or `TRIM` record has been written, changed or not."""
        return self.pvs.get_many(self.machine.correctors(f"{part}:PUTS"))

    def leftover(self):
        """For each corrector, setpoint plus trim, less what the feedback alone would have left."""

        def between_turns():
            turn, account = (each.value for each in self.pvs.read_many(["FB:TURNS", "FB:ACCOUNT"]))
            extra = self.setpoints() - account + self.trims() - self.machine.resting_trims
            return turn % 2 == 0 and self.pvs.get("FB:TURNS") == turn and [extra]

        return wait_until(between_turns, "the feedback to finish a turn")[0]

    def wait_cycles(self, count):
        """Let the ring make so many more orbit readings."""
        last = self.pvs.get("CYCLE") + count
        patience = 45 + 3 * count * self.machine.period
        wait_until(lambda: self.pvs.get("CYCLE") >= last, f"{count} orbit readings", patience)


def main():
    parser = argparse.ArgumentParser(description="Run the test ring on loopback until Ctrl-C.")
    parser.add_argument("folder", type=Path, help="for PV lists, matrices and logs")
    parser.add_argument("--feedback", choices=FEEDBACK_MODES, default="accumulating")
    parser.add_argument("--port", type=int, help="of the BPM IOC; the supplies take the next")
    options = parser.parse_args()

    machine, folder = Machine(feedback=options.feedback), options.folder.resolve()
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    np.save(folder / "model.npy", machine.model)
    np.save(folder / "truth.npy", machine.response)
    lists = {"correctors": "SP", "trims": "TRIM", "readbacks": "RB"}
    lists = {"bpms": machine.bpms} | {key: machine.correctors(part) for key, part in lists.items()}
    for key, names in lists.items():
        (folder / f"{key}.txt").write_text("".join(f"{PREFIX}{name}\n" for name in names))

    ports = options.port and (options.port, options.port + 1)
    with Processes(folder / "logs") as processes, Ring(processes, machine, ports) as ring:
        own_port = ring.supply_port + 1
        variables = network.environment(own_port, [*ring.ports, own_port])
        exports = "".join(f'export {name}="{value}"\n' for name, value in variables.items())
        (folder / "env.sh").write_text(exports)
        print(
            f"{machine.n} BPMs in mm every {machine.period} s, {machine.m} correctors in mrad, "
            f"feedback {machine.feedback}.\nPermit {PREFIX}PERMIT, beam current {PREFIX}CURRENT.\n"
            f"PV lists, model.npy and truth.npy are in {folder}.\n"
            f"To reach the ring: . {folder / 'env.sh'}",
            flush=True,
        )
        for ending in (signal.SIGINT, signal.SIGTERM):
            signal.signal(ending, lambda *_: sys.exit())
        while True:
            time.sleep(1)


if __name__ == "__main__":
    main()
