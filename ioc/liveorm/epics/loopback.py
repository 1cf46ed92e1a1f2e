"""Keeping Channel Access, which broadcasts by default, on this machine."""

import random
import socket
from collections.abc import Iterable

LOOPBACK = "127.0.0.1"

# Below the ports that the kernel hands to outgoing connections, so that none of those can take a
# port between its choice here and the start of its server.
_PORTS = range(10_000, 32_000)
_handed_out: set[int] = set()


def free_port() -> int:
    """A port that is free for both TCP and UDP, and that this process has not been given before."""
    for port in random.SystemRandom().sample(_PORTS, 200):
        if port not in _handed_out and is_free(port):
            _handed_out.add(port)
            return port
    raise OSError(f"found no free port on {LOOPBACK}")


def is_free(port: int) -> bool:
    """Whether a server could have `port` to itself."""
    try:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            # As servers do: connections that were closed lately do not stand in the way.
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            tcp.bind((LOOPBACK, port))
            udp.bind((LOOPBACK, port))
    except OSError:
        return False
    return True


def environment(server_port: int, search_ports: Iterable[int]) -> dict[str, str]:
    """EPICS variables for a process that serves on `server_port` and searches `search_ports`.

    Every IOC needs a port of its own: of two that share one, a search finds either at random.
    """
    # caproto's clients broadcast if the list is empty, whatever the other variables say.
    ports = list(search_ports) or [server_port]
    return {
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CA_ADDR_LIST": " ".join(f"{LOOPBACK}:{port}" for port in ports),
        "EPICS_CA_NAME_SERVERS": "",
        "EPICS_CA_SERVER_PORT": str(server_port),
        "EPICS_CAS_SERVER_PORT": str(server_port),
        "EPICS_CAS_INTF_ADDR_LIST": LOOPBACK,
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_BEACON_ADDR_LIST": LOOPBACK,
    }
