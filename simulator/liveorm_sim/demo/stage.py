"""The demo's two processes: started on loopback, and never left behind."""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from liveorm.epics.loopback import LOOPBACK, environment, free_port
from liveorm.errors import InputError
from liveorm_sim.live.wiring import CONFIG_FILE

_GRACE = 15.0  # seconds in which the IOC may take its dither off and save
_PR_SET_PDEATHSIG = 1


class Stage:
    """A folder, two ports and the processes on them. `staged` makes one."""

    def __init__(self, folder: Path, ports: tuple[int, int], repeater: int) -> None:
        self.config = folder / CONFIG_FILE
        self.ports = ports
        """The ring's and the IOC's."""
        self._folder, self._repeater = folder, repeater
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def environment(self, server_port: int) -> dict[str, str]:
        """The EPICS variables for a process that takes part."""
        beacons = dict.fromkeys(
            ("EPICS_CA_REPEATER_PORT", "EPICS_CAS_BEACON_PORT"), str(self._repeater)
        )
        return environment(server_port, self.ports) | beacons

    def start_ring(self, ring_options: Sequence[str]) -> None:
        """Start the simulator, which writes `config`."""
        arguments = ["run", *ring_options, "--write-config", str(self._folder)]
        self._spawn("simulator", "liveorm_sim.cli", arguments, self.ports[0])

    def start_ioc(self) -> None:
        """Start liveorm on `config`."""
        self._spawn("IOC", "liveorm.cli", ["run", str(self.config)], self.ports[1])

    def ioc_listens(self) -> bool:
        """Whether the IOC has got as far as opening its port."""
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, self.ports[1])) == 0

    def check(self) -> None:
        """Raise `InputError`, with its last words, if a process has ended."""
        for name, child in self._children.items():
            if (code := child.poll()) is not None:
                lines = self._log(name).read_text(errors="replace").strip().splitlines()
                raise InputError("\n  ".join([f"the {name} ended with code {code}", *lines[-12:]]))

    def stop(self) -> None:
        """End the IOC first, so that it can still reach the ring to take its dither off."""
        for child in reversed(self._children.values()):
            child.terminate()
            try:
                child.wait(_GRACE)
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()

    def _spawn(self, name: str, cli: str, arguments: list[str], port: int) -> None:
        with self._log(name).open("wb") as log:
            self._children[name] = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {cli} import main; main()", *arguments],
                env=os.environ | self.environment(port) | {"OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                # Out of reach of the terminal's Ctrl-C, so that `stop` decides the order.
                start_new_session=True,
                preexec_fn=_end_with_parent if sys.platform == "linux" else None,
            )

    def _log(self, name: str) -> Path:
        return self._folder / f"{name.lower()}.log"


@contextlib.contextmanager
def staged(port: int | None = None) -> Iterator[Stage]:
    """A stage on `port` and the next, or on free ports. Leaving it ends its processes."""
    ports = (free_port(), free_port()) if port is None else (port, port + 1)
    for each in ports:
        _require_free(each)
    with (
        tempfile.TemporaryDirectory(prefix="liveorm-demo-") as folder,
        socket.socket(type=socket.SOCK_DGRAM) as repeater,
    ):
        # With the repeater's port taken, libca starts no repeater daemon, which would outlive us.
        repeater.bind((LOOPBACK, free_port()))
        stage = Stage(Path(folder), ports, repeater.getsockname()[1])
        try:
            yield stage
        finally:
            stage.stop()


def _require_free(port: int) -> None:
    """Servers share a UDP port without complaint, and the demo might then dither another ring."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((LOOPBACK, port))
        except OSError as error:
            raise InputError(f"port {port} is taken: choose another --port") from error


def _end_with_parent() -> None:
    """Have Linux end this child even if the demo is killed outright."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
