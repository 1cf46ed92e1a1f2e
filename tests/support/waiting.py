"""Waiting for a condition, not for the clock."""

import asyncio
import inspect
import time

PATIENCE = 45.0
"""Seconds. Long, since only a failing test waits that long, and a loaded machine must pass."""


def wait_until(condition, what="", timeout=PATIENCE):
    """The first true result of `condition()`. A PV that cannot be reached counts as false.

    `what` goes into the failure. It may be a function, to describe the state at that time.
    """
    deadline, problem = time.monotonic() + timeout, ""
    while True:
        try:
            if result := condition():
                return result
        except (ConnectionError, TimeoutError) as error:
            problem = f" ({error!r})"
        if time.monotonic() > deadline:
            raise AssertionError(_failure(condition, what, timeout) + problem)
        time.sleep(0.03)


async def until(condition, what="", timeout=PATIENCE):
    """`wait_until` for a test with an event loop. `condition` may be a coroutine function."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if result := (await result if inspect.isawaitable(result) else result):
            return result
        if time.monotonic() > deadline:
            raise AssertionError(_failure(condition, what, timeout))
        await asyncio.sleep(0.01)


def _failure(condition, what, timeout):
    what = what() if callable(what) else what
    return f"waited {timeout:g} s in vain for {what or inspect.getsource(condition).strip()}"
