"""The paper's main plots. Curves are medians over seeds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from liveorm.arrays import Floats, rms
from liveorm.estimation.theory import paper as theory
from liveorm_sim.paper.experiment import P0, Case, Course
from liveorm_sim.paper.figures import (
    DITHER_16,
    DITHER_20,
    LONG_DITHER,
    LONG_PASSIVE,
    PASSIVE,
    Courses,
)

WINDOW = replace(DITHER_20, dither_during=(20_000, 40_000))
NOISE_SCAN = [Case(noise=noise) for noise in (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0)]
DITHER_SCAN = [Case(dither=urad / 1000) for urad in (0, 4, 8, 12, 16, 20, 30, 40)]
# More noise and more steps than elsewhere, to get to where the two cases part.
FEWER_BPMS = Case(noise=0.3, bpms=9, steps=400_000)
FEWER_CORRECTORS = Case(noise=0.3, correctors=9, steps=400_000)

_DISCREPANCY, _ORBIT = "Discrepancy (m/rad)", "rms orbit (mm)"
_PAPER: dict[str, Any] = {"marker": "*", "markersize": 12, "color": "black", "linestyle": ""}


def over_time(courses: Courses) -> Figure:
    """Orbit and discrepancy without dither, with it for a while, and with it throughout."""
    figure, (orbit, discrepancy) = _sheet(2, 1, (7.5, 5), sharex=True)
    for label, case in (
        ("No dither", PASSIVE),
        ("20 µrad from step 20,000 to 40,000", WINDOW),
        ("20 µrad throughout", DITHER_20),
    ):
        course = _median(courses(case))
        orbit.plot(course.steps, course.orbit, label=label)
        discrepancy.plot(course.steps, course.discrepancy)
    orbit.plot([PASSIVE.steps] * 2, [0.10, 0.16], label="The paper", **_PAPER)
    discrepancy.plot([PASSIVE.steps] * 2, [0.168, 0.3 / 7], **_PAPER)
    orbit.set(ylabel=_ORBIT, ylim=(0, 0.2))
    orbit.legend(loc="lower center", ncols=2)
    discrepancy.set(xlabel="Step", ylabel=_DISCREPANCY, ylim=(0, None))
    return figure


def scans(courses: Courses) -> Figure:
    """The final discrepancy against noise, against dither, and against the orbit of either."""
    figure, (by_noise, by_dither, by_orbit) = _sheet(1, 3, (10, 3.4), sharey=True)
    for axes, label, cases, values in (
        (by_noise, "More noise", NOISE_SCAN, [case.noise for case in NOISE_SCAN]),
        (by_dither, "More dither", DITHER_SCAN, [1000 * case.dither for case in DITHER_SCAN]),
    ):
        medians = [_median(courses(case)) for case in cases]
        final = [course.discrepancy[-1] for course in medians]
        expected = [_expected(case, courses, np.array([case.steps]))[0] for case in cases]
        axes.plot(values, final, "o", label="Simulation")
        axes.plot(values, expected, "--", color="C3", label="Theory")
        by_orbit.plot([course.mean_orbit() for course in medians], final, "o-", label=label)
    by_noise.plot([PASSIVE.noise], [0.168], label="The paper", **_PAPER)
    by_dither.plot([0, 1000 * DITHER_16.dither, 20], [0.168, 0.056, 0.3 / 7], **_PAPER)
    by_noise.set(xlabel="Noise $σ_w$ (mm)", ylabel=_DISCREPANCY, ylim=(0, 0.32))
    by_dither.set(xlabel="Dither (µrad)")
    by_orbit.set(xlabel=_ORBIT, xlim=(0, 0.35))
    by_noise.legend()
    by_orbit.legend()
    return figure


def shapes(courses: Courses) -> Figure:
    """A BPM fewer (n < m), and a corrector fewer (n > m)."""
    figure, axes = _sheet(2, 2, (9, 5), sharex=True, sharey="row")
    for orbit, discrepancy, title, case in (
        (axes[0], axes[2], "9 BPMs, 10 correctors, $σ_w$ = 0.3 mm", FEWER_BPMS),
        (axes[1], axes[3], "10 BPMs, 9 correctors, $σ_w$ = 0.3 mm", FEWER_CORRECTORS),
    ):
        course = _median(courses(case))
        orbit.loglog(course.steps, course.orbit, label="Whole orbit")
        orbit.loglog(course.steps, course.correctable, "--", label="Correctable part")
        orbit.set(title=title)
        discrepancy.loglog(course.steps, course.discrepancy, linewidth=2.5, label="Simulation")
        onward = np.geomspace(course.steps[0], 1e8, 50)
        discrepancy.loglog(onward, _expected(case, courses, onward), "--C3", label="Theory")
        discrepancy.set(xlabel="Step")
    for first, label in ((axes[0], _ORBIT), (axes[2], _DISCREPANCY)):
        first.set(ylabel=label)
        first.legend()
    return figure


def against_theory(courses: Courses) -> Figure:
    """The simulation beside the averaged recursion and G_T, and the time scales of the modes."""
    figure, (passive, dithered, scales) = _sheet(1, 3, (11, 3.6))
    for axes, title, case in ((passive, "No dither", PASSIVE), (dithered, "20 µrad", DITHER_20)):
        _theory_curves(axes, case, courses)
        axes.set(title=title, ylim=(0.02, 0.4))
        axes.set_yticks(ticks := [0.02, 0.05, 0.1, 0.2, 0.3], map(str, ticks))
        axes.tick_params(which="minor", labelleft=False)
    passive.legend()
    ring, urad = PASSIVE.ring(0), np.linspace(0, 30, 31)
    excitations = [Case(dither=z / 1000).excitation(ring, as_published=True) for z in urad]
    scales.semilogy(urad, [theory.time_scales(each, P0) for each in excitations], color="C0")
    scales.plot([0], [1.6e5], label="The paper", **_PAPER)
    scales.set(title="Modes of the paper's Q", xlabel="Dither (µrad)", ylabel="Time scale (steps)")
    scales.legend()
    return figure


def asymptotics(courses: Courses) -> Figure:
    """Five million steps, into the regime where the error falls as the root of time."""
    figure, (passive, dithered, spread) = _sheet(1, 3, (11, 3.6))
    for axes, title, case in (
        (passive, "No dither", LONG_PASSIVE),
        (dithered, "20 µrad", LONG_DITHER),
    ):
        _theory_curves(axes, case, courses)
        course = _median(courses(case))
        steps = course.steps
        axes.loglog(
            steps,
            _asymptote(case, courses, steps),
            "-.",
            color="gray",
            label=r"Asymptotic $1/\sqrt{T}$",
        )
        axes.set(title=title, ylim=(0.002, 0.4))
        slope = course.late_slope(course.spread)
        spread.loglog(steps, course.spread, label=f"{title}: late slope {slope:.2f}")
    spread.set(xlabel="Step", ylabel=r"Tr $P^\top P$")
    passive.legend()
    spread.legend()
    return figure


def _theory_curves(axes: Axes, case: Case, courses: Courses) -> None:
    course = _median(courses(case))
    steps = course.steps
    few = np.geomspace(steps[0], steps[-1], 13)
    recursion = _over_rings(
        case, courses, lambda q, start: theory.averaged_recursion(q, start, steps, P0)[0]
    )
    transferred = _over_rings(
        case, courses, lambda q, start: [rms(start @ theory.transfer(q, t, P0)) for t in few]
    )
    axes.loglog(steps, course.discrepancy, linewidth=2.5, label="Simulation")
    axes.loglog(steps, recursion, ":", color="C2", label="Averaged recursion")
    axes.loglog(few, transferred, ".", color="C2", label="$G_T$")
    axes.loglog(steps, _expected(case, courses, steps), "--", color="C3", label="$G_T$ and scatter")
    axes.set(xlabel="Step", ylabel=_DISCREPANCY)


def _expected(case: Case, courses: Courses, steps: Floats) -> Floats:
    return _over_rings(
        case, courses, lambda q, start: theory.expected_discrepancy(q, start, case.noise, steps, P0)
    )


def _asymptote(case: Case, courses: Courses, steps: Floats) -> Floats:
    return _over_rings(
        case, courses, lambda q, _: theory.asymptotic_discrepancy(q, case.noise, steps)
    )


def _over_rings(case: Case, courses: Courses, curve: Callable[[Floats, Floats], Any]) -> Floats:
    """The median of a function of Q and b₀, over the rings that were simulated."""
    rings = [case.ring(seed) for seed in range(len(courses(case)))]
    curves = [curve(case.excitation(ring), ring.model - ring.response) for ring in rings]
    return np.asarray(np.median(curves, axis=0))


def _median(runs: Sequence[Course]) -> Course:
    return Course(*np.median(runs, axis=0))


def _sheet(
    rows: int, columns: int, inches: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(inches, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure, panels
