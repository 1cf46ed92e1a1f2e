"""Ports for the tests: a block on 127.0.0.1 that no other test process uses."""

import atexit
import functools
import itertools
import os
import random
import socket

from liveorm.epics import loopback

_BLOCK = 20
_BLOCKS = range(6100, 9900, _BLOCK)  # apart from the ports that `loopback.free_port` gives
_turns = itertools.count()


@functools.cache
def _block():
    """Its first port stays bound as the claim to the block, and its second is the repeater's."""
    for first in random.SystemRandom().sample(_BLOCKS, len(_BLOCKS)):
        claim = socket.socket()
        try:
            claim.bind((loopback.LOOPBACK, first))
        except OSError:
            claim.close()
        else:
            atexit.register(claim.close)
            return range(first, first + _BLOCK)
    raise OSError("every block of test ports is taken")


def new_port():
    """A free port, on which a client in this very process (aioca) also searches."""
    ports = _block()[2:]
    for _ in ports:
        port = ports[next(_turns) % len(ports)]
        if loopback.is_free(port):
            return port
    raise OSError("this process has used all its test ports")


def environment(server_port, search_ports=()):
    """The variables for a process that serves on one port and searches the others."""
    repeater = str(_block()[1])
    return loopback.environment(server_port, search_ports) | {
        "EPICS_CA_REPEATER_PORT": repeater,
        "EPICS_CAS_BEACON_PORT": repeater,
    }


def pin_this_process():
    """Keep this process, and every child that inherits its variables, on loopback."""
    for name in [name for name in os.environ if name.startswith("EPICS_CA")]:
        del os.environ[name]
    os.environ.update(environment(new_port(), _block()[2:]))
