import pytest

from liveorm.epics.heartbeat import heartbeats, search_this_host
from liveorm.epics.server import PVServer
from liveorm.pvs import ALL_PVS
from tests.support import network


async def test_a_server_that_answers_but_does_not_count_gives_one_heartbeat(monkeypatch):
    monkeypatch.setenv("EPICS_CAS_SERVER_PORT", str(network.new_port()))
    server = PVServer("STUCK:", [ALL_PVS["HEARTBEAT"]])
    await server.start()
    try:
        await server.publish("HEARTBEAT", 7)
        for timeout in (1, 4, 16):  # longer only where the machine is too busy to answer
            if seen := await heartbeats("STUCK:HEARTBEAT", timeout):
                break
    finally:
        await server.stop()
    assert seen == [7]


@pytest.mark.parametrize(
    ("interfaces", "own"), [("", "127.0.0.1:7000"), ("127.0.0.2", "127.0.0.2:7000")]
)
def test_this_host_is_searched_before_the_others(monkeypatch, interfaces, own):
    variables = {
        "EPICS_CA_ADDR_LIST": "127.0.0.3",
        "EPICS_CAS_SERVER_PORT": "7000",
        "EPICS_CAS_INTF_ADDR_LIST": interfaces,
    }
    monkeypatch.setattr("os.environ", variables)
    search_this_host()
    assert variables["EPICS_CA_ADDR_LIST"] == f"{own} 127.0.0.3"
