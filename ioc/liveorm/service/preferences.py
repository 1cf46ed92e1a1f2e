"""The operator's settings, which outlive a restart."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from liveorm.config import Config
from liveorm.estimation.diagnosis.correction import Regularisation
from liveorm.states import PatternName


class Preferences(BaseModel):
    """A field's alias is the name of its PV. 0 stands for none."""

    model_config = ConfigDict(validate_assignment=True, allow_inf_nan=False, populate_by_name=True)

    paused: bool = Field(default=False, alias="PAUSE")
    memory: float = Field(default=0.0, ge=0, alias="MEMORY")
    target: float = Field(default=0.0, ge=0, le=100, alias="TARGET")
    record: bool = Field(default=False, alias="RECORD")
    amplitude: float = Field(default=0.0, ge=0, alias="DITHER:AMPLITUDE")
    pattern: PatternName = Field(default=PatternName.ROUND_ROBIN, alias="DITHER:PATTERN")
    budget: float = Field(default=0.0, ge=0, alias="DITHER:BUDGET")
    regularisation: float = Field(default=0.01, ge=0, le=1, alias="CORRECTION:REG")
    correction: Regularisation = Field(default=Regularisation.TIKHONOV, alias="CORRECTION:METHOD")
    column: int = Field(default=0, ge=0, alias="COLUMN:INDEX")
    changes_seen: int = 0
    """How many changes of the matrix an operator has acknowledged."""


FIELD_OF_PV = {f.alias: name for name, f in Preferences.model_fields.items() if f.alias}


def dither_limit(config: Config) -> float:
    """`max_dither` of the first dithered group, or 0 without one."""
    return next((group.max_dither or 0.0 for group in config.dithered_groups), 0.0)


def to_saved(preferences: Preferences, config: Config) -> dict[str, Any]:
    """The settings as JSON values, beside what the configuration said of them."""
    return {"settings": preferences.model_dump(mode="json"), "configured": _configured(config)}


def from_saved(saved: dict[str, Any], config: Config) -> Preferences:
    """The saved settings, except where the configuration has been edited since."""
    before, now = saved.get("configured", {}), _configured(config)
    kept = {k: v for k, v in saved.get("settings", {}).items() if before.get(k) == now.get(k)}
    if "pattern" not in before:  # there was no [dither], so its 0 was nobody's choice
        kept.pop("amplitude", None)
    limit = dither_limit(config)
    preferences = Preferences.model_validate({"amplitude": limit / 2} | now | kept)
    preferences.amplitude = min(preferences.amplitude, limit)
    return preferences


def _configured(config: Config) -> dict[str, Any]:
    values: dict[str, Any] = {
        "memory": config.estimator.memory,
        "record": config.storage.record,
        "regularisation": config.publish.regularisation,
    }
    if dither := config.dither:
        values |= {
            "amplitude": dither.amplitude,
            "pattern": dither.pattern.value,
            "budget": dither.orbit_budget,
            "target": dither.target,
        }
    return {key: value for key, value in values.items() if value is not None}
