"""The PVs that tell how the inputs and the process are doing."""

from liveorm.pvs.spec import PV, Guidance
from liveorm.states import Drop

_DROPS = {
    Drop.INCOMPLETE: "An input had no valid value",
    Drop.UNSETTLED: "A corrector moved within settle",
    Drop.TORN: "Readings mixed two orbits",
    Drop.REPEATED: "A reading came twice or out of order",
    Drop.LOST: "A reading never came",
    Drop.READBACK: "A readback did not follow",
    Drop.GATED: "The gate or a permit was closed",
    Drop.SKEW: "The clocks of IOCs disagreed",
    Drop.OVERLOAD: "The IOC could not keep up",
}

HEALTH = (
    PV("INPUT:TOTAL", "int", "PVs subscribed to"),
    PV("INPUT:CONNECTED", "int", "Of those, connected", archive=1),
    PV("FRAMES", "float", "Frames used since the start", precision=0, archive=10),
    PV("FRAMES:RATE", "float", "Frames used each second", unit="Hz", precision=1, archive=10),
    PV(
        "DROPS",
        "float",
        "Frames dropped since the start",
        "The sum of the reasons below.",
        precision=0,
        archive=10,
    ),
    *(
        PV(f"DROPS:{drop.name}", "float", text, precision=0, archive=60)
        for drop, text in _DROPS.items()
    ),
    PV(
        "CLOCK:SKEW",
        "float",
        "Largest clock offset between inputs",
        unit="s",
        archive=60,
        alarm=Guidance(
            "clocks disagree",
            "The clocks of the BPM and corrector IOCs disagree, so timestamps cannot pair their "
            "values.",
            'MESSAGE names the PVs. Synchronise the clocks, or set frames = "arrival" under '
            "[timing].",
            delay=30,
        ),
    ),
    PV(
        "OVERLOAD",
        "enum",
        "The IOC cannot keep up",
        states=("No", "Yes"),
        archive=1,
        alarm=Guidance(
            "cannot keep up",
            "Data come faster than the IOC can use them. It drops whole frames, so the estimate "
            "is right but slower.",
            "Give the IOC a core of its own, publish less often, or split the matrix by plane.",
            delay=30,
        ),
    ),
)

IOC_STATS = (
    PV(
        "HEARTBEAT",
        "int",
        "Counts seconds",
        archive=60,
        alarm=Guidance(
            "not running",
            "Disconnected: the IOC is not running.",
            "Start it again. If it died while dithering, the start takes the offsets off, or "
            "lists them in DITHER:LEFTOVER:LIST.",
            delay=10,
        ),
    ),
    PV("UPTIME", "string", "Time since the start"),
    PV("STARTTOD", "string", "Time of the start"),
    PV("TOD", "string", "Time of day"),
    PV("HOSTNAME", "string", "Host name"),
    PV("APP_DIR", "text", "Folder of the configuration", size=256),
    PV("ENGINEER", "string", "From the ENGINEER variable"),
    PV("LOCATION", "string", "From the LOCATION variable"),
    PV("KERNEL_VERS", "string", "Operating system"),
    PV("EPICS_VERS", "string", "Channel Access server and version"),
    PV("VERSION", "string", "Version of liveorm", archive=3600),
    PV("PROCESS_ID", "int", "Process id"),
    PV("PARENT_ID", "int", "Id of the parent process"),
    PV("CPU_CNT", "int", "Number of CPUs"),
    PV(
        "IOC_CPU_LOAD", "float", "CPU load of the IOC", "Of one core.", "%", precision=1, archive=10
    ),
    PV("SYS_CPU_LOAD", "float", "CPU load of the host", unit="%", precision=1),
    PV("MEM_USED", "float", "Resident memory of the IOC", unit="byte", precision=0, archive=60),
    PV("MEM_FREE", "float", "Available memory of the host", unit="byte", precision=0),
    PV("MEM_MAX", "float", "Memory of the host", unit="byte", precision=0),
    PV("FD_CNT", "int", "Open file descriptors"),
    PV("FD_MAX", "int", "Limit on file descriptors"),
    PV("CA_CLNT_CNT", "int", "Channel Access clients"),
    PV("RECORD_CNT", "int", "PVs served"),
)
