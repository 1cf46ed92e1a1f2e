"""`liveorm-sim demo` as a user runs it: from any folder, piped or on a terminal."""

import os
import pty
import re
import signal
import socket
import threading

import psutil

from tests.support import network
from tests.support.client import Client
from tests.support.processes import script
from tests.support.waiting import wait_until


def start_demo(processes, folder, *options, **more):
    (folder / "tmp").mkdir()
    env = {"TMPDIR": str(folder / "tmp"), "TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
    command = [script("liveorm-sim"), "demo", *options]
    return processes.start("demo", command, env=env, cwd=folder, **more)


def both_iocs(demo):
    def children():
        assert demo.running, demo.output
        found = psutil.Process(demo.pid).children()
        found = [child for child in found if "run" in child.cmdline()]
        return len(found) == 2 and found

    return wait_until(children)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_piped_it_converges_is_reachable_and_ends_on_ctrl_c(processes, tmp_path):
    demo = start_demo(processes, tmp_path)
    children = both_iocs(demo)
    demo.wait_for_output("true discrepancy")
    with Client(*map(int, re.findall(r"127\.0\.0\.1:(\d+)", demo.output))) as client:
        wait_until(lambda: client.get("ORM:DISCREPANCY:TRUE") < 0.3 / 6)
        client.put("SIM:QUAD:ERROR", 0.01)
        demo.wait_for_output("Faults: Quadrupole 0")
    os.killpg(demo.pid, signal.SIGINT)  # as the terminal does
    assert demo.wait() == 0

    assert float(re.search(r"([\d.]+) times smaller", demo.output)[1]) >= 5
    assert demo.output.endswith("Both IOCs have stopped.\n")
    assert demo.output.isascii()
    assert not re.search(r"\x1b|Traceback|caRepeater|CA repeater|beacon", demo.output)
    assert all(map(is_gone, children))
    assert not list((tmp_path / "tmp").iterdir())


def test_on_a_terminal_it_draws_a_panel_and_ends_after_its_duration(processes, tmp_path):
    screen, terminal = pty.openpty()
    demo = start_demo(processes, tmp_path, "--duration", 1, prepare=lambda: os.dup2(terminal, 1))
    os.close(terminal)
    drawn = bytearray()

    def read():
        try:
            while data := os.read(screen, 4096):
                drawn.extend(data)
        except OSError:  # how Linux says that the other end is closed
            pass

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    children = both_iocs(demo)
    assert demo.wait() == 0
    reader.join()
    os.close(screen)
    for expected in ("╭", "Samples", "Orbit", "True discrepancy", "Error bar", "TRUST is"):
        assert expected in drawn.decode()
    assert demo.output == ""  # standard error
    assert all(map(is_gone, children))


def test_killed_outright_it_still_leaves_no_process(processes, tmp_path):
    demo = start_demo(processes, tmp_path)
    children = both_iocs(demo)
    demo.stop(signal.SIGKILL)
    wait_until(lambda: all(map(is_gone, children)))


def test_a_ring_that_cannot_start_is_reported(processes, tmp_path):
    demo = start_demo(processes, tmp_path, "--", "--bpms", 11)
    assert demo.wait() == 2
    assert "expected at most the 10" in demo.output and "Traceback" not in demo.output


def test_a_port_in_use_is_refused(processes, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # as an IOC does
        taken.bind(("127.0.0.1", port := network.new_port()))
        demo = start_demo(processes, tmp_path, "--port", port)
        assert demo.wait() == 2
    assert f"port {port} is taken" in demo.output
