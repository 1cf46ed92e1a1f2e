"""One IOC: its parts, how they are joined, and the loops that drive them."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Coroutine
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from liveorm.acquisition.inputs import Inputs, InputStatus
from liveorm.arrays import Floats
from liveorm.config import Config
from liveorm.dither.controller import Controller
from liveorm.dither.sizing import DitherSettings
from liveorm.epics.client import Subscriptions
from liveorm.errors import InputError
from liveorm.estimation.estimate import Trust
from liveorm.files.state import StateFolder
from liveorm.service import preferences, status
from liveorm.service.commands import Commands
from liveorm.service.dithering import Dithering
from liveorm.service.estimates import Estimates
from liveorm.service.keeper import Keeper
from liveorm.service.learner import Learner, can_resume
from liveorm.service.outputs import Outputs
from liveorm.service.process import ProcessStats
from liveorm.service.results import plain
from liveorm.service.worker import FrameQueue, Worker
from liveorm.states import Drop, State

log = logging.getLogger(__name__)

_STATUS_INTERVAL = 0.1
_SLOW_EVERY = 5  # status intervals between updates of counters and lists


class Ioc:
    """Monitors → frames → pairs → estimator → estimate → PVs and files, with dither beside it."""

    def __init__(self, config: Config, reference: Floats, folder: StateFolder) -> None:
        self._config, timing = config, config.timing
        self._keeper = Keeper(config, folder)
        saved = self._keeper.load()
        self._preferences = wanted = preferences.from_saved(saved.operator if saved else {}, config)
        if saved is not None and not can_resume(saved, config):
            wanted.changes_seen = 0
        self._learning = Worker("estimator")
        self._learner = Learner(
            config,
            reference,
            saved,
            wanted.memory or None,
            lambda: preferences.to_saved(wanted, config),
        )

        put_timeout = (config.dither and config.dither.put_timeout) or 0
        self._subscriptions = Subscriptions(
            patience=max(timing.overdue, put_timeout),
            gather=0.001 if config.dither else 0.008,  # only dither has to answer at once
        )
        self._offsets = np.zeros(reference.shape[1])
        self._inputs = Inputs(config, self._offsets, self._subscriptions)
        self._frames = FrameQueue(self._inputs, self._learning, self._learner.take)
        settings = DitherSettings(0.0, wanted.pattern, wanted.budget)
        self._dither = Controller(config, settings, self._offsets, self._inputs, monotonic())
        self._dithering = Dithering(self._dither, config.state_dir, timing.period)
        self._inputs.on_reading = self._dither.on_reading

        self._outputs = Outputs(config, lambda name, value: self._commands.on_put(name, value))
        shared = config, wanted, self._learner, self._learning
        self._estimates = Estimates(*shared, self._inputs, self._dither, self._outputs)
        self._commands: Commands = Commands(
            *shared, self._estimates, self._dither, self._keeper, self._outputs
        )
        # Dither's come first: acquisition stores the offsets that they work out.
        for pv, handler in self._dither.handlers + self._inputs.handlers + self._estimates.handlers:
            self._subscriptions.add(pv, handler)
        self._stats = ProcessStats()
        self._logged: tuple[State, bool] | None = None

    async def run(self, stop: asyncio.Event, config_folder: Path) -> bool:
        """Serve until `stop`, then take the dither off and save. False if some is still on."""
        await self._start(config_folder)
        dithering = asyncio.create_task(self._dithering.run())
        collecting = asyncio.create_task(self._collect())
        tasks = [dithering, collecting, *map(asyncio.create_task, self._loops())]
        stopped: asyncio.Task[Any] = asyncio.create_task(stop.wait())
        try:
            await asyncio.wait([stopped, *tasks], return_when=asyncio.FIRST_COMPLETED)
            self._commands.stopping = True
            clean = await self._dithering.take_off()
            for task in tasks:
                if task.done():
                    task.result()  # a loop only ends by an error, and the state may be spoiled
            collecting.cancel()
            await self._learning.do(self._learner.set_recording, False)
            await self._keeper.save(await self._learning.do(self._learner.state))
            await self._publish_status(slow=True)
            return clean
        finally:
            for task in (stopped, *tasks):
                task.cancel()
            await asyncio.gather(stopped, *tasks, return_exceptions=True)
            await self._outputs.server.stop()
            self._subscriptions.close()
            self._learning.close()
            self._keeper.close()

    async def _start(self, config_folder: Path) -> None:
        config = self._config
        bpms, correctors = config.bpm_devices, config.corrector_devices
        self._dithering.recall()
        await self._commands.start()
        fixed = {
            "NBPM": bpms.count,
            "NCOR": correctors.count,
            "BPM:NAMES": bpms.names,
            "COR:NAMES": correctors.names,
            "SNAPSHOT:LAST": "",
        }
        await self._outputs.publish(plain(fixed | self._stats.fixed(config_folder)))
        await self._estimates.refresh()
        await self._publish_status(slow=True)
        await self._outputs.server.start()
        self._subscriptions.start()
        log.info(
            "Serving %s*: %d BPMs x %d correctors, %d samples so far",
            *(config.prefix, bpms.count, correctors.count, self._estimates.latest.samples),
        )

    def _loops(self) -> list[Coroutine[Any, Any, None]]:
        loops = [self._estimates.run(), self._estimates.analyse()]
        loops += [self._report(), self._beat(), self._save()]
        if interval := self._config.storage.snapshot_interval:
            loops.append(self._take_snapshots(interval))
        return loops

    async def _collect(self) -> None:
        while True:
            await asyncio.sleep(min(max(self._config.timing.period / 4, 0.02), 0.05))
            frames = self._inputs.collect(monotonic(), time.time())
            if self._preferences.paused:
                self._frames.discard(frames, Drop.GATED)
            else:
                self._frames.offer(frames)

    async def _report(self) -> None:
        while True:
            for turn in range(_SLOW_EVERY):
                await asyncio.sleep(_STATUS_INTERVAL)
                await self._publish_status(slow=turn == 0)

    async def _beat(self) -> None:
        while True:
            await self._outputs.publish(plain(self._stats.beat(self._outputs.server.clients)))
            await asyncio.sleep(1 - monotonic() % 1)

    async def _save(self) -> None:
        unsaved = self._commands.unsaved
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._config.storage.save_interval):
                    await unsaved.wait()
                    await asyncio.sleep(1)  # an operator's changes come in runs
            unsaved.clear()
            await self._keeper.save(await self._learning.do(self._learner.state))

    async def _take_snapshots(self, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            with contextlib.suppress(InputError):  # STORAGE has the alarm
                await self._commands.snapshot(scheduled=True)

    async def _publish_status(self, slow: bool) -> None:
        now = monotonic()
        inputs = self._inputs.status(now)
        storage, fault, severity = self._keeper.health(self._learner.recording_fault)
        values = plain({"DITHER:OFFSETS": self._offsets})
        values |= status.dither_values(self._dither)
        values |= {"STORAGE:MESSAGE": (fault, severity), "STORAGE": (storage, severity)}
        if slow:
            rate = self._estimates.frame_rate
            rate.add(now, inputs.frames)
            overloaded = self._frames.overloaded(inputs.drops.get(Drop.OVERLOAD, 0))
            values |= status.input_values(inputs, rate.value, overloaded)
            values |= status.skipped_values(self._dither)
        state = self._state(inputs)
        messages = self._messages(inputs, values["DITHER:LEFTOVER:LIST"][0], fault)
        await self._outputs.set_stale(inputs.stale)
        await self._outputs.publish(values | status.state_values(state, messages))
        if (state, bool(inputs.message)) != self._logged:
            self._logged = state, bool(inputs.message)
            level = logging.WARNING if state in (State.STALE, State.DROPPING) else logging.INFO
            log.log(level, "%s", ": ".join(filter(None, (state, inputs.message))))

    def _state(self, inputs: InputStatus) -> State:
        if self._commands.stopping:
            return State.STOPPING
        return State.PAUSED if self._preferences.paused and not inputs.stale else inputs.state

    def _messages(self, inputs: InputStatus, leftovers: str, storage_fault: str) -> list[str]:
        estimate, (dither, reason) = self._estimates.latest, self._dither.state()
        running = inputs.state is State.RUNNING
        return [
            "" if running else inputs.message,
            estimate.message if estimate.trust is Trust.SUSPECT else "",
            leftovers and f"Dither may be left on {leftovers.splitlines()[0]}",
            f"Dither tripped: {reason}" if dither.tripped else "",
            storage_fault,
            inputs.message if running else "",
            "Paused by an operator" if self._preferences.paused else "",
            estimate.message if running and estimate.trust is not Trust.SUSPECT else "",
        ]
