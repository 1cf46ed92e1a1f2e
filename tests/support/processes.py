"""Child processes that are always ended, each by its own id."""

import ctypes
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import psutil

from tests.support.waiting import PATIENCE, wait_until

ROOT = Path(__file__).parents[2]

_PR_SET_PDEATHSIG = 1
_prctl = getattr(ctypes.CDLL(None), "prctl", None)  # Linux only


def script(name):
    """The path of a command, such as `liveorm`, that is installed beside this Python."""
    return str(Path(sys.executable).with_name(name))


class Process:
    """A running command, whose output goes to a file. `prepare` runs in the child before it."""

    def __init__(self, name, command, log, env=None, cwd=ROOT, prepare=None, stdin=None):
        def in_child():
            if _prctl:  # so that it ends even if the tests themselves are killed
                _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell's background job ignores it
            if prepare:
                prepare()

        self.name, self.log = name, log
        with log.open("wb") as output:
            self._child = subprocess.Popen(
                [str(word) for word in command],
                env=os.environ | {"PYTHONUNBUFFERED": "1"} | (env or {}),
                cwd=cwd,
                stdin=subprocess.DEVNULL if stdin is None else stdin,
                stdout=output,
                stderr=subprocess.STDOUT,
                preexec_fn=in_child,
                start_new_session=True,
            )
        self.pid = self._child.pid

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    @property
    def running(self):
        return self._child.poll() is None

    @property
    def memory(self):
        """Resident bytes."""
        return psutil.Process(self.pid).memory_info().rss

    def wait_for_output(self, text):
        wait_until(lambda: text in self.output or not self.running, f"{text!r} from {self.name}")
        assert text in self.output, f"{self.name} ended early:\n{self.output}"

    def wait(self, timeout=PATIENCE):
        """Its exit code."""
        return self._child.wait(timeout)

    def stop(self, how=signal.SIGTERM):
        """Send a signal, and return the exit code."""
        self._child.send_signal(how)
        return self.wait()

    def kill(self):
        """SIGKILL, for it and for whatever it started."""
        if self.running:
            os.killpg(self.pid, signal.SIGKILL)
        self.wait()

    def freeze(self):
        """Suspend it with its connections open, as a hung host would be."""
        self._child.send_signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(self.pid).status() == psutil.STATUS_STOPPED)

    def thaw(self):
        self._child.send_signal(signal.SIGCONT)


class Processes:
    """A context in which processes are started, with their logs in `folder`."""

    _open: ClassVar[list["Processes"]] = []

    def __init__(self, folder):
        self.folder = Path(folder)
        self.started = []

    def __enter__(self):
        self._open.append(self)
        return self

    def __exit__(self, *exception):
        self._open.remove(self)
        for process in reversed(self.started):
            process.kill()

    @classmethod
    def everyone(cls):
        return [process for group in cls._open for process in group.started]

    def start(self, name, command, **options):
        log = self.folder / f"{len(self.started)}-{name}.log"
        self.started.append(Process(name, command, log, **options))
        return self.started[-1]

    def start_module(self, module, *arguments, **options):
        name = options.pop("name", module.rpartition(".")[2])
        return self.start(name, [sys.executable, "-m", module, *arguments], **options)
