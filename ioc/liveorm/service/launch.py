"""Starts an IOC as a process of its own: lock, logs, signals and exit."""

import asyncio
import gc
import logging
import sys
from pathlib import Path

import numpy as np

from liveorm.arrays import Floats
from liveorm.config import Config
from liveorm.files.reference import load_reference
from liveorm.files.state import StateFolder
from liveorm.service.heap import keep_heap_small
from liveorm.service.ioc import Ioc
from liveorm.service.logs import logging_to
from liveorm.signals import stop_signal

log = logging.getLogger(__name__)


def launch(config: Config, config_folder: Path, verbose: bool = False) -> bool:
    """Run until SIGTERM, SIGINT or SIGHUP. False if dither could not all be taken off."""
    # libca's threads need the GIL for each event, and would otherwise wait 5 ms for it.
    sys.setswitchinterval(0.001)
    keep_heap_small()
    folder = StateFolder(config.state_dir)
    folder.lock()
    try:
        with logging_to(config.state_dir, verbose):
            return asyncio.run(_serve(config, _reference(config), folder, config_folder))
    finally:
        folder.unlock()


async def _serve(config: Config, reference: Floats, folder: StateFolder, where: Path) -> bool:
    stop, ioc = stop_signal(), Ioc(config, reference, folder)
    # A full collection over all that was imported would stall the loop for tens of milliseconds.
    gc.freeze()
    return await ioc.run(stop, where)


def _reference(config: Config) -> Floats:
    bpms, correctors, section = config.bpm_devices, config.corrector_devices, config.reference
    if section is None:
        return np.zeros((bpms.count, correctors.count))
    response, notes = load_reference(
        section.file, bpms, correctors, plane=section.plane, unit=section.unit
    )
    for note in notes:
        log.warning("Reference: %s", note)
    return response
