"""The plots of a report."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogFormatter, MaxNLocator

from liveorm.arrays import Floats, rms
from liveorm.devices import Devices
from liveorm.estimation.diagnosis.suspects import Diagnosis
from liveorm.estimation.estimate import Estimate
from liveorm.estimation.planes import scales
from liveorm.files.matrix import History, Matrix
from liveorm.report.figures import BLUE, GREY, ORANGE, RED, label, new_figure
from liveorm.report.findings import Moment

_DIVERGING = colormaps["RdBu_r"].with_extremes(bad="#c9ccd1")
_MOST_LABELS = 20


def heat_maps(estimate: Estimate, matrix: Matrix) -> Figure:
    """The estimate, its error bars, and its difference from the reference with its significance."""
    unit, scale = matrix.unit or "", np.ones((1, 1))
    if "," in unit:
        rows, columns = scales(estimate.response)
        scale = np.outer(_by_unit(rows, matrix.bpms), _by_unit(columns, matrix.correctors))
        unit = "relative to the rms in each unit"
    panels = [("Estimate", estimate.response / scale, unit, 100.0)]
    if estimate.reference.any():
        # The few rows and columns of faulty devices would leave all the rest white.
        panels.append(("Estimate − reference", estimate.difference / scale, unit, 97.0))
    if estimate.sigma.any():
        panels.append(("Error bars, 1σ", estimate.sigma / scale, unit, 97.0))
        if estimate.reference.any():
            sigma = np.where(estimate.sigma > 0, estimate.sigma, np.nan)
            panels.append(("Significance of the difference", estimate.difference / sigma, "σ", 97))

    lines = (len(panels) + 1) // 2
    figure = new_figure(3.9 * lines)
    for k, (title, values, what, share) in enumerate(panels):
        axes = figure.add_subplot(lines, 2, k + 1)
        limit = float(np.nanpercentile(np.abs(values), share)) or float(np.nanmax(np.abs(values)))
        image = _image(axes, values, max(limit, 3) if what == "σ" else limit or 1, what)
        if title.startswith("Error"):
            image.set(cmap="Purples", clim=(0, 1.2 * limit))
        label(axes, title, "Corrector", "BPM", grid=False)
        axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return figure


def gains(diagnosis: Diagnosis) -> Figure:
    """Each measured gain with its error bar. Suspects carry their rank."""
    figure = new_figure(5.4)
    sides = (
        ("BPM", diagnosis.bpm_gain, diagnosis.bpm_gain_sigma, diagnosis.bpm_measured),
        (
            "corrector",
            diagnosis.corrector_gain,
            diagnosis.corrector_gain_sigma,
            diagnosis.corrector_measured,
        ),
    )
    for axes, (device, value, sigma, measured) in zip(figure.subplots(2), sides, strict=True):
        ranks = {
            suspect.index: rank
            for rank, suspect in enumerate(diagnosis.suspects, 1)
            if suspect.device == device and suspect.index is not None
        }
        plain = measured & ~np.isin(np.arange(len(value)), list(ranks))
        index = np.flatnonzero(plain)
        axes.axhline(1, color=GREY, linewidth=0.8)
        axes.errorbar(index, value[plain], sigma[plain], fmt="o", ms=3, lw=0.8, color=BLUE)
        shown = plain | (measured & (np.abs(value - 1) < 0.3))
        low = (value - sigma)[shown].min(initial=0.99)
        high = (value + sigma)[shown].max(initial=1.01)
        axes.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
        axes.set_xlim(-0.5 - 0.01 * len(value), 1.01 * len(value) - 0.5)
        for k, rank in ranks.items():
            _mark(axes, k, rank, value[k] if measured[k] else -np.inf, sigma[k])
        name = device[0].upper() + device[1:]
        label(axes, f"{name} gains", name, "Gain")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return figure


def convergence(history: History, unit: str) -> Figure:
    """The error bars, and the distance from the reference, over the samples."""
    figure = new_figure(3.4)
    axes = figure.add_subplot()
    marker = "o" if len(history.samples) < 40 else ""
    for values, colour, name in (
        (history.discrepancy, ORANGE, "Distance from the reference"),
        (history.sigma_rms, BLUE, "Error bar"),
    ):
        shown = (history.samples > 0) & (values > 0)
        if shown.any():
            axes.loglog(
                history.samples[shown], values[shown], marker=marker, ms=4, color=colour, label=name
            )
    if axes.lines:
        axes.legend(frameon=False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:,.10g}")
            axis.set_minor_formatter(_PlainMinor(minor_thresholds=(1.5, 0.4)))
    label(axes, "", "Samples", _with_unit("rms", unit))
    return figure


def drift(moments: Sequence[Moment], unit: str) -> Figure:
    """How the matrix and the gains moved from snapshot to snapshot."""
    figure = new_figure(6.4)
    (distance, optics), lower = figure.subplots(2, 2, height_ratios=(1, 1.3))
    when = [datetime.fromtimestamp(moment.time, UTC) for moment in moments]
    days = dates.date2num(when)  # type: ignore[no-untyped-call]
    for values, colour, name in (
        ([moment.distance for moment in moments[:-1]], ORANGE, "Distance"),
        ([moment.sigma_rms for moment in moments[:-1]], BLUE, "Error bar of the snapshot"),
    ):
        distance.plot(days[:-1], values, "o-", ms=3, color=colour, label=name)
    distance.legend(frameon=False, fontsize=9)
    label(distance, "Distance from the last estimate", "UTC", _with_unit("rms", unit))
    changes = [100 * moment.diagnosis.optics_change for moment in moments]
    optics.plot(days, changes, "o-", ms=3, color=ORANGE)
    label(optics, "What gains cannot explain", "UTC", "% of the reference")
    optics.sharex(distance)
    for axes in (distance, optics):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])

    found = [moment.diagnosis for moment in moments]
    sides = (
        ("BPM", [np.where(d.bpm_measured, d.bpm_gain, np.nan) for d in found]),
        ("Corrector", [np.where(d.corrector_measured, d.corrector_gain, np.nan) for d in found]),
    )
    ticks = np.unique(np.linspace(0, len(moments) - 1, 6).round().astype(int))
    for axes, (name, rows) in zip(lower, sides, strict=True):
        _image(axes, 100 * (np.array(rows) - 1), 10, "gain − 1, %")
        label(axes, f"{name} gains", name, grid=False)
        axes.set_yticks(ticks, [f"{when[k]:%d %b %H:%M}" for k in ticks], fontsize=9)
    return figure


class _PlainMinor(LogFormatter):
    """Labels the minor ticks that matplotlib would label, as plain numbers."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.10g}" if super().__call__(x, pos) else ""


def _image(axes: Axes, values: Floats, limit: float, unit: str) -> AxesImage:
    # Few elements stay crisp; where there are more than pixels, none may drop out of sight.
    smoothing = "nearest" if max(values.shape) <= 400 else "antialiased"
    image = axes.imshow(values, _DIVERGING, aspect="auto", interpolation=smoothing)
    image.set_clim(-limit, limit)
    axes.figure.colorbar(image, pad=0.02).set_label(unit, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return image


def _mark(axes: Axes, index: int, rank: int, value: float, sigma: float) -> None:
    low, high = axes.get_ylim()
    edge = 0.05 * (high - low)
    place = float(np.clip(value, low + edge, high - edge))
    if place == value:
        axes.errorbar(index, place, sigma, fmt="o", ms=5, lw=1, color=RED)
    else:
        axes.plot(index, place, "v" if place > value else "^", ms=7, color=RED)
    if rank <= _MOST_LABELS:
        axes.annotate(
            str(rank), (index, place), (5, 2), textcoords="offset points", color=RED, weight="bold"
        )


def _by_unit(factors: Floats, devices: Devices) -> Floats:
    units = np.array(devices.units)
    pooled = factors.copy()
    for unit in set(units):
        pooled[units == unit] = rms(factors[units == unit])
    return pooled


def _with_unit(what: str, unit: str) -> str:
    return f"{what}, {unit}" if unit else what
