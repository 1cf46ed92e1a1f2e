"""The tables of a configuration that say how to work."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from liveorm.config.sources import (
    Condition,
    LocalPath,
    NonNegative,
    Permit,
    Positive,
    PvName,
    Section,
)
from liveorm.estimation.estimate import Method
from liveorm.states import PatternName, Wiring
from liveorm.units import split_ratio


class Reference(Section):
    """The matrix to start from and to compare with. Without this table the IOC starts from none."""

    file: LocalPath
    """A matrix file, or an accelerator-toolbox lattice. Without units of its own, it is in BPM unit
    per corrector unit.
    """
    plane: Literal["x", "y"] | None = None
    """The plane to take from a file that has both. Absent: the planes of the groups."""
    unit: str | None = None
    """The unit of a file that states none, such as `m/rad`."""
    uncertainty: Positive = 0.1
    """How far the reference is expected to be off, relative to the rms of its elements."""

    @field_validator("unit")
    @classmethod
    def _is_ratio(cls, unit: str) -> str:
        split_ratio(unit)
        return unit


class Timing(Section):
    """How readings become frames."""

    period: float = Field(ge=1e-4, le=3600)
    """Seconds between orbit readings."""
    settle: NonNegative
    """Seconds from a corrector change until the orbit shows all of it."""
    frames: Literal["timestamp", "arrival", "trigger"] = "timestamp"
    """What groups readings into frames: their timestamps, their arrival at this IOC where clocks
    cannot be trusted, or the `trigger` PV.
    """
    trigger: PvName | None = None
    """A PV that posts once with each orbit reading: a trigger or a cycle counter. Only readings
    that arrive within `spread` of it are used. Giving it implies `frames = "trigger"`.
    """
    spread: NonNegative | None = None
    """Seconds over which the BPM values of one reading may be spread. Absent: 0.4 periods."""
    on_change: bool = False
    """True where BPMs post only when the orbit moves, as in a noiseless model. Silence then is no
    fault, and a frame is taken whenever all has been quiet for `settle`, by arrival.
    """
    feedback_period: Positive | None = None
    """Seconds between the feedback's writes, where it is slower than the BPMs. Absent: `period`."""
    stale_after: Positive | None = None
    """Seconds by which an orbit reading may be overdue before the input counts as stale. Absent:
    one period, and at least 0.5 s.
    """
    gate: Condition | None = None
    """Frames are used only while this holds, as with beam current above a threshold."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trigger is not None and "frames" not in self.model_fields_set:
            self.frames = "trigger"
        if (self.frames == "trigger") != (self.trigger is not None):
            raise ValueError('expected `trigger` if, and only if, frames = "trigger"')
        if self.spread is not None and self.spread >= self.period:
            raise ValueError("expected `spread` to be shorter than `period`")
        if self.on_change and self.trigger is not None:
            raise ValueError("expected only one of `on_change` and `trigger`")
        return self

    @property
    def stamped(self) -> bool:
        """Whether an update's time is its timestamp, and not its arrival."""
        return self.frames == "timestamp" and not self.on_change

    @property
    def reading_spread(self) -> float:
        """`spread`, or its default."""
        return 0.4 * self.period if self.spread is None else self.spread

    @property
    def overdue(self) -> float:
        """`stale_after`, or its default."""
        return self.stale_after or max(self.period, 0.5)


class Estimator(Section):
    """The estimator. Its defaults need no tuning."""

    method: Method = "auto"
    """`auto` allows for readout noise and checks itself. `paper` is the paper's least squares,
    which readout noise biases.
    """
    p0: Positive | None = None
    """The paper's initial P, in 1/(corrector unit)², for `paper` only. Absent: 1."""
    memory: float | None = Field(default=None, ge=10)
    """Samples after which data have 1/e of their weight. Absent: never forget. First value of
    `MEMORY`.
    """
    delay: int | None = Field(default=None, ge=0, le=8)
    """Whole samples by which the orbit lags the correctors. Where this and the next two are absent,
    dither identifies them.
    """
    supply_time: NonNegative | None = None
    """Time constant of the supplies, in samples."""
    damping_time: NonNegative | None = None
    """Time constant with which the orbit follows the field, in samples."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.p0 is not None and self.method != "paper":
            raise ValueError('expected `p0` only with method = "paper"')
        return self


class Dither(Section):
    """Without this table the IOC writes to no PV but its own."""

    wiring: Wiring
    """`offset`: dither goes to `offset_pvs`. `accumulating`: to setpoints that the feedback reads,
    adds to and writes. `overwriting`: to setpoints that the feedback writes from its own
    integrator.
    """
    permits: list[Permit] = []  # noqa: RUF012 (pydantic copies it)
    """Conditions without which there is no dither."""
    amplitude: NonNegative | None = None
    """First value of `DITHER:AMPLITUDE`. Absent: half of `max_dither`."""
    pattern: Annotated[PatternName, Field(strict=False)] = PatternName.ROUND_ROBIN
    """First value of `DITHER:PATTERN`."""
    orbit_budget: Positive | None = None
    """First value of `DITHER:BUDGET`, in the unit of the first BPM group."""
    target: Positive | None = None
    """First value of `TARGET`, in percent."""
    dry_run: bool = False
    """Go through all the motions, and write nothing."""
    put_timeout: Positive | None = None
    """Seconds within which a put must be confirmed. Absent: one period, and at least 0.5 s."""
    journal_max_age: Positive = 600.0
    """Seconds out of touch with a corrector after which an offset on it is reported,
    not taken off.
    """
    seed: int | None = Field(default=None, ge=0)
    """Seed of the random signs, for tests. Absent: new signs at each start."""


class Feedback(Section):
    """The feedback's correction matrix K, for `LOOP:RADIUS`. The IOC never changes it."""

    file: LocalPath | None = None
    """A file with K, NCOR × NBPM in corrector unit per BPM unit, where corrector change = −gain · K
    · orbit.
    """
    pv: PvName | None = None
    """In place of `file`, a waveform with K, row-major."""
    gain: float = 1.0
    """The loop gain, where K does not include it."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.pv is None):
            raise ValueError("expected exactly one of `file` and `pv`")
        return self


class Publish(Section):
    """What is published, and how often."""

    interval: float = Field(default=1.0, ge=0.05)
    """Seconds between updates of the estimate."""
    regularisation: float = Field(default=0.01, ge=0, le=1)
    """First value of `CORRECTION:REG`."""
    true_matrix_pv: PvName | None = None
    """A simulator's PV with the true matrix. It serves `DISCREPANCY:TRUE` and nothing else."""


class Access(Section):
    """Who may write to the IOC's PVs. Clients declare these names themselves, so this prevents
    accidents and is not authentication.
    """

    hosts: list[str] | None = None
    """Host names. Absent: any."""
    users: list[str] | None = None
    """User names. Absent: any."""


class Storage(Section):
    """What is kept in the state folder."""

    save_interval: Positive = 60.0
    """Seconds between saves of the state."""
    snapshot_interval: float | None = Field(default=None, ge=1)
    """Seconds between scheduled snapshots. Absent: only on request."""
    snapshots_kept: int = Field(default=100, ge=1)
    """How many scheduled snapshots are kept. Those that an operator asked for are never deleted."""
    record: bool = False
    """First value of `RECORD`."""
    recording_megabytes: Positive = 1000.0
    """The most disk that recordings may take. The oldest go first."""
