"""The keys of a `[loads.X]` table that give it a level."""

import math
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from agent.mqtt.settings import Topic
from drivers.home_assistant.login import is_entity_id

PLACEHOLDER = "{level}"
# Ratings are rounded: 11.5 kW at 240 V is 47.9 A, and means 48. This is in steps.
ROUNDING = 0.15


class LevelSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True, allow_inf_nan=False)

    kw: float = Field(gt=0)
    """What the load draws when it runs flat out."""
    min_kw: float | None = Field(default=None, gt=0)
    """The least that it can run at, if it can be turned down."""
    level_topic: Topic | None = None
    """The MQTT topic to which the level is sent."""
    level_entity: str | None = None
    """In place of `level_topic`: a `number` in Home Assistant that sets the level."""
    level_payload: str = Field(default=PLACEHOLDER, max_length=4096)
    """The message that sets the level, with `{level}` where the number goes."""
    full_level_payload: str | None = Field(default=None, min_length=1, max_length=4096)
    """The message that ends the limit. Default: `level_payload` at `kw`."""
    volts: float = Field(default=240, ge=100, le=1000)
    """The volts at which it draws its amps; with three phases, the volts to neutral."""
    phases: int = Field(default=1, ge=1, le=3)
    """How many phases it draws its amps on."""
    kw_per_step: float | None = Field(default=None, ge=0.001)
    """In place of `volts` and `phases`: what one step draws, for a level that is not amps."""

    @model_validator(mode="after")
    def _check_level(self) -> Self:
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        if self.min_kw is None:
            if stray := sorted(given & LevelSettings.model_fields.keys() - {"kw"}):
                raise ValueError(f"{stray[0]} needs min_kw")
            return self
        if (self.level_topic is None) == (self.level_entity is None):
            raise ValueError("min_kw needs either a level_topic, for MQTT, or a level_entity")
        if (entity := self.level_entity) is not None:
            if not (is_entity_id(entity) and entity.startswith(("number.", "input_number."))):
                raise ValueError('level_entity is the id of a number, such as "number.car_current"')
            if given & {"level_payload", "full_level_payload"}:
                raise ValueError("a level_entity needs no level_payload or full_level_payload")
        if PLACEHOLDER not in self.level_payload:
            raise ValueError(f"level_payload must have {PLACEHOLDER} where the number goes")
        if self.kw_per_step and given & {"volts", "phases"}:
            raise ValueError("give either kw_per_step, or volts and phases")
        if self.least_level >= self.full_level:
            raise ValueError(f"min_kw must be at least one step of {self.step_kw:g} kW under kw")
        return self

    @property
    def step_kw(self) -> float:
        return self.kw_per_step or self.volts * self.phases / 1000

    @property
    def least_level(self) -> int:
        return max(1, math.ceil((self.min_kw or self.kw) / self.step_kw - ROUNDING))

    @property
    def full_level(self) -> int:
        return math.floor(self.kw / self.step_kw + ROUNDING)

    def payload_at(self, level: int) -> str:
        return self.level_payload.replace(PLACEHOLDER, str(level))

    @property
    def payload_at_full(self) -> str:
        return self.full_level_payload or self.payload_at(self.full_level)
