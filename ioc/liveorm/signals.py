"""Ending a process in good order when a signal asks for it."""

import asyncio
import signal

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def stop_signal() -> asyncio.Event:
    """An event that Ctrl-C, SIGTERM and a closed terminal set, in place of ending the process."""
    stop = asyncio.Event()
    for each in _ENDING:
        if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:  # as under nohup
            asyncio.get_running_loop().add_signal_handler(each, stop.set)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _ENDING)  # procServ starts its child with a mask
    return stop


async def stopped(stop: asyncio.Event, seconds: float | None) -> bool:
    """Wait for the event, but no longer than this. True if it is set."""
    try:
        await asyncio.wait_for(stop.wait(), seconds)
    except TimeoutError:
        return False
    return True
