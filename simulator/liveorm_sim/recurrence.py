"""Linear recurrences over many samples, without a turn of a Python loop for each."""

import math
from collections.abc import Callable

import numpy as np

from liveorm.arrays import Floats

Step = Callable[[Floats, Floats], Floats]
"""Takes states (b, k), which it advances in place, and inputs (b, i); gives outputs (b, o)."""


def first_order(inputs: Floats, pole: float, before: Floats) -> Floats:
    """(T, k) y[t] = pole · y[t − 1] + inputs[t], from y[−1] = `before`."""
    outputs = inputs.copy()
    outputs[0] += pole * before
    if pole == 1:
        return np.cumsum(outputs, axis=0, out=outputs)
    reach = 1
    while reach < len(outputs) and abs(pole) ** reach > 1e-18:
        outputs[reach:] += pole**reach * outputs[:-reach]
        reach *= 2
    return outputs


def scan(step: Step, state: Floats, inputs: Floats) -> Floats:
    """(T, o) the outputs of a linear `step` for inputs (T, i). `state` (k,) is advanced in place.

    A long run is cut into stretches that are stepped side by side: once from rest, which by
    linearity tells the state in which each really starts, and once from there.
    """
    samples, size = len(inputs), len(state)
    outputs = []
    done = 0
    if samples >= max(64, 4 * size):
        length = math.isqrt(samples)
        count = samples // length
        done = count * length
        stretches = inputs[:done].reshape(count, length, -1).swapaxes(0, 1)
        from_rest = np.zeros((count, size))
        for row in stretches:
            step(from_rest, row)
        transition = np.eye(size)
        step(transition, np.zeros((size, inputs.shape[1])))
        across = np.linalg.matrix_power(transition, length)
        starts = np.empty((count, size))
        for index, gained in enumerate(from_rest):
            starts[index] = state
            state[:] = state @ across + gained
        outputs.append(np.stack([step(starts, row) for row in stretches], 1).reshape(done, -1))
    outputs += [step(state[None], row[None]) for row in inputs[done:]]
    return np.concatenate(outputs)
