"""A forecast as a table and as a plot."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from rich import box
from rich.table import Table
from rich.text import Text

from liveorm import units
from liveorm.report.figures import BLUE, GREY, ORANGE, label, new_figure
from liveorm.report.planning import Option
from liveorm.report.scenario import Setup
from liveorm.states import PatternName

_HOUR = 3600.0
_DAY = 24 * _HOUR
_SPANS = (("years", 365 * _DAY), ("days", _DAY), ("h", _HOUR), ("min", 60.0))
_TICKS = {"0.1 s": 0.1, "1 s": 1, "10 s": 10, "1 min": 60, "10 min": 600, "1 h": _HOUR}
_TICKS |= {"8 h": 8 * _HOUR, "2 days": 2 * _DAY, "2 weeks": 14 * _DAY, "3 months": 91 * _DAY}
_COLOURS = {None: GREY, PatternName.ROUND_ROBIN: ORANGE, PatternName.SHAPED: BLUE}
_DASHES = ("-", "--", ":", "-.")


def plan_table(setup: Setup, options: Sequence[Option], target: float) -> Table:
    """For each option, the time to `target` (a fraction) and the error after an hour."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("Dither")
    for heading in ("Orbit", "Amplitude", f"Time to {100 * target:g} %", "Samples", "After 1 h"):
        table.add_column(heading, justify="right")
    for option in options:
        samples = option.samples_to(target)
        mark = "*" if option.capped else ""
        cells = (
            option.pattern or "None",
            _size(option.orbit, setup.bpm_unit) if option.pattern else "",
            _size(option.amplitude, setup.corrector_unit) + mark if option.pattern else "",
            "never" if samples is None else spell_duration(samples * setup.period),
            "" if samples is None else f"{float(f'{samples:.3g}'):,.0f}",
            f"{100 * option.error_after(_HOUR / setup.period):.3g} %",
        )
        table.add_row(*map(Text, cells))
    if any(option.capped for option in options):
        table.caption = "* as much as max_dither allows"
    return table


def plan_plot(setup: Setup, options: Sequence[Option], target: float) -> Figure:
    """The expected error of each option over time, with a dot where it reaches `target`."""
    waits = [option.samples_to(target) for option in options]
    reached = [wait for wait in waits if wait] or [_HOUR / setup.period]
    last = max(min(10 * max(reached), 1e4 * min(reached)), 100)
    samples = np.geomspace(max(min(reached) / 300, 1), last, 120)
    figure = new_figure(4.6, 8.5)
    axes = figure.add_subplot()
    for k, (option, wait) in enumerate(zip(options, waits, strict=True)):
        colour = _COLOURS[option.pattern]
        dashes = _DASHES[sum(other.pattern == option.pattern for other in options[:k]) % 4]
        name = f"{option.pattern}, {_size(option.orbit, setup.bpm_unit)}"
        axes.loglog(
            samples * setup.period,
            100 * option.error(samples),
            dashes,
            color=colour,
            label=name if option.pattern else "No dither",
        )
        if wait and wait < last:
            axes.plot(wait * setup.period, 100 * target, "o", color=colour, ms=5, zorder=3)
    axes.axhline(100 * target, color="black", linewidth=0.8, label="Target")
    span = samples[[0, -1]] * setup.period
    ticks = {name: time for name, time in _TICKS.items() if span[0] <= time <= span[1]}
    if len(ticks) > 1:
        axes.set_xticks(list(ticks.values()), list(ticks))
        axes.set_xticks([], minor=True)
    axes.set_xlim(*span)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    for text in axes.legend(frameon=False, fontsize=9).get_texts():
        text.set_parse_math(False)
    time = "Time" if len(ticks) > 1 else "Time, s"
    label(axes, "Expected error, by dither and the orbit that it adds", time, "% of the rms matrix")
    return figure


def spell_duration(seconds: float) -> str:
    """Such as `45 s`, `12 min` or `3.5 days`."""
    if seconds == 0:
        return "reached"
    name, span = next(((name, span) for name, span in _SPANS if seconds >= 2 * span), ("s", 1.0))
    count = seconds / span
    return f"{count:.2g} {name}" if count < 10 else f"{count:,.0f} {name}"


def _size(value: float, unit: str) -> str:
    """With a prefix that leaves a readable number, where the unit takes one."""
    base = next((base for base in ("m", "rad", "A") if units.convertible(unit, base)), None)
    if base is not None and value > 0:
        value, unit = value * units.factor(unit, base), base
        for prefix in "mun":
            if value < 0.1:
                value, unit = 1000 * value, prefix + base
    return f"{value:.3g} {unit}".rstrip()
