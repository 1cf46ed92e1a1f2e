"""The PVs with which an operator runs the IOC and its dither."""

from liveorm.pvs.spec import OFF_ON, PV, Guidance
from liveorm.states import DitherState, PatternName, State


def _button(name: str, description: str, help: str) -> PV:
    return PV(name, "enum", description, f"Write 1. {help}", states=("Idle", "Go"), writable=True)


CONTROL = (
    PV(
        "STATE",
        "enum",
        "What the IOC is doing",
        states=tuple(State),
        archive=1,
        alarm=Guidance(
            "not learning",
            "The IOC is not learning: an input is disconnected or stale (MAJOR), or its frames "
            "cannot be used (MINOR).",
            "MESSAGE names the first PV at fault. The IOC resumes by itself when the input is "
            "back.",
            delay=10,
        ),
    ),
    PV("MESSAGE", "text", "Why, and what to do", size=512, archive=1),
    PV("PAUSE", "enum", "Pause learning and dither", states=OFF_ON, writable=True, archive=1),
    _button("RESET", "Start again from the reference", "A copy of the state is kept."),
    _button(
        "BREF:ADOPT",
        "Take the estimate as the reference",
        "Refused while TRUST is Learning or Suspect. What was learned is kept.",
    ),
    _button("BREF:REVERT", "Go back to the configured reference", "What was learned is kept."),
    _button("CHANGED:CLEAR", "Clear the CHANGED alarm", "The estimate is not touched."),
    PV(
        "MEMORY",
        "float",
        "Memory of the estimator",
        "0 never forgets.",
        "samples",
        precision=0,
        writable=True,
        archive=1,
    ),
    PV(
        "TARGET",
        "float",
        "Accuracy at which dither winds down",
        "For SIGMA_REL. 0 is none.",
        "%",
        precision=2,
        writable=True,
        archive=1,
    ),
    _button("SNAPSHOT", "Save a dated snapshot", "It goes to `snapshots` in the state folder."),
    PV("SNAPSHOT:LAST", "text", "File of the last snapshot", size=256),
    PV("RECORD", "enum", "Record frames to HDF5", states=OFF_ON, writable=True, archive=1),
    PV(
        "STORAGE",
        "enum",
        "Health of the state folder",
        states=("OK", "Fell back", "Failing"),
        archive=1,
        alarm=Guidance(
            "state folder at fault",
            "MINOR, for an hour after a start: the saved state could not be used, and an older one "
            "or none is. MAJOR: files cannot be written. Estimation goes on, but a restart would "
            "lose it.",
            "STORAGE:MESSAGE names the file and the cause. Free some disk space, or check the "
            "disk.",
        ),
    ),
    PV("STORAGE:MESSAGE", "text", "What is wrong with storage", size=512),
)

DITHER = (
    PV(
        "DITHER:ENABLE",
        "enum",
        "Switch dither on",
        "Always 0 after a start, and after a trip. Writing 1 also clears a trip.",
        states=OFF_ON,
        writable=True,
        archive=1,
    ),
    PV(
        "DITHER:AMPLITUDE",
        "float",
        "Peak dither offset",
        "For the first dithered group; the others scale by their `max_dither`, which no put can "
        "exceed.",
        "<dither>",
        precision=5,
        writable=True,
        archive=1,
    ),
    PV(
        "DITHER:LIMIT",
        "float",
        "Largest amplitude allowed",
        "`max_dither` of the first dithered group.",
        "<dither>",
        precision=5,
    ),
    PV(
        "DITHER:PATTERN",
        "enum",
        "Dither pattern",
        states=tuple(PatternName),
        writable=True,
        archive=1,
    ),
    PV(
        "DITHER:BUDGET",
        "float",
        "rms orbit that dither may add",
        "0 is no cap.",
        "<orbit>",
        precision=5,
        writable=True,
        archive=1,
    ),
    PV(
        "DITHER:ORBIT",
        "float",
        "rms orbit that dither adds, measured",
        unit="<orbit>",
        precision=5,
        archive=1,
    ),
    PV(
        "DITHER:STATE",
        "enum",
        "Whether dither runs, and if not why",
        states=tuple(DitherState),
        archive=1,
        alarm=Guidance(
            "dither tripped or held up",
            "Dither tripped and was taken off (MAJOR), or some of it cannot be taken off yet "
            "(MINOR).",
            "DITHER:REASON gives the cause. Mend it, then press DITHER:CLEAR or enable dither "
            "again.",
            latching=True,
            annunciating=True,
        ),
    ),
    PV("DITHER:REASON", "text", "Detail of DITHER:STATE", size=512, archive=1),
    _button("DITHER:CLEAR", "Clear a trip", "Dither stays off."),
    PV("DITHER:PERMIT", "enum", "All permits are given", states=("No", "Yes"), archive=1),
    PV("DITHER:PERMITS", "text", "Each permit and its state", "One a line.", size=1024),
    PV(
        "DITHER:OFFSETS",
        "float",
        "Dither now on each corrector",
        "In the unit of its own group.",
        "<dither>",
        "<correctors>",
        5,
    ),
    PV("DITHER:STEPS", "float", "Dither steps since the start", precision=0, archive=60),
    PV("DITHER:LATE", "float", "Steps not confirmed within a period", precision=0, archive=60),
    PV(
        "DITHER:SKIPPED",
        "int",
        "Correctors that dither leaves out",
        archive=10,
        alarm=Guidance(
            "correctors left out of dither",
            "Some correctors are not dithered, so their columns are not proven.",
            "DITHER:SKIPPED:LIST says which and why. Each is taken in again once it is fit.",
            delay=30,
        ),
    ),
    PV("DITHER:SKIPPED:LIST", "text", "Which are left out, and why", "One a line.", size=2048),
    PV(
        "DITHER:LEFTOVER",
        "int",
        "Correctors that may hold an offset",
        archive=1,
        alarm=Guidance(
            "dither may be left on a corrector",
            "Dither may be left on a corrector, and the IOC cannot reach it or cannot know.",
            "DITHER:LEFTOVER:LIST names each corrector and the amount. Check it, take the offset "
            "off by hand if it is there, then press DITHER:LEFTOVER:ACK.",
            latching=True,
            annunciating=True,
        ),
    ),
    PV(
        "DITHER:LEFTOVER:LIST",
        "text",
        "Which, how much, and why",
        "One a line. The log has all of them.",
        size=4096,
        archive=1,
    ),
    _button(
        "DITHER:LEFTOVER:ACK",
        "Acknowledge the leftovers",
        "The IOC forgets the offsets whose fate it cannot know.",
    ),
)
