"""The PVs of the estimate."""

from liveorm.estimation.estimate import Trust
from liveorm.pvs.spec import PV, Guidance

_ROW_MAJOR = "NBPM × NCOR, row-major."

ESTIMATE = (
    PV(
        "BHAT",
        "float",
        "Estimated response matrix",
        f"{_ROW_MAJOR} Carries the severity of TRUST.",
        "<response>",
        "<matrix>",
        4,
    ),
    PV(
        "BHAT:SIGMA", "float", "1-sigma error bars of BHAT", _ROW_MAJOR, "<response>", "<matrix>", 4
    ),
    PV("BHAT:DIFF", "float", "Estimate minus reference", _ROW_MAJOR, "<response>", "<matrix>", 4),
    PV(
        "BHAT:SIGNIF",
        "float",
        "Difference in units of its error bar",
        _ROW_MAJOR,
        "sigma",
        "<matrix>",
        1,
    ),
    PV("BREF", "float", "Reference matrix", _ROW_MAJOR, "<response>", "<matrix>", 4),
    PV(
        "BHAT:RANGE",
        "float",
        "Colour range for BHAT",
        "Its largest magnitude, rounded up.",
        "<response>",
    ),
    PV(
        "BHAT:DIFF:RANGE",
        "float",
        "Colour range for BHAT:DIFF",
        "Its largest magnitude, rounded up.",
        "<response>",
    ),
    PV(
        "BHAT:SIGMA:RANGE",
        "float",
        "Colour range for BHAT:SIGMA",
        "Its largest value, rounded up.",
        "<response>",
    ),
    PV("NBPM", "int", "Number of BPMs (rows)"),
    PV("NCOR", "int", "Number of correctors (columns)"),
    PV("BPM:NAMES", "string", "BPM names, in row order", "Each cut to 39 bytes.", size="<bpms>"),
    PV(
        "COR:NAMES",
        "string",
        "Corrector names, in column order",
        "Each cut to 39 bytes.",
        size="<correctors>",
    ),
    PV(
        "SAMPLES",
        "float",
        "Pairs used since the last reset",
        "Kept across restarts.",
        precision=0,
        archive=10,
    ),
    PV("DISCREPANCY", "float", "rms of BHAT:DIFF", unit="<response>", precision=4, archive=10),
    PV(
        "DISCREPANCY:REL",
        "float",
        "DISCREPANCY relative to rms BHAT",
        unit="%",
        precision=2,
        archive=10,
    ),
    PV(
        "DISCREPANCY:TRUE",
        "float",
        "rms of BHAT minus the true matrix",
        "INVALID unless `publish.true_matrix_pv` names a PV that has the truth.",
        "<response>",
        precision=4,
    ),
    PV(
        "SIGMA_RMS",
        "float",
        "rms of the error bars",
        "Estimates how far BHAT is from the truth.",
        "<response>",
        precision=4,
        archive=10,
    ),
    PV("SIGMA_REL", "float", "SIGMA_RMS relative to rms BHAT", unit="%", precision=2, archive=10),
    PV(
        "TRUST",
        "enum",
        "How far BHAT can be believed",
        "MINOR while Learning or Unverified, MAJOR while Suspect.",
        states=tuple(Trust),
        archive=1,
        alarm=Guidance(
            "estimate not proven",
            "MINOR: the estimate is not proven. MAJOR: a check failed, and BHAT holds the last "
            "sound estimate. INVALID: the inputs are stale.",
            "Read MESSAGE, which names the cause and the cure. Only dither can prove an estimate. "
            "Take no matrix to LOCO or to the feedback unless TRUST is Good.",
            delay=30,
        ),
    ),
    PV(
        "CHANGED",
        "enum",
        "The matrix has changed",
        "Latches until CHANGED:CLEAR, BREF:ADOPT or RESET.",
        states=("No", "Yes"),
        archive=1,
        alarm=Guidance(
            "the matrix has changed",
            "New data disagree with what was learned before: the optics, a BPM or a corrector "
            "changed.",
            "Look at SUSPECTS and OPTICS:CHANGE, and at what was done to the ring. Then press "
            "CHANGED:CLEAR, or BREF:ADOPT if the change was meant.",
            latching=True,
        ),
    ),
    PV(
        "TIME_TO_TARGET",
        "float",
        "Time until SIGMA_REL reaches TARGET",
        "With the present dither. INVALID without a target, or where it will not be reached.",
        "s",
        precision=0,
        archive=60,
    ),
    PV("REJECTED", "float", "Readings rejected as spikes", precision=0, archive=10),
    PV(
        "DYNAMICS:DELAY",
        "int",
        "Delay from corrector to orbit",
        "As configured, or as identified from dither.",
        "samples",
        archive=60,
    ),
    PV(
        "DYNAMICS:SUPPLY",
        "float",
        "Settling time of the supplies",
        "Data cannot tell the two time constants apart: the longer one is shown here.",
        "samples",
        precision=2,
        archive=60,
    ),
    PV(
        "DYNAMICS:DAMPING",
        "float",
        "Damping time of the orbit",
        unit="samples",
        precision=2,
        archive=60,
    ),
    PV(
        "COLUMN:INDEX", "int", "Corrector shown in the COLUMN PVs", "Counted from 0.", writable=True
    ),
    PV("COLUMN:NAME", "text", "Name of that corrector", size=128),
    PV(
        "COLUMN:BHAT", "float", "That column of BHAT", unit="<response>", size="<bpms>", precision=4
    ),
    PV(
        "COLUMN:SIGMA",
        "float",
        "That column of BHAT:SIGMA",
        unit="<response>",
        size="<bpms>",
        precision=4,
    ),
    PV(
        "COLUMN:BREF", "float", "That column of BREF", unit="<response>", size="<bpms>", precision=4
    ),
)
