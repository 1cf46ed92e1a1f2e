"""`liveorm plan`."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from liveorm.errors import InputError

_PLOT_KINDS = ("png", "svg", "pdf")


class _Method(StrEnum):
    AUTO = "auto"
    PAPER = "paper"


def _size(help: str) -> Any:
    return typer.Option(metavar="SIZE", help=help)


def _number(help: str, low: float, high: float) -> Any:
    def check(option: typer.CallbackParam, value: float | None) -> float | None:
        if value is not None and not (low <= value <= high and math.isfinite(value)):
            raise InputError(f"{option.opts[0]}: expected {low:g} to {high:g}, not {value:g}")
        return value

    return typer.Option(metavar="NUMBER", help=help, callback=check)


def plan(
    source: Annotated[
        Path, typer.Argument(help="A matrix file, a saved state, or a configuration (.toml).")
    ],
    target: Annotated[
        float | None,
        _number(
            "The error to reach, in % of the rms matrix. Default: as configured, or 2.", 1e-6, 100
        ),
    ] = None,
    orbit: Annotated[
        list[str] | None,
        _size(
            "The rms orbit that dither may add. Repeat it to compare. "
            "Default: the configured budget, or 0.3, 1 and 3 times the noise."
        ),
    ] = None,
    amplitude: Annotated[
        list[str] | None, _size("A peak offset, in place of --orbit or beside it.")
    ] = None,
    readout_noise: Annotated[str | None, _size("White noise of the BPMs, rms.")] = None,
    orbit_noise: Annotated[str | None, _size("White steps of the orbit, rms a sample.")] = None,
    drift: Annotated[str | None, _size("Coloured steps of the orbit, rms a sample.")] = None,
    drift_colour: Annotated[float, _number("The AR(1) coefficient of --drift.", 0, 0.99)] = 0.9,
    gain: Annotated[
        float | None, _number("The feedback's loop gain. Default: as configured, or 0.3.", 0, 100)
    ] = None,
    regularisation: Annotated[
        float | None,
        _number(
            "The feedback's Tikhonov parameter, relative to the largest singular value. "
            "Default: the configured matrix, or 0.01.",
            0,
            1,
        ),
    ] = None,
    period: Annotated[
        float | None, _number("Seconds a sample. Default: as configured, or 0.1.", 1e-4, 3600)
    ] = None,
    memory: Annotated[
        float | None, _number("The estimator's memory in samples. 0 is none.", 0, 1e12)
    ] = None,
    uncertainty: Annotated[
        float | None,
        _number(
            "How far the matrix is off at the start, as a fraction. "
            "Default: as configured, or 0.1.",
            1e-6,
            100,
        ),
    ] = None,
    method: Annotated[
        _Method | None, typer.Option(help="The estimator. Default: as configured, or auto.")
    ] = None,
    p0: Annotated[
        float | None,
        _number("The paper's initial P, in 1/(corrector unit)². Default: 1.", 1e-30, 1e30),
    ] = None,
    plane: Annotated[
        str | None, typer.Option(metavar="x|y", help="The plane to take from a matrix file.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(help="The unit of a matrix file that states none, such as m/rad.")
    ] = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Forecast from a reset, and not from the saved state.")
    ] = False,
    plot: Annotated[Path, typer.Option(help="The plot to write: PNG, SVG or PDF.")] = Path(
        "plan.png"
    ),
) -> None:
    """Forecast the time to an accuracy, for so much orbit.

    A SIZE is in the unit of the first BPM or corrector, or has its own, as in 0.2um. With a saved
    state the noise is known; otherwise give at least one of its three sources.
    """
    from rich.console import Console

    from liveorm.files.atomic import write_atomically
    from liveorm.report.figures import render
    from liveorm.report.plan_output import plan_plot, plan_table
    from liveorm.report.planning import Planner
    from liveorm.report.scenario import Given, quantity, set_up

    if (kind := plot.suffix.lower().lstrip(".")) not in _PLOT_KINDS:
        raise InputError(f"--plot: expected a name that ends in .png, .svg or .pdf, not {plot}")
    if plane not in (None, "x", "y"):
        raise InputError(f"--plane: expected x or y, not {plane!r}")
    given = Given(
        readout_noise=readout_noise,
        orbit_noise=orbit_noise,
        drift=drift,
        drift_colour=drift_colour,
        gain=gain,
        regularisation=regularisation,
        period=period,
        memory=memory,
        uncertainty=uncertainty,
        method=None if method is None else method.value,
        p0=p0,
        plane=plane,
        unit=unit,
        fresh=fresh,
    )
    setup = set_up(source, given)
    planner = Planner(setup.scenario)
    orbits = [quantity("--orbit", text, setup.bpm_unit) for text in orbit or ()]
    amplitudes = [quantity("--amplitude", text, setup.corrector_unit) for text in amplitude or ()]
    if not (orbits or amplitudes):
        orbits = [setup.budget] if setup.budget else [k * planner.noise for k in (0.3, 1, 3)]
    options = planner.options(orbits, amplitudes)
    goal = (target or setup.target or 2) / 100

    n, m = setup.scenario.response.shape
    typer.echo(
        f"{n} BPMs, {m} correctors, a sample every {setup.period:g} s, "
        f"method {setup.scenario.settings.method}, {100 * options[0].error_after(0):.3g} % off now"
    )
    for note in setup.notes:
        typer.echo(f"note: {note}")
    Console().print(plan_table(setup, options, goal))
    write_atomically(plot, render(plan_plot(setup, options, goal), kind))
    typer.echo(f"wrote {plot}")
