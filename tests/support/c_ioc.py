"""A real C IOC from EPICS base: `python -m tests.support.c_ioc DATABASE [ACCESS_FILE]`."""

import signal
import sys

READY = "IOC Running"


def record(kind, name, **fields):
    """The text of one record."""
    lines = "".join(f'    field({key}, "{value}")\n' for key, value in fields.items())
    return f'record({kind}, "{name}") {{\n{lines}}}\n'


def run_here(database, access=None):
    """Make this process an IOC. Its threads serve until the process ends."""
    from epicscorelibs import ioc  # loading it is not to be undone, so never in the tests' process

    if access:
        ioc.dbCore.asSetFilename(str(access).encode())
    ioc.start_ioc(database=str(database))


if __name__ == "__main__":
    run_here(*sys.argv[1:])
    signal.pause()
