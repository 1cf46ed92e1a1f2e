"""Turns a matrix file, or a configuration and its saved state, into a scenario to forecast."""

import math
import re
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from liveorm import units
from liveorm.arrays import Floats
from liveorm.config import Config, load_config
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.diagnosis.correction import LoopLevel, loop_stability, suggest
from liveorm.estimation.estimate import BpmStatus, Estimate, Method, Settings
from liveorm.estimation.theory.auto import frequency_response
from liveorm.estimation.theory.loop import Disturbance
from liveorm.files.formats import read_matrix
from liveorm.files.matrix import Matrix
from liveorm.files.reference import load_correction, load_reference
from liveorm.files.state import StateFolder, difference
from liveorm.report.planning import Scenario

_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)\s*")


@dataclass(frozen=True)
class Given:
    """What the user says of the ring. None leaves it to the source, or to a default."""

    readout_noise: str | None = None
    orbit_noise: str | None = None
    drift: str | None = None
    drift_colour: float = 0.9
    gain: float | None = None
    regularisation: float | None = None
    period: float | None = None
    memory: float | None = None
    uncertainty: float | None = None
    method: Method | None = None
    p0: float | None = None
    plane: str | None = None
    unit: str | None = None
    fresh: bool = False


@dataclass(frozen=True)
class Setup:
    """A scenario, with what is needed to talk about it."""

    scenario: Scenario
    period: float
    """Seconds a sample."""
    bpm_unit: str
    corrector_unit: str
    target: float | None
    """As configured, in percent."""
    budget: float | None
    notes: tuple[str, ...]
    """What was assumed."""


def set_up(source: Path, given: Given) -> Setup:
    """Read a configuration (`.toml`), or any file that holds a matrix."""
    config = load_config(source) if source.suffix.lower() == ".toml" else None
    if config is None:
        matrix = read_matrix(source, plane=given.plane, unit=given.unit)
        settings = Settings(
            bpm_groups=_runs(matrix.bpms), corrector_groups=_runs(matrix.correctors)
        )
    elif given.plane or given.unit:
        raise InputError("--plane and --unit are for a matrix file; a configuration has its own")
    else:
        matrix, settings = _from_config(source, config)
    response, estimate, notes = matrix.response, matrix.estimate, list(matrix.notes)
    if not (np.isfinite(response).all() and response.any()):
        raise InputError(f"{source}: expected a matrix of finite numbers that are not all zero")
    settings = replace(
        settings,
        method=given.method or settings.method,
        p0=given.p0 or settings.p0,
        prior=given.uncertainty or settings.prior,
        memory=settings.memory if given.memory is None else given.memory or None,
        dynamics=settings.dynamics if estimate is None else estimate.dynamics,
    )
    if given.p0 and settings.method != "paper":
        raise InputError("--p0: expected only with --method paper")

    bpm_units = matrix.bpms.units or ("",) * matrix.bpms.count
    first = bpm_units[0]
    factors = np.array(
        [units.factor(unit, first) if units.convertible(unit, first) else 1.0 for unit in bpm_units]
    )
    noise = _noise(given, estimate, settings, first, factors)
    if not isinstance(noise, Disturbance):
        notes.append("noise as measured; give its sources for a forecast without dither")
    correction = _correction(response, config, given, notes)
    if loop_stability(response, correction, settings.dynamics).level is LoopLevel.UNSTABLE:
        raise InputError("the feedback loop is unstable with this matrix and gain; lower --gain")
    so_far = None if given.fresh else estimate
    if so_far is not None:
        notes.append(f"carrying on from {so_far.samples:,} samples")

    limits = _limits(config)
    column = 0 if limits is None else int(np.flatnonzero(limits)[0])
    dither = config.dither if config else None
    return Setup(
        Scenario(response, correction, noise, settings, limits, factors, so_far),
        given.period or (0.1 if config is None else _step(config)),
        first,
        matrix.correctors.units[column] if matrix.correctors.units else "",
        dither.target if dither else None,
        dither.orbit_budget if dither else None,
        tuple(notes),
    )


def quantity(flag: str, text: str, unit: str) -> float:
    """A size such as `0.2um`, in `unit`. A bare number is in `unit` already."""
    match = _QUANTITY.fullmatch(text)
    if match is None or not math.isfinite(value := float(match[1])):
        raise InputError(f"{flag}: expected a size such as 0.0002 or 0.2um, not {text!r}")
    if match[2] and not unit:
        raise InputError(f"{flag}: the matrix states no unit to convert {text} to; give --unit")
    try:
        return value * units.factor(match[2], unit) if match[2] else value
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def _from_config(path: Path, config: Config) -> tuple[Matrix, Settings]:
    devices = config.bpm_devices, config.corrector_devices
    folder = StateFolder(config.state_dir)
    if folder.latest.exists() or folder.previous.exists():
        state, warning = folder.peek()
        if cause := difference(state, *devices):
            raise InputError(f"{config.state_dir}: saved for other devices or units: {cause}")
        matrix = state.matrix()
        settings = replace(config.settings, memory=state.settings.memory)
        return matrix.noting(warning) if warning else matrix, settings
    if (reference := config.reference) is None:
        raise InputError(
            f"{path}: a forecast needs a matrix: expected [reference] or a saved state"
        )
    response, notes = load_reference(
        reference.file, *devices, plane=reference.plane, unit=reference.unit
    )
    return Matrix(response, *devices).noting(*notes), config.settings


def _noise(
    given: Given, estimate: Estimate | None, settings: Settings, unit: str, factors: Floats
) -> Disturbance | Floats:
    readout = quantity("--readout-noise", given.readout_noise or "0", unit)
    orbit = quantity("--orbit-noise", given.orbit_noise or "0", unit)
    drift = quantity("--drift", given.drift or "0", unit)
    if readout or orbit or drift:
        return Disturbance(orbit / factors, None, drift, given.drift_colour, readout / factors)
    if estimate is None or settings.method == "paper" or not (estimate.noise > 0).any():
        raise InputError(
            "a forecast needs the noise: give --readout-noise, --orbit-noise or --drift, or the "
            'saved state of an IOC that has run with method = "auto"'
        )
    working = (estimate.noise > 0) & (estimate.bpm_status == BpmStatus.OK)
    # Until dither has shown the noise's colour, take it for readout noise, which slows it most.
    taps = estimate.whitening
    colour = frequency_response([1, -1]) if taps is None else 1 / frequency_response(taps)
    return np.outer(np.where(working, estimate.noise**2, np.inf), np.abs(colour) ** 2)


def _correction(response: Floats, config: Config | None, given: Given, notes: list[str]) -> Floats:
    feedback = config.feedback if config else None
    if config and feedback and feedback.file and given.regularisation is None:
        gain = feedback.gain if given.gain is None else given.gain
        matrix = load_correction(feedback.file, config.bpm_devices, config.corrector_devices)
        notes.append(f"feedback from {feedback.file.name}, with gain {gain:g}")
    else:
        gain = 0.3 if given.gain is None else given.gain
        regularisation = 0.01 if given.regularisation is None else given.regularisation
        matrix = suggest(response, regularisation)[0]
        notes.append(f"feedback taken to have gain {gain:g} and regularisation {regularisation:g}")
    if config and config.timing.feedback_period:
        gain *= min(_step(config) / config.timing.feedback_period, 1)
    return gain * matrix


def _limits(config: Config | None) -> Floats | None:
    if config is None or not any(group.max_dither for group in config.correctors):
        return None
    peaks = [group.max_dither or 0.0 for group in config.correctors]
    return np.repeat(peaks, [group.size for group in config.correctors])


def _step(config: Config) -> float:
    """Seconds from one dither step to the next. On a shared setpoint, it follows the feedback."""
    timing = config.timing
    step = timing.period * (math.floor(timing.settle / timing.period) + 1)
    shared = config.dither is not None and config.dither.wiring != "offset"
    return max(step, timing.feedback_period or 0) if shared else step


def _runs(devices: Devices) -> tuple[int, ...]:
    blank = ("",) * devices.count
    kinds = zip(devices.units or blank, devices.planes or blank, strict=True)
    return tuple(len(list(run)) for _, run in groupby(kinds))
