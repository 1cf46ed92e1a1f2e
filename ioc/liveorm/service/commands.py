"""What a put to one of the IOC's PVs does."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from pydantic import ValidationError

from liveorm.config import Config
from liveorm.dither.controller import Controller
from liveorm.errors import InputError
from liveorm.pvs import ALL_PVS
from liveorm.service.estimates import Estimates
from liveorm.service.keeper import Keeper
from liveorm.service.learner import Learner, adoptable
from liveorm.service.outputs import Outputs
from liveorm.service.preferences import FIELD_OF_PV, Preferences, dither_limit
from liveorm.service.results import plain
from liveorm.service.status import dither_values
from liveorm.service.worker import Worker

_SHORTEST_MEMORY = 10


class Commands:
    """The operator's side of the IOC. A put is complete when its effect is published."""

    def __init__(
        self,
        config: Config,
        preferences: Preferences,
        learner: Learner,
        learning: Worker,
        estimates: Estimates,
        dither: Controller,
        keeper: Keeper,
        outputs: Outputs,
    ) -> None:
        self._preferences, self._learner, self._learning = preferences, learner, learning
        self._estimates, self._dither = estimates, dither
        self._keeper, self._outputs = keeper, outputs
        self._limit, self._columns = dither_limit(config), config.corrector_devices.count
        self.stopping = False
        self.unsaved = asyncio.Event()
        """Set when an operator has changed something that the saved state holds."""
        self._buttons: dict[str, Callable[[], Awaitable[None] | None]] = {
            "RESET": lambda: self._change_estimator(learner.reset, "reset"),
            "BREF:ADOPT": self._adopt,
            "BREF:REVERT": lambda: self._change_estimator(learner.revert, "revert"),
            "CHANGED:CLEAR": self._clear_changed,
            "SNAPSHOT": lambda: self.snapshot(scheduled=False),
            "DITHER:CLEAR": dither.clear_trip,
            "DITHER:LEFTOVER:ACK": dither.ledger.acknowledge,
        }

    async def start(self) -> None:
        """Put the saved settings into force, and show them."""
        self._apply()
        await self._learning.do(self._learner.set_recording, self._preferences.record)
        settings = {pv: getattr(self._preferences, field) for pv, field in FIELD_OF_PV.items()}
        idle = dict.fromkeys(self._buttons, 0)
        await self._outputs.publish(plain(settings | idle | {"DITHER:LIMIT": self._limit}))

    async def on_put(self, name: str, value: Any) -> Any:
        """Act on a put, and give the value that the PV then holds. `InputError` refuses it."""
        if self.stopping:
            raise InputError("the IOC is stopping")
        if name == "DITHER:ENABLE":
            self._dither.enable() if value else self._dither.disable()
        elif name in self._buttons:
            if value and (work := self._buttons[name]()):
                await work
            value = 0
        else:
            value = await self._set(name, value)
        shown = dither_values(self._dither) | self._estimates.settings_values()
        await self._outputs.publish(shown)
        return value

    async def snapshot(self, scheduled: bool) -> None:
        """Save the estimate as it is now."""
        estimate = await self._learning.do(self._learner.estimate)
        path = await self._keeper.snapshot(estimate, scheduled)
        await self._outputs.publish(plain({"SNAPSHOT:LAST": str(path)}))

    async def _set(self, name: str, value: Any) -> Any:
        if name == "DITHER:AMPLITUDE":
            value = min(value, self._limit)
        elif name == "MEMORY" and 0 < value < _SHORTEST_MEMORY:
            raise InputError(f"expected 0, or at least {_SHORTEST_MEMORY} samples")
        elif name == "COLUMN:INDEX" and value >= self._columns:
            raise InputError(f"expected 0 to {self._columns - 1}")
        states = ALL_PVS[name].states
        try:
            setattr(self._preferences, FIELD_OF_PV[name], states[value] if states else value)
        except ValidationError as error:
            raise InputError(error.errors()[0]["msg"]) from None
        self._apply()
        if name == "MEMORY":
            await self._learning.do(self._learner.set_memory, value or None)
        elif name == "RECORD":
            await self._learning.do(self._learner.set_recording, bool(value))
        self.unsaved.set()
        return value

    def _apply(self) -> None:
        preferences, dither = self._preferences, self._dither
        dither.settings.amplitude = preferences.amplitude / self._limit if self._limit else 0.0
        dither.settings.pattern, dither.settings.budget = preferences.pattern, preferences.budget
        dither.paused = preferences.paused
        dither.wake()

    async def _adopt(self) -> None:
        adoptable(self._estimates.latest)  # a refusal must not push an older copy out
        await self._change_estimator(self._learner.adopt, "adopt")

    async def _change_estimator(self, change: Callable[[], None], reason: str) -> None:
        await self._keeper.keep_copy(await self._learning.do(self._learner.state), reason)
        await self._learning.do(change)
        await self._estimates.refresh()
        self._clear_changed()

    def _clear_changed(self) -> None:
        self._preferences.changes_seen = self._estimates.latest.changes
        self.unsaved.set()
