"""The simulator IOC: reads the ring once a period, and serves it as hardware would."""

import asyncio
import math
import time
from collections import deque
from typing import Any

import numpy as np

from liveorm.arrays import Floats
from liveorm.epics.server import PVServer
from liveorm.errors import InputError
from liveorm.pvs.spec import Severity
from liveorm_sim import pvs
from liveorm_sim.live.advice import Advice
from liveorm_sim.live.knobs import Knobs
from liveorm_sim.live.steering import Steering
from liveorm_sim.live.supplies import Supplies
from liveorm_sim.live.wiring import FEEDBACK_LAG, Wiring
from liveorm_sim.ring import Ring

BEAM_CURRENT = 300.0  # mA

_STATUS_INTERVAL = 0.5
_CATCH_UP = 0.03  # seconds behind its schedule from which the ring leaves readings out
_SHORTEST_SLEEP = 0.002  # the event loop's timers are no finer


class RingIoc:
    """Serves a ring until the task that awaits `run` is cancelled."""

    def __init__(self, ring: Ring, wiring: Wiring) -> None:
        self._ring, self._wiring = ring, wiring
        self._knobs = Knobs(ring)
        self._steering = Steering(ring, wiring.drive_limit)
        self._supplies = Supplies(ring, wiring)
        self._advice = Advice(wiring.ioc_prefix)
        self._adapting, self._refusal = False, ""
        self._last_stamp, self._was_put = 0.0, False
        self._late = 0
        self._squares: deque[float] = deque(maxlen=math.ceil(1 / wiring.period))

        n, m = ring.model.shape
        self._bpms = pvs.device_names(pvs.BPM_READING, 0 if wiring.bpm_pvs == "waveform" else n)
        orbit, kick = (ring.optics.bpms.units or [""])[0], (ring.optics.correctors.units or [""])[0]
        events = max(20, math.ceil(1 / wiring.period))
        self._server = PVServer(
            wiring.prefix,
            wiring.served(n, m),
            sizes={"<bpms>": n, "<correctors>": m, "<matrix>": n * m},
            units={
                "<orbit>": orbit,
                "<kick>": kick,
                "<response>": f"{orbit}/{kick}",
                "<correction>": f"{kick}/{orbit}",
            },
            on_put=self._put,
            backlog=dict.fromkeys(["ORBIT", "CYCLE", *self._bpms, *self._supplies.targets], events),
            limits=dict.fromkeys(self._supplies.targets, (-wiring.drive_limit, wiring.drive_limit)),
        )

    async def start(self) -> None:
        """Give every PV its first value, and listen."""
        ring, publish = self._ring, self._server.publish
        await publish("NBPM", ring.model.shape[0])
        await publish("NCOR", ring.model.shape[1])
        await publish("NQUAD", len(ring.optics.quadrupole_errors))
        await publish("BMODEL", ring.model)
        await self._supplies.post(self._server)
        await self._post_knobs()
        await self._post_correction()
        await self._post_status()
        await self._server.start()

    async def run(self) -> None:
        """Run the ring. When cancelled, stop serving."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._turn())
                tasks.create_task(self._keep_house())
        finally:
            self._advice.close()
            await self._server.stop()

    async def _turn(self) -> None:
        period = self._wiring.period
        due = time.monotonic()
        while True:
            await asyncio.sleep(max(due - time.monotonic(), 0))
            if (behind := time.monotonic() - due) > _CATCH_UP:
                missed = int(behind / period)
                self._late += missed
                due += missed * period
            reading = self._ring.read()
            await self._post_orbit(reading, self._stamp(due))
            if self._ring.samples % self._wiring.feedback_every == 0:
                write = due + FEEDBACK_LAG * period
                if FEEDBACK_LAG * period >= _SHORTEST_SLEEP:
                    await asyncio.sleep(max(write - time.monotonic(), 0))
                self._steering.answer(reading)
                await self._supplies.post(self._server, self._stamp(write))
            due += period

    def _stamp(self, due: float) -> float:
        """The timestamp of an event that was due then, on the monotonic clock.

        Hardware stamps by its timing system, free of this process's jitter. But an event that
        comes after a put must not be dated before it.
        """
        stamp = time.time()
        if not self._was_put:
            stamp -= max(time.monotonic() - due, 0)
        self._last_stamp, self._was_put = max(stamp, self._last_stamp + 1e-6), False
        return self._last_stamp

    async def _post_orbit(self, reading: Floats, stamp: float) -> None:
        publish = self._server.publish
        valid = reading[np.isfinite(reading)]
        self._squares.append(float(valid @ valid) / len(valid) if len(valid) else math.nan)
        if self._wiring.bpm_pvs != "scalars":
            await publish("ORBIT", reading, _severity(len(valid) > 0), timestamp=stamp, always=True)
        for name, value in zip(self._bpms, reading, strict=False):
            await publish(
                name, value, _severity(not math.isnan(value)), timestamp=stamp, always=True
            )
        await publish("CYCLE", self._ring.samples % 2**31, timestamp=stamp)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(_STATUS_INTERVAL)
            if self._adapting:
                await self._adopt()
            await self._post_status()

    async def _adopt(self) -> None:
        try:
            elements = self._advice.correction()
            if not np.array_equal(elements, self._ring.correction.ravel()):
                self._steering.adopt(elements)
                await self._post_correction()
            self._refusal = ""
        except InputError as error:
            self._refusal = f"Not adopting: {error}."

    async def _put(self, name: str, value: Any) -> Any:
        if name in self._supplies.targets:
            self._was_put = True
            return await self._supplies.put(self._server, name, value)
        if name.startswith("FB:"):
            await self._put_feedback(name, value)
        else:
            self._knobs.turn(name, value)
            await self._post_knobs()
        return None

    async def _put_feedback(self, name: str, value: float) -> None:
        self._refusal = ""
        if name == "FB:ENABLE":
            self._steering.switch(bool(value))
        elif name == "FB:GAIN":
            self._steering.set_gain(value)
        elif name == "FB:ADAPT":
            self._adapting = bool(value)
        elif name == "FB:REVERT" and value:
            self._adapting = False
            self._steering.revert()
        if name in ("FB:ADAPT", "FB:ADOPT") and value:
            await self._advice.connect()
            await self._adopt()
        await self._post_correction()
        await self._post_status()
        if name == "FB:ADOPT" and self._refusal:
            raise InputError(self._refusal)

    async def _post_knobs(self) -> None:
        publish, beam = self._server.publish, self._ring.beam
        for name, position in self._knobs.positions().items():
            await publish(name, position)
        await publish("BEAM_OK", beam and self._knobs.permit)
        await publish("CURRENT", BEAM_CURRENT * beam)
        await publish("FAULTS", "\n".join(self._knobs.faults()) or "None")
        await publish("BTRUE", self._ring.response)

    async def _post_correction(self) -> None:
        await self._server.publish("FB:K", self._ring.feedback.gain * self._ring.correction)

    async def _post_status(self) -> None:
        orbit = math.sqrt(np.mean(self._squares)) if self._squares else math.nan
        await self._server.publish("ORBIT:RMS", orbit, _severity(not math.isnan(orbit)))
        for name, value in {
            "LATE": self._late % 2**31,
            "FB:ENABLE": self._steering.enabled,
            "FB:GAIN": self._ring.feedback.gain,
            "FB:ADAPT": self._adapting,
            "FB:ADOPT": 0,
            "FB:REVERT": 0,
            "FB:MESSAGE": f"{self._steering.message} {self._refusal}".strip(),
        }.items():
            await self._server.publish(name, value)


def _severity(valid: bool) -> Severity:
    return Severity.NO_ALARM if valid else Severity.INVALID
