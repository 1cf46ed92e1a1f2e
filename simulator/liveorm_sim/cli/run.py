"""`liveorm-sim run`."""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from liveorm.errors import InputError
from liveorm_sim.cli.options import number, pv_prefix
from liveorm_sim.live.wiring import Form, Wiring


def run(
    cells: Annotated[
        int | None, Option(help="Cells of the FODO ring. Absent: the paper's 10.", min=1)
    ] = None,
    lattice: Annotated[
        str | None, Option(help="In place of that, an accelerator-toolbox file, or `soleil`.")
    ] = None,
    matrix: Annotated[
        Path | None, Option(help="In place of that, a file with the true matrix.")
    ] = None,
    model: Annotated[
        Path | None, Option(help="A file with the model of --matrix, for feedback and IOC.")
    ] = None,
    plane: Annotated[
        Literal["x", "y", "xy"] | None, Option(help="Absent: x, or all of a matrix file.")
    ] = None,
    bpm_elements: Annotated[
        str | None, Option(help="Name of the lattice's BPMs. Absent: its monitors.")
    ] = None,
    corrector_elements: Annotated[
        str | None, Option(help="Name of the lattice's correctors. Absent: all of them.")
    ] = None,
    bpms: Annotated[
        int | None, Option(help="Keep only this many BPMs, evenly spread.", min=1)
    ] = None,
    correctors: Annotated[int | None, Option(help="The same for correctors.", min=1)] = None,
    errors: Annotated[
        float | None,
        number(
            "Relative rms error of the quadrupoles, or of the model's elements."
            " Absent: what puts the model 4.6 % off, as in the paper."
        ),
    ] = None,
    seed: Annotated[int, Option(help="Of errors and noise.", min=0)] = 0,
    orbit_noise: Annotated[float, number("White orbit step a reading, rms, in mm.")] = 0.001,
    correlation: Annotated[float, number("Of those steps, between neighbours.", 0, 1)] = 0.0,
    drift: Annotated[float, number("Coloured orbit step a reading, rms, in mm.")] = 0.0,
    drift_colour: Annotated[float, number("Its AR(1) coefficient.", 0, 0.9999)] = 0.9,
    readout_noise: Annotated[float, number("BPM readout noise, rms, in mm.")] = 0.001,
    delay: Annotated[int, Option(help="From corrector to orbit, in readings.", min=0, max=100)] = 0,
    supply_time: Annotated[float, number("Time constant of the supplies, in readings.")] = 0.0,
    damping_time: Annotated[float, number("Time constant of the orbit, in readings.")] = 0.0,
    feedback: Annotated[
        Literal["accumulating", "overwriting"], Option(help="How the feedback writes.")
    ] = "accumulating",
    gain: Annotated[float, number("Its loop gain.", 0, 2)] = 0.3,
    regularisation: Annotated[
        float, number("Its Tikhonov parameter, relative to the largest singular value.")
    ] = 0.01,
    feedback_every: Annotated[int, Option(help="Readings for each of its writes.", min=1)] = 1,
    rate: Annotated[float, number("Orbit readings a second.", 0.001, 10_000)] = 20.0,
    trims: Annotated[
        bool, Option(help="Serve trim PVs. Without them, dither shares the setpoints.")
    ] = True,
    bpm_pvs: Annotated[Form, Option(help="The form in which BPMs are served.")] = "both",
    corrector_pvs: Annotated[Form, Option(help="The same for correctors.")] = "both",
    working_point: Annotated[float, number("First value of the setpoints.", -math.inf)] = 0.0,
    drive_limit: Annotated[
        float, number("Of setpoints and trims, either way, in mrad.", above=True)
    ] = Wiring.drive_limit,
    prefix: Annotated[str, pv_prefix("Of the simulator's PVs.")] = Wiring.prefix,
    ioc_prefix: Annotated[str, pv_prefix("Of the liveorm IOC's PVs.")] = Wiring.ioc_prefix,
    write_config: Annotated[
        Path | None,
        Option(help="First write a matching liveorm.toml and model.npy to this folder."),
    ] = None,
    max_dither: Annotated[float, number("In that configuration, in mrad.", above=True)] = 0.02,
    duration: Annotated[
        float | None, number("Seconds to serve; 0 only writes the configuration. Absent: no end.")
    ] = None,
) -> None:
    """Serve a simulated ring and its orbit feedback over Channel Access.

    It listens where the EPICS_CAS_* variables say. A matrix file that states its units is served
    in those, and they then stand for mm and mrad here.
    """
    from liveorm.estimation.estimate import Dynamics
    from liveorm_sim.feedback import Feedback
    from liveorm_sim.live.configuration import write_configuration
    from liveorm_sim.live.process import RELAXATION, SPIKE_SIZE, serve
    from liveorm_sim.noise import Noise
    from liveorm_sim.optics.choice import choose, thinned, with_default_errors
    from liveorm_sim.ring import Ring

    if abs(working_point) >= drive_limit:
        raise InputError(f"--working-point: expected less than --drive-limit, {drive_limit:g}")
    if prefix == ioc_prefix:
        raise InputError("--prefix and --ioc-prefix: expected two different prefixes")
    optics = choose(cells, lattice, matrix, model, plane, bpm_elements, corrector_elements)
    optics = thinned(optics, bpms, correctors)
    if errors is not None:
        optics = optics.with_errors(errors, seed)
    elif model is None:
        optics = with_default_errors(optics, seed)
    noise = Noise(
        orbit=orbit_noise,
        correlation=correlation,
        drift=drift,
        drift_colour=drift_colour,
        readout=readout_noise,
        spike_size=SPIKE_SIZE,
        relaxation=RELAXATION,
    )
    ring = Ring(
        optics,
        noise,
        Feedback(gain, regularisation, feedback),
        Dynamics(delay, supply_time, damping_time),
        seed=seed,
        working_point=working_point,
    )
    wiring = Wiring(
        prefix, ioc_prefix, 1 / rate, feedback_every, bpm_pvs, corrector_pvs, trims, drive_limit
    )
    if write_config is not None:
        typer.echo(f"Wrote {write_configuration(write_config, ring, wiring, max_dither)}")
    if duration != 0:
        serve(ring, wiring, duration, typer.echo)
