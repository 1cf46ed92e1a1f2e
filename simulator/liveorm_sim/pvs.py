"""Every PV that the simulator serves, declared once.

Sizes: `<bpms>` is NBPM, `<correctors>` NCOR and `<matrix>` their product. Units: `<orbit>` is that
of the BPMs, `<kick>` that of the correctors, `<response>` the one per the other and `<correction>`
its inverse. In the names of `DEVICES`, `<i>` stands for a device's number, counted from 0.
"""

from enum import StrEnum

from liveorm.pvs.spec import OFF_ON, PV

DEFAULT_PREFIX = "SIM:"
DEFAULT_IOC_PREFIX = "ORM:"
"""The prefix of the liveorm IOC in the configurations that the simulator writes."""


class BpmFault(StrEnum):
    """`BPM:FAULT`."""

    NONE = "Healthy"
    DEAD = "Dead"
    STUCK = "Stuck"


def _knob(name: str, description: str, help: str = "", unit: str = "", precision: int = 3) -> PV:
    return PV(name, "float", description, help, unit, precision=precision, writable=True)


def _switch(name: str, description: str, help: str, states: tuple[str, ...] = OFF_ON) -> PV:
    return PV(name, "enum", description, help, states=states, writable=True)


def _button(name: str, description: str, help: str) -> PV:
    return _switch(name, description, f"Write 1. {help}", ("Idle", "Go"))


def _index(name: str, description: str) -> PV:
    shows = "Counted from 0. The knobs beside it then show that one."
    return PV(name, "int", description, shows, writable=True)


BPM_READING = PV(
    "BPM<i>:POS", "float", "Beam position", "NaN and INVALID when dead.", "<orbit>", precision=5
)
SETPOINT = _knob("COR<i>:SP", "Corrector setpoint", "The feedback writes it too.", "<kick>", 6)
TRIM = _knob("COR<i>:TRIM", "Corrector trim", "The supply adds it to the setpoint.", "<kick>", 6)
DEVICES = (BPM_READING, SETPOINT, TRIM)

WAVEFORMS = (
    PV("ORBIT", "float", "All beam positions", "NaN where dead.", "<orbit>", "<bpms>", 5),
    PV("SETPOINTS", "float", "All setpoints", "", "<kick>", "<correctors>", 6, writable=True),
    PV("TRIMS", "float", "All trims", "", "<kick>", "<correctors>", 6, writable=True),
)

RING = (
    PV("NBPM", "int", "Number of BPMs"),
    PV("NCOR", "int", "Number of correctors"),
    PV("NQUAD", "int", "Number of quadrupoles", "0 for a ring made from a matrix."),
    PV(
        "BTRUE",
        "float",
        "True response matrix",
        "NBPM × NCOR, row-major, device gains included. No real ring has this PV.",
        "<response>",
        "<matrix>",
        4,
    ),
    PV("BMODEL", "float", "Matrix without errors", "Row-major.", "<response>", "<matrix>", 4),
    PV("CYCLE", "int", "Count of orbit readings", "Posted after each, with its timestamp."),
    PV("LATE", "int", "Periods that passed without a reading", "The simulator was too slow."),
    PV("ORBIT:RMS", "float", "rms orbit", "Over the last second.", "<orbit>", precision=5),
    PV(
        "BEAM_OK",
        "enum",
        "Beam permit",
        "Yes while there is beam and PERMIT is on.",
        states=("No", "Yes"),
    ),
    PV("CURRENT", "float", "Beam current", "For a gate.", "mA", precision=1),
    PV("FAULTS", "text", "What has been spoiled", "One a line.", size=1024),
)

FEEDBACK = (
    _switch(
        "FB:ENABLE",
        "Run the orbit feedback",
        "If it runs into a drive limit, it goes back to its last good setpoints and stops.",
    ),
    _knob("FB:GAIN", "Loop gain", "From 0 to 2.", precision=2),
    _switch(
        "FB:ADAPT",
        "Keep adopting the IOC's CORRECTION",
        "The paper's adaptive mode. A suggestion is taken only while the IOC's TRUST is Good.",
    ),
    _button("FB:ADOPT", "Adopt the IOC's CORRECTION once", "Refused unless its TRUST is Good."),
    _button("FB:REVERT", "Go back to the model's correction", "This also switches FB:ADAPT off."),
    PV("FB:MESSAGE", "text", "What the feedback is doing", size=256),
    PV(
        "FB:K",
        "float",
        "Correction matrix in use",
        "NCOR × NBPM, row-major, gain included: setpoint change = −FB:K · orbit.",
        "<correction>",
        "<matrix>",
        4,
    ),
)

KNOBS = (
    _index("QUAD:INDEX", "Quadrupole to spoil"),
    _knob("QUAD:ERROR", "Its strength error", "Refused if the ring would be unstable.", "%", 2),
    _index("BPM:INDEX", "BPM to spoil"),
    _knob("BPM:GAIN", "Its gain", "1 is healthy, −1 reversed."),
    _switch("BPM:FAULT", "Its fault", "Dead reads NaN, stuck repeats a value.", tuple(BpmFault)),
    _index("COR:INDEX", "Corrector to spoil"),
    _knob("COR:GAIN", "Its gain", "1 is healthy, 0 dead, −1 reversed."),
    _knob("NOISE:ORBIT", "White orbit step, rms", "The paper's noise.", "<orbit>", 5),
    _knob("NOISE:DRIFT", "Coloured orbit step, rms", "", "<orbit>", 5),
    _knob("NOISE:READOUT", "BPM readout noise, rms", "", "<orbit>", 5),
    _knob("NOISE:SPIKES", "Share of readings that are spikes", "", "%", 2),
    _switch("BEAM", "Stored beam", "Write 0 to lose it, 1 to refill.", ("Lost", "Stored")),
    _switch("PERMIT", "Give the beam permit", "Off withholds BEAM_OK, with the beam still there."),
    _button(
        "MEND", "Undo every fault", "Optics, gains, noise, beam and permit are as at the start."
    ),
)

GROUPS: dict[str, tuple[PV, ...]] = {
    "Devices": DEVICES,
    "Waveforms": WAVEFORMS,
    "Ring": RING,
    "Feedback": FEEDBACK,
    "Knobs": KNOBS,
}

ALL_PVS: dict[str, PV] = {pv.name: pv for group in GROUPS.values() for pv in group}

FIXED_PVS: dict[str, PV] = {pv.name: pv for pv in (*WAVEFORMS, *RING, *FEEDBACK, *KNOBS)}
"""Those whose names are the same on every ring."""


def device_names(template: PV, count: int) -> list[str]:
    """The names, without prefix, that one of `DEVICES` has on a ring with `count` of them."""
    return [template.name.replace("<i>", str(index)) for index in range(count)]
