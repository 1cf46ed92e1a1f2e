"""The paper's numbers beside ours."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from liveorm.arrays import rms
from liveorm.estimation.theory import paper as theory
from liveorm_sim.paper.experiment import LONG_STEPS, P0, Case, Course

PASSIVE = Case()
DITHER_16 = Case(dither=0.016)
DITHER_20 = Case(dither=0.020)
LONG_PASSIVE = Case(steps=LONG_STEPS)
LONG_DITHER = Case(dither=0.020, steps=LONG_STEPS)

TOLERANCE = 0.2

Courses = Callable[[Case], Sequence[Course]]
"""Gives the runs of a case, one for each seed from 0."""


class Figure(NamedTuple):
    """A number of the paper, and ours for each seed."""

    name: str
    paper: float
    ours: Sequence[float]

    @property
    def median(self) -> float:
        """Over the seeds."""
        return float(np.median(self.ours))

    @property
    def deviation(self) -> float:
        """Of the median from the paper's number, relative to that."""
        return self.median / self.paper - 1


def figures(courses: Courses) -> list[Figure]:
    """Those that take 10⁵ steps."""
    rings = [PASSIVE.ring(seed) for seed in range(len(courses(PASSIVE)))]
    slowest = [theory.time_scales(PASSIVE.excitation(ring), P0)[0] for ring in rings]
    found = [Figure("rms of B (m/rad)", 6.6, [rms(ring.response) for ring in rings])]
    for name, case, discrepancy, orbit in (
        ("No dither", PASSIVE, 0.168, 0.10),
        ("16 µrad", DITHER_16, 0.056, 0.14),
        ("20 µrad", DITHER_20, 0.3 / 7, 0.16),
    ):
        runs = courses(case)
        found += [
            Figure(f"{name}: discrepancy (m/rad)", discrepancy, [r.discrepancy[-1] for r in runs]),
            Figure(f"{name}: orbit (mm)", orbit, [run.mean_orbit() for run in runs]),
        ]
    return [*found, Figure("No dither: slowest time scale (steps)", 1.6e5, slowest)]


def long_figures(courses: Courses) -> list[Figure]:
    """Those that take 5 × 10⁶ steps."""
    found = []
    for name, case, discrepancy, slope in (
        ("5 million steps, no dither", LONG_PASSIVE, 0.012, -1.92),
        ("5 million steps, 20 µrad", LONG_DITHER, 0.004, -2.0),
    ):
        runs = courses(case)
        found += [
            Figure(f"{name}: discrepancy (m/rad)", discrepancy, [r.discrepancy[-1] for r in runs]),
            Figure(f"{name}: slope of Tr(P'P)", slope, [r.late_slope(r.spread) for r in runs]),
        ]
    return found


def markdown(found: Sequence[Figure]) -> str:
    """A table whose columns line up in a terminal too."""
    rows = [("Figure", "Paper", "liveorm", "Off by", "Range over seeds")]
    rows += [
        (
            figure.name,
            _number(figure.paper),
            _number(figure.median),
            f"{100 * figure.deviation:+.1f} %",
            f"{_number(min(figure.ours))} to {_number(max(figure.ours))}",
        )
        for figure in found
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [" | ".join(map(str.ljust, row, widths)) for row in rows]
    lines.insert(1, " | ".join("-" * width for width in widths))
    return "".join(f"| {line} |\n" for line in lines)


def _number(value: float) -> str:
    return f"{round(value, -3):,.0f}" if value > 1e4 else f"{value:.3g}"
