import pytest

from liveorm.epics import addresses, loopback
from liveorm.epics.addresses import Addresses
from liveorm.errors import InputError


@pytest.fixture(autouse=True)
def one_network(monkeypatch):
    monkeypatch.setattr(addresses, "broadcast_addresses", lambda interface: ["192.0.2.255"])


def test_the_defaults_are_those_of_epics_base():
    expected = Addresses(5064, ["0.0.0.0"], [("192.0.2.255", 5065)], 15, set())
    assert Addresses.from_environment({}) == expected


def test_server_variables_default_to_those_of_the_client():
    client = {
        "EPICS_CA_SERVER_PORT": "6000",
        "EPICS_CA_REPEATER_PORT": "6001",
        "EPICS_CA_ADDR_LIST": "192.0.2.1:6002 192.0.2.1:6003",
        "EPICS_CA_AUTO_ADDR_LIST": "no",
    }
    found = Addresses.from_environment(client)
    assert (found.port, found.beacons) == (6000, [("192.0.2.1", 6001)])
    server = {"EPICS_CAS_SERVER_PORT": "7000", "EPICS_CAS_BEACON_ADDR_LIST": "192.0.2.2:7001"}
    found = Addresses.from_environment(client | server)
    assert (found.port, found.beacons) == (7000, [("192.0.2.2", 7001)])


def test_no_automatic_list_means_no_broadcast_even_without_a_list():
    assert Addresses.from_environment({"EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO"}).beacons == []


def test_the_loopback_variables_name_no_other_address():
    variables = loopback.environment(7000, [])
    found = Addresses.from_environment(variables)
    assert (found.interfaces, found.beacons) == (["127.0.0.1"], [("127.0.0.1", 5065)])
    assert variables["EPICS_CA_ADDR_LIST"] == "127.0.0.1:7000"


@pytest.mark.parametrize(
    ("variable", "text"),
    [
        ("EPICS_CAS_SERVER_PORT", "70000"),
        ("EPICS_CA_SERVER_PORT", "ca"),
        ("EPICS_CAS_BEACON_PERIOD", "0"),
        ("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.1:x"),
    ],
)
def test_a_wrong_variable_is_named(variable, text):
    with pytest.raises(InputError, match=f"^{variable}: expected"):
        Addresses.from_environment({variable: text})
