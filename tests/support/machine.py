"""What the test ring is: its matrix, its working point, and the records of its two C IOCs.

All in mm and mrad. Names are without the prefix.
"""

import json
from dataclasses import asdict, dataclass

import numpy as np

from tests.support.c_ioc import record

PREFIX = "RING:"
DRIVE_LIMIT, TRIM_LIMIT = 1.0, 0.2
FEEDBACK_MODES = ("off", "accumulating", "overwriting")

ACCESS = """
UAG(staff) {tester, feedback}
ASG(DEFAULT) { RULE(1, WRITE) }
ASG(LOCKED) { RULE(1, READ) RULE(1, WRITE) { UAG(staff) } }
"""
"""Putting LOCKED to a record's ASG field takes write access from all but the tests' own clients."""


@dataclass(frozen=True)
class Machine:
    """The last corrector is one that the feedback does not use."""

    n: int = 8
    m: int = 5
    period: float = 0.1
    noise: float = 0.001
    """rms readout noise of each BPM."""
    gain: float = 0.3
    feedback: str = "accumulating"
    """The first value of FB:MODE."""
    feedback_every: int = 1
    """Orbit readings for each cycle of the feedback."""
    hesitation: float = 0.0
    """Seconds from the feedback's read to its write, within which another's put would be lost."""
    unprocessed: tuple[int, ...] = ()
    """Correctors whose trims were never processed."""

    def to_json(self):
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text):
        return cls(**json.loads(text))

    @property
    def response(self):
        """The true matrix (n, m): the closed orbit of a ring with uneven beta functions."""
        rng, tune = np.random.default_rng(7), int(0.45 * self.m) + 0.28
        at_bpms = (np.arange(self.n) + rng.uniform(0, 0.5, self.n)) / self.n
        at_correctors = (np.arange(self.m) + rng.uniform(0, 0.5, self.m)) / self.m
        phase = 2 * np.pi * tune * np.abs(at_bpms[:, None] - at_correctors)
        beta = np.sqrt(np.outer(rng.uniform(6, 14, self.n), rng.uniform(6, 14, self.m)))
        return beta * np.cos(phase - np.pi * tune) / (2 * np.sin(np.pi * tune))

    @property
    def model(self):
        """The matrix that the feedback and the IOC are given: 10 % off."""
        errors = np.random.default_rng(8).normal(size=(self.n, self.m))
        return self.response + 0.1 * self.response.std() * errors / errors.std()

    @property
    def correction(self):
        """K (m, n), without the gain."""
        return np.vstack([np.linalg.pinv(self.model[:, :-1]), np.zeros(self.n)])

    @property
    def working_point(self):
        return np.linspace(0.15, 0.45, self.m) * (-1) ** np.arange(self.m)

    @property
    def resting_trims(self):
        trims = np.linspace(0.011, 0.033, self.m)
        trims[list(self.unprocessed)] = 0
        return trims

    @property
    def bpms(self):
        return [f"BPM{i}:X" for i in range(self.n)]

    def correctors(self, suffix="SP"):
        """`SP`, `TRIM`, `RB` (their sum), or the counters `SP:PUTS` and `TRIM:PUTS`."""
        return [f"COR{j}:{suffix}" for j in range(self.m)]

    def supply_records(self, setpoints, trims):
        text = _array("COR:ENABLED", np.ones(self.m))
        for j in range(self.m):
            name = f"{PREFIX}COR{j}"
            for part, value, limit in (
                ("SP", setpoints[j], DRIVE_LIMIT),
                ("TRIM", trims[j], TRIM_LIMIT),
            ):
                fresh = part == "TRIM" and j in self.unprocessed
                text += record(
                    "ao",
                    f"{name}:{part}",
                    **({} if fresh else {"VAL": float(value), "PINI": "YES"}),
                    DRVL=-limit,
                    DRVH=limit,
                    EGU="mrad",
                    PREC=5,
                    FLNK=f"{name}:{part}:PUTS",
                )
                text += record("calc", f"{name}:{part}:PUTS", CALC="VAL+1", FLNK=f"{name}:SUM")
            inputs = {"INPA": f"{name}:SP", "INPB": f"{name}:TRIM"}
            text += record("calc", f"{name}:SUM", **inputs, CALC="A+B", FLNK=f"{name}:RB")
            text += record("ai", f"{name}:RB", INP=f"{name}:SUM", EGU="mrad", PREC=5)
        return text

    def beam_records(self):
        stamped = {"TSEL": f"{PREFIX}TICK.TIME"}
        modes = dict(zip(("ZRST", "ONST", "TWST"), FEEDBACK_MODES, strict=True))
        return "".join(
            [
                record("longout", f"{PREFIX}TICK"),
                record("longin", f"{PREFIX}CYCLE", **stamped),
                *(record("ai", PREFIX + bpm, EGU="mm", PREC=4, **stamped) for bpm in self.bpms),
                record(
                    "waveform", f"{PREFIX}ORBIT", FTVL="DOUBLE", NELM=self.n, EGU="mm", **stamped
                ),
                _array("BPM:ENABLED", np.ones(self.n)),
                _array("TRUE_MATRIX", self.response.ravel()),
                _scalar("ai", "CURRENT", 300, EGU="mA"),
                _scalar("bo", "PERMIT", 1, ZNAM="No", ONAM="Yes"),
                _scalar("bo", "INJECTING", 0, ZNAM="No", ONAM="Yes"),
                _scalar("longout", "KNOB:HALT", 0),
                _scalar("ao", "KNOB:BUMP", 0, EGU="mm"),
                _scalar("mbbo", "FB:MODE", FEEDBACK_MODES.index(self.feedback), **modes),
                _scalar("longout", "FB:TURNS", 0),
                _array("FB:ACCOUNT", self.working_point),
            ]
        )


def _scalar(kind, name, value, **fields):
    return record(kind, PREFIX + name, VAL=value, PINI="YES", **fields)


def _array(name, values):
    constant = json.dumps(values.tolist())
    return record(
        "waveform", PREFIX + name, FTVL="DOUBLE", NELM=len(values), INP=constant, PINI="YES"
    )
