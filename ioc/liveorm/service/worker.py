"""Threads that keep numerical work and files away from the event loop."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import monotonic, thread_time
from typing import TypeVar

from liveorm.acquisition.inputs import Inputs
from liveorm.estimation.pairs import Frames
from liveorm.states import Drop

T = TypeVar("T")

# Enough for 500 × 500 at 1 kHz to wait out a fit of the noise model, which takes seconds.
_MOST_BYTES = 64e6
_MOST_BLOCKS = 500


class Worker:
    """One thread, which does its jobs in order."""

    def __init__(self, name: str) -> None:
        self._thread = ThreadPoolExecutor(1, name)

    def do(self, job: Callable[..., T], *arguments: object) -> "asyncio.Future[T]":
        """Queue a job at once. Await the result."""
        return asyncio.get_running_loop().run_in_executor(self._thread, job, *arguments)

    async def timed(self, job: Callable[..., T], *arguments: object) -> tuple[T, float]:
        """The result of a job, and the seconds of CPU that it took."""

        def measured() -> tuple[T, float]:
            started = thread_time()
            return job(*arguments), thread_time() - started

        return await self.do(measured)

    def close(self) -> None:
        """Drop the jobs that have not begun."""
        self._thread.shutdown(wait=False, cancel_futures=True)


class FrameQueue:
    """Hands frames to a worker, and drops whole ones where that cannot keep up."""

    def __init__(self, inputs: Inputs, worker: Worker, take: Callable[[Frames], None]) -> None:
        self._inputs, self._worker, self._take = inputs, worker, take
        self._waiting: dict[asyncio.Future[None], int] = {}
        self._overload_drops = 0
        self._overloaded_at = -math.inf

    def offer(self, frames: Frames) -> None:
        """Queue frames, or drop them. An error of an earlier job is raised here."""
        for job in [job for job in self._waiting if job.done()]:
            del self._waiting[job]
            job.result()
        if not len(frames):
            return
        if sum(self._waiting.values()) > _MOST_BYTES or len(self._waiting) > _MOST_BLOCKS:
            self.discard(frames, Drop.OVERLOAD)
        else:
            arrays = frames.orbit, frames.correctors, frames.dither
            size = sum(array.nbytes for array in arrays if array is not None)
            self._waiting[self._worker.do(self._take, frames)] = size

    def discard(self, frames: Frames, reason: Drop) -> None:
        """Count frames as dropped, and let no pair span them."""
        self._inputs.count_drop(reason, len(frames))
        self._inputs.break_stream()

    def overloaded(self, drops: int) -> bool:
        """Whether frames were lately dropped for overload, given how many have been in all."""
        if drops > self._overload_drops:
            self._overload_drops, self._overloaded_at = drops, monotonic()
        return monotonic() - self._overloaded_at < 10
