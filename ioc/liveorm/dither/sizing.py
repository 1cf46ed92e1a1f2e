"""Sizes the pattern to the operator's settings, the fit correctors and the orbit budget."""

import math
from dataclasses import dataclass

import numpy as np

from liveorm.arrays import Floats
from liveorm.dither.patterns import Pattern
from liveorm.states import PatternName, Wiring

_REVIEW_STEPS = 300  # between looks at the measured orbit, which takes that long to follow
_AIM = 0.92  # of the budget, to leave room for the scatter of the measurement


@dataclass
class DitherSettings:
    """What an operator chooses."""

    amplitude: float
    """Peak offset, as a share of each corrector's `max_dither`."""
    pattern: PatternName
    budget: float
    """The rms orbit that dither may add. 0 is no cap."""


@dataclass(frozen=True)
class Order:
    """A pattern that is wanted. Building it takes a decomposition, so a thread does that."""

    choice: tuple[PatternName, bytes, float]
    """A pattern that was built for another choice must not be used."""
    allowance: float
    edition: int


class Sizing:
    """Draws offsets from a pattern that suits the present settings, once there is one."""

    def __init__(self, settings: DitherSettings, wiring: Wiring, seed: int | None) -> None:
        self._settings = settings
        self._overwritten = wiring == "overwriting"
        self._seeds = np.random.SeedSequence(seed)
        self._response: Floats | None = None
        self._edition = 0
        self._pattern: Pattern | None = None
        self._built: Order | None = None
        self._wanted: Order | None = None
        self._steps = 0
        # A feedback adds to random dither: up to √2 times, and √6 times where it erases each step.
        self._first_allowance = self._allowance = 0.4 if self._overwritten else 0.7

    def set_response(self, response: Floats) -> None:
        """(n, m) the best matrix at hand, with its rows in the unit of the budget."""
        self._response = response
        self._edition += 1

    def measured(self, orbit: float) -> None:
        """Take the rms orbit that dither is measured to add, and keep that within the budget."""
        budget, pattern = self._settings.budget, self._pattern
        if not budget or pattern is None or self._steps < _REVIEW_STEPS or not orbit > 0:
            return
        self._steps = 0
        in_use = pattern.orbit_rms / budget or self._allowance
        self._allowance = min(in_use * min(_AIM * budget / orbit, 1.15), 1.0)

    def ready(self, peaks: Floats) -> bool:
        """Whether there is a pattern for these (m,) peak offsets. If not, one is ordered."""
        settings = self._settings
        if self._overwritten and settings.pattern is PatternName.SHAPED:
            peaks = peaks / 2  # what is written is the difference of two draws
        choice = settings.pattern, peaks.tobytes(), settings.budget
        if self._wanted is not None and self._wanted.choice[::2] != choice[::2]:
            self._allowance, self._steps = self._first_allowance, 0
        self._wanted = Order(choice, self._allowance, self._edition)
        return self._built is not None and self._built.choice == choice

    def draw(self) -> Floats:
        """(m,) the next offsets. Only once `ready`."""
        assert self._pattern is not None
        self._steps += 1
        return self._pattern.next()

    def order(self) -> Order | None:
        """The pattern to `build` next, if any."""
        return None if self._wanted == self._built or self._response is None else self._wanted

    def build(self, order: Order) -> Pattern:
        """Make the pattern. It changes nothing that `draw` uses, so any thread may call it."""
        name, peaks, budget = order.choice
        assert self._response is not None
        allowed = budget * order.allowance if budget else math.inf
        rng = np.random.default_rng(self._seeds.spawn(1)[0])
        return Pattern(name, self._response, np.frombuffer(peaks), allowed, rng, self._pattern)

    def deliver(self, order: Order, pattern: Pattern) -> None:
        """Take what `build` made."""
        self._built, self._pattern = order, pattern
