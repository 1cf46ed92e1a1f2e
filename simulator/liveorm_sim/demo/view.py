"""The demo's output: a live panel on a terminal, and a line a second anywhere else."""

import math
import re
import shlex
import sys
from collections import deque
from pathlib import Path
from typing import NamedTuple

from rich.console import RenderableType
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from liveorm.estimation.estimate import Trust
from liveorm_sim.demo.watch import Watch

_BARS = "▁▂▃▄▅▆▇█"
_COLOURS: dict[str, str] = {Trust.GOOD: "bold green", Trust.SUSPECT: "bold red"}
_SECONDS_SHOWN = 40


class Names(NamedTuple):
    """What the demo's ring calls things."""

    ring: str
    ioc: str
    """The two prefixes."""
    orbit: str
    response: str
    """The two units."""


class View:
    """Turns what is watched into words."""

    def __init__(self, watch: Watch, names: Names) -> None:
        self._watch, self._names = watch, names
        self._first = watch.number("DISCREPANCY:TRUE")
        self._history: deque[tuple[float, float]] = deque(maxlen=_SECONDS_SHOWN)
        self._told: dict[str, str] = {}

    def heading(self) -> str:
        """The titles over `lines`."""
        orbit, response = f"orbit {self._names.orbit}", self._names.response
        return (
            f"The true discrepancy and the error bar are rms, in {response}.\n"
            f"{'time s':>6} {'samples':>8} {orbit:>10} {'true discrepancy':>17} {'error bar':>10}"
            f"  {'trust':<10}  dither"
        )

    def lines(self, seconds: float) -> str:
        """One row of figures, and below it whatever news there is."""
        number, words = self._watch.number, self._watch.words
        row = (
            f"{seconds:6.0f} {number('SAMPLES'):8.0f} {number('ORBIT:RMS'):10.4f}"
            f" {number('DISCREPANCY:TRUE'):17.4f} {number('SIGMA_RMS'):10.4f}"
            f"  {words('TRUST'):<10}  {words('DITHER:STATE')}"
        )
        news = []
        for title, text in self._notes().items():
            # Figures in brackets and counts of suggestions change all the time, and are no news.
            gist = re.sub(r"\(.*?\)|suggestion \d+", "", text)
            if gist != self._told.get(title, gist) and title != "IOC":
                news.append(f"       {title}: {text}")
            self._told[title] = gist
        return "\n".join([row, *news])

    def panel(self, seconds: float) -> RenderableType:
        """The whole state, with the course of the last seconds on a logarithmic scale."""
        number, words = self._watch.number, self._watch.words
        true, sigma, unit = number("DISCREPANCY:TRUE"), number("SIGMA_RMS"), self._names.response
        self._history.append((true, sigma))
        true_bars, sigma_bars = self._sparklines()
        rows = {
            "Samples": Text(f"{number('SAMPLES'):.0f}"),
            "Orbit, rms": Text(f"{number('ORBIT:RMS'):.4f} {self._names.orbit}"),
            "True discrepancy": Text.assemble(f"{true:.4f} {unit}  ", (true_bars, "yellow")),
            "Error bar": Text.assemble(f"{sigma:.4f} {unit}  ", (sigma_bars, "cyan")),
            "Since the start": Text(self._progress()),
            "Trust": Text(words("TRUST"), _COLOURS.get(words("TRUST"), "yellow")),
            "Dither": Text(f"{words('DITHER:STATE')}  {words('DITHER:REASON')}"),
        } | {title: Text(text) for title, text in self._notes().items()}
        grid = Table.grid(padding=(0, 2))
        grid.add_column(style="bold", no_wrap=True)
        for title, text in rows.items():
            grid.add_row(title, text)
        title = f"liveorm, {number('NBPM'):.0f} x {number('NCOR'):.0f}, {seconds:.0f} s"
        return Panel(grid, title=title, subtitle="Ctrl-C ends the demo")

    def summary(self, seconds: float) -> str:
        """The last word."""
        number, unit = self._watch.number, self._names.response
        return (
            f"After {seconds:.0f} s and {number('SAMPLES'):.0f} samples the true discrepancy went "
            f"from {self._first:.4f} to {number('DISCREPANCY:TRUE'):.4f} {unit}: "
            f"{self._progress()}.\n"
            f"The IOC's own error bar is {number('SIGMA_RMS'):.4f} {unit}, "
            f"and TRUST is {self._watch.words('TRUST')}."
        )

    def _notes(self) -> dict[str, str]:
        words = self._watch.words
        return {
            "IOC": words("MESSAGE") or words("STATE"),
            "Feedback": words("FB:MESSAGE"),
            "Faults": words("FAULTS"),
            "Suspects": words("SUSPECTS") or "None",
        }

    def _progress(self) -> str:
        now = self._watch.number("DISCREPANCY:TRUE")
        if not (now > 0 and self._first > 0):
            return "no ratio to give"
        if now > self._first:
            return f"{now / self._first:.1f} times larger"
        return f"{self._first / now:.1f} times smaller"

    def _sparklines(self) -> list[str]:
        """One for the discrepancy and one for the error bar, on the same scale."""
        known = [math.log(value) for pair in self._history for value in pair if value > 0]
        top = max(known, default=0.0)
        bottom = min([*known, top - math.log(4)])

        def bar(value: float) -> str:
            if not value > 0:
                return " "
            return _BARS[round((math.log(value) - bottom) / (top - bottom) * (len(_BARS) - 1))]

        return ["".join(map(bar, series)) for series in zip(*self._history, strict=True)]


def directions(names: Names, search: str) -> str:
    """How to reach the demo from another terminal."""
    get, put, sim = map(_command, ("caproto-get", "caproto-put", "liveorm-sim"))
    return f"""\
The ring ({names.ring}) and the IOC ({names.ioc}) serve on this machine only. From another terminal:
  export EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST="{search}"
  {get} --no-repeater {names.ioc}TRUST {names.ioc}SIGMA_RMS
  {put} --no-repeater {names.ring}BPM:GAIN 1.3    # spoil a BPM
  {sim} screens screens    # for Phoebus:
  export JAVA_TOOL_OPTIONS=-Djca.use_env=true EPICS_CA_MAX_ARRAY_BYTES=100000000
  phoebus -resource screens/liveorm-simulator.bob
"""


def _command(name: str) -> str:
    """The script of this environment, which need not be on the PATH of the other terminal."""
    script = Path(sys.executable).with_name(name)
    if not script.exists():
        return name
    near = script.is_relative_to(Path.cwd()) and script.parent != Path.cwd()
    return shlex.quote(str(script.relative_to(Path.cwd()) if near else script))
