"""The PV reference and the table of alarms, from the declarations."""

import re
from collections.abc import Iterator, Mapping

from docs.generate.markdown import code_list, page, table
from liveorm import pvs as ioc
from liveorm.pvs.spec import PV
from liveorm_sim import pvs as simulator

_SIZES = {"<matrix>": "NBPM·NCOR", "<bpms>": "NBPM", "<correctors>": "NCOR", "<modes>": "modes"}
_TYPES = {"float": "double", "int": "long", "enum": "enum", "string": "string", "text": "text"}

_INTRODUCTION = """\
Each name follows the `prefix` of the [configuration](configuration.md). **W** marks what can be
written. **A** marks a PV that raises an alarm: [operating](operating.md#alarms) says what to do.

A *text* is a CHAR waveform in UTF-8: read it with `caget -S`. *Modes* is the smaller of NBPM and
NCOR. Units in italics depend on the configuration. Where groups differ in unit, each element is in
the unit of its own BPM and corrector, and the PV shows that of the first group."""

_UNITS = (
    ("*orbit*", "The unit of the first `[[bpms]]` group"),
    ("*dither*", "The unit of the first `[[correctors]]` group that has a `max_dither`"),
    ("*response*", "The first BPM unit per the first corrector unit"),
    ("*correction*", "Its inverse"),
)

_SIMULATOR = f"""\
`liveorm-sim run` serves these after its `--prefix`, `{simulator.DEFAULT_PREFIX}` by default. `<i>`
is the number of a device, from 0. *Kick* is the unit of the correctors."""


def pvs_page() -> str:
    """Every PV of the IOC and of the simulator."""
    blocks = [_INTRODUCTION, table(("Unit", "Stands for"), _UNITS)]
    blocks += ["## The IOC", *_groups(ioc.GROUPS)]
    blocks += ["## The simulator", _SIMULATOR, *_groups(simulator.GROUPS)]
    return page("PVs", "ioc/liveorm/pvs/ and simulator/liveorm_sim/pvs.py", blocks)


def alarms_section() -> str:
    """What each alarm means and what to do, in the words that the alarm server shows."""
    rows = [
        (
            f"`{pv.name}`: {pv.alarm.title}",
            _with_names(pv.alarm.meaning),
            _with_names(pv.alarm.action),
        )
        for pv in ioc.ALL_PVS.values()
        if pv.alarm
    ]
    return table(("Alarm", "What it means", "What to do"), rows)


def _groups(groups: Mapping[str, tuple[PV, ...]]) -> Iterator[str]:
    for title, pvs in groups.items():
        yield f"### {title}"
        yield table(("PV", "", "Type", "Unit", "Meaning"), map(_row, pvs))


def _row(pv: PV) -> tuple[str, ...]:
    marks = " ".join(mark for mark, has in (("**W**", pv.writable), ("**A**", pv.alarm)) if has)
    size = "" if pv.size == 1 else f"[{_SIZES.get(str(pv.size), pv.size)}]"
    unit = re.sub("[<>]", "*", pv.unit)
    states = f"States, from 0: {code_list(pv.states)}." if pv.states else ""
    meaning = f"{pv.description}. {pv.help} {states}"
    return f"`{pv.name}`", marks, _TYPES[pv.kind] + size, unit, meaning


def _with_names(text: str) -> str:
    """Set the names of PVs as code."""
    name = r"\b[A-Z][A-Z_:]*[A-Z]\b"
    return re.sub(name, lambda word: f"`{word[0]}`" if word[0] in ioc.ALL_PVS else word[0], text)
