"""Screens, site files, the health check and the procServ example, against running IOCs."""

import json
import shutil
import signal
import socket
import subprocess
from xml.etree import ElementTree

import psutil
import pytest
from caproto import ChannelType

from liveorm.config import load_config
from liveorm.site.alarms import alarm_tree
from liveorm.site.archive import archive_list
from liveorm_sim.panel import all_screens
from tests.support import network, phoebus
from tests.support.client import Client, Connection
from tests.support.processes import ROOT, Processes, script
from tests.support.waiting import PATIENCE, wait_until

NUMBERS = (ChannelType.DOUBLE, ChannelType.LONG)


def example_config(folder):
    """The simulator's example, with time limits that a busy machine can keep."""
    shutil.copytree(ROOT / "deploy/examples/simulator", folder, dirs_exist_ok=True)
    config = folder / "liveorm.toml"
    config.write_text(config.read_text().replace("= 3.0", "= 10.0"))
    return config


class Room(Client):
    """The simulated ring and the IOC, and a client for both."""

    def __init__(self, processes, folder):
        self.ring_port, self.ioc_port = network.new_port(), network.new_port()
        super().__init__(self.ring_port, self.ioc_port)
        self.config = example_config(folder)
        self.environment = network.environment(self.ioc_port, [self.ring_port])
        ring = [script("liveorm-sim"), "run"]
        processes.start("ring", ring, env=network.environment(self.ring_port))
        run = [script("liveorm"), "run", self.config]
        self.ioc = processes.start("liveorm", run, env=self.environment)

    def health(self, timeout):
        """As a container runs it: with the IOC's variables, whose search list is the ring's."""
        command = [script("liveorm"), "health", self.config, "--timeout", str(timeout)]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        return done.returncode, done.stdout


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    with Processes(folder) as processes, Room(processes, folder) as room:
        wait_until(lambda: not room.ioc.running or room.get("ORM:STATE") == "Running")
        assert room.ioc.running, room.ioc.output
        yield room


@pytest.fixture(scope="module")
def channel(room):
    """Connects to a PV of either IOC, which gives its native type and length."""
    ports = {"SIM": room.ring_port, "ORM": room.ioc_port}
    links = {key: Connection(port, "console", "operator", 10) for key, port in ports.items()}
    yield lambda name: links[name.partition(":")[0]].channel(name)
    for link in links.values():
        link.socket.close()


def fits(shape, kind, count, matrix_size):
    return {
        "number": kind in NUMBERS and count == 1,
        "numeric": kind in (*NUMBERS, ChannelType.ENUM),
        "enum": kind == ChannelType.ENUM,
        "scalar": kind != ChannelType.CHAR and count == 1,
        "text": kind == ChannelType.CHAR and count > 1,
        "waveform": kind in NUMBERS and count > 1,
        "matrix": kind == ChannelType.DOUBLE and count == matrix_size,
    }[shape]


@pytest.mark.parametrize("screen", all_screens())
def test_every_pv_on_a_screen_is_served_with_a_fitting_type(room, channel, screen):
    display = ElementTree.fromstring(all_screens()[screen])
    defaults = {macro.tag: macro.text.partition("=")[2][:-1] for macro in display.find("macros")}
    uses = {use for widget in display.iter("widget") for use in phoebus.uses(widget)}
    assert len(uses) > 15
    matrix_size = room.get("ORM:NBPM") * room.get("ORM:NCOR")
    for use in uses:
        macro, _, name = use.channel[2:].partition(")")
        name = defaults[macro] + name
        served = channel(name)
        assert fits(use.shape, served.native_data_type, served.native_data_count, matrix_size), use
        assert room.may_write(name) or not use.writes, use


def test_the_colour_scales_cover_their_matrices(room):
    def covered(name):
        matrix, reach = room.read_many([name, f"{name}:RANGE"])
        return reach.value > 0 and reach.value >= abs(matrix.value).max()

    wait_until(lambda: all(map(covered, ("ORM:BHAT", "ORM:BHAT:DIFF", "ORM:BHAT:SIGMA"))))


def test_the_site_files_name_pvs_that_have_valid_values(room):
    config = load_config(room.config)
    alarms = ElementTree.fromstring(alarm_tree(config, "Accelerator")).iter("pv")
    names = {pv.get("name") for pv in alarms}
    wait_until(lambda: all(sample.severity < 3 for sample in room.read_many(names)))
    archived = [request["pv"] for request in json.loads(archive_list(config))]
    assert len(room.read_many(archived)) > len(names) > 10


def test_health_tells_a_live_ioc_from_a_frozen_one(room):
    code, said = room.health(PATIENCE)
    assert (code, said.split()[:2]) == (0, ["healthy:", "ORM:HEARTBEAT"])
    room.ioc.freeze()
    try:
        assert room.health(1.1) == (1, "unhealthy: ORM:HEARTBEAT did not answer within 1.1 s\n")
    finally:
        room.ioc.thaw()


@pytest.mark.skipif(not shutil.which("procServ"), reason="needs procServ")
def test_under_procserv_a_restart_and_a_stop_take_the_dither_off(room, processes, tmp_path):
    port, console = network.new_port(), network.new_port()
    command = [ROOT / "deploy/procserv/liveorm-procserv", example_config(tmp_path), console]
    environment = network.environment(port, [room.ring_port]) | {"LIVEORM": script("liveorm")}
    wrapper = processes.start("procServ", command, env=environment)

    def dither(ioc):
        wait_until(lambda: ioc.get("STATE") == "Running")
        ioc.put("DITHER:ENABLE", 1)
        wait_until(lambda: room.get("SIM:TRIMS").any())
        children.append(psutil.Process(ioc.get("PROCESS_ID")))

    children = []
    with Client(port, prefix="ORM:") as ioc:
        dither(ioc)
        with socket.create_connection(("127.0.0.1", console)) as telnet:
            telnet.sendall(b"\x18")  # ^X
            wrapper.wait_for_output("Normal exit status = 0")
        wait_until(lambda: not room.get("SIM:TRIMS").any())
        ioc.disconnect()
        dither(ioc)
    assert wrapper.stop(signal.SIGTERM) == 0
    assert wrapper.output.count("Normal exit status = 0") == 2
    assert not any(child.is_running() for child in children)
    wait_until(lambda: not room.get("SIM:TRIMS").any())
