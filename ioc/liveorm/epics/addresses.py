"""Where a server listens and sends its beacons, from the variables that EPICS base reads."""

import socket
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import psutil

from liveorm.errors import InputError

EVERYWHERE = "0.0.0.0"

Address = tuple[str, int]


@dataclass(frozen=True)
class Addresses:
    """The network settings of a Channel Access server."""

    port: int
    interfaces: list[str]
    beacons: list[Address]
    beacon_period: float
    ignored: set[str]
    """Hosts whose searches get no answer."""

    @classmethod
    def from_environment(cls, variables: Mapping[str, str]) -> Self:
        """Read the `EPICS_CAS_*` variables, each of which defaults to its `EPICS_CA_*` twin."""

        def first(*names: str, default: str = "") -> tuple[str, str]:
            for name in names:
                if text := variables.get(name, "").strip():
                    return name, text
            return names[0], default

        port = _port(*first("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT", default="5064"))
        listed = _addresses(*first("EPICS_CAS_INTF_ADDR_LIST", default=EVERYWHERE), port)
        interfaces = list(dict.fromkeys(host for host, _ in listed))

        to_port = _port(*first("EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT", default="5065"))
        beacons = _addresses(*first("EPICS_CAS_BEACON_ADDR_LIST"), to_port)
        if not beacons:
            # A port in the search list is that of another server, which has no use for beacons.
            beacons = [(host, to_port) for host, _ in _addresses(*first("EPICS_CA_ADDR_LIST"), 0)]
        _, automatic = first("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST")
        if automatic.upper() != "NO":
            beacons += [(to, to_port) for own in interfaces for to in broadcast_addresses(own)]

        period = _seconds(*first("EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD", default="15"))
        ignored = {host for host, _ in _addresses(*first("EPICS_CAS_IGNORE_ADDR_LIST"), 0)}
        return cls(port, interfaces, list(dict.fromkeys(beacons)), period, ignored)


def broadcast_addresses(interface: str) -> list[str]:
    """The broadcast addresses of the networks that `interface` is on. Loopback has none."""
    return [
        address.broadcast
        for addresses in psutil.net_if_addrs().values()
        for address in addresses
        if address.family == socket.AF_INET
        and address.broadcast
        and address.broadcast not in (address.address, EVERYWHERE)
        and interface in (address.address, EVERYWHERE)
    ]


def _port(variable: str, text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 65536):
        raise InputError(f"{variable}: expected a port from 1 to 65535, not {text!r}")
    return int(text)


def _seconds(variable: str, text: str) -> float:
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{variable}: expected a positive number of seconds, not {text!r}")


def _addresses(variable: str, text: str, default_port: int) -> list[Address]:
    addresses = []
    for word in text.split():
        host, _, port = word.partition(":")
        try:
            number = socket.gethostbyname(host)
        except (OSError, UnicodeError):
            raise InputError(f"{variable}: {host!r} is no address or known host") from None
        addresses.append((number, _port(variable, port) if port else default_port))
    return addresses
