"""The `[loads.X]` and `[control]` tables."""

import json
import math
import re
from datetime import time
from typing import Annotated, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from agent.control.entities.setting import KINDS, check_payload
from agent.control.levels.settings import LevelSettings
from agent.mqtt.settings import Topic
from drivers.home_assistant.login import is_entity_id


def _as_text(payload: object) -> object:
    """A set-point can be written as a number, and a JSON command as a table."""
    if not isinstance(payload, bool | int | float | dict | list):
        return payload
    try:
        return json.dumps(payload, allow_nan=False)
    except TypeError:
        raise ValueError("a payload table holds only text, numbers and booleans") from None


def clock_time(value: object) -> str:
    """A time of day as "07:00". TOML's own 07:00:00 is taken too."""
    found = re.fullmatch("([01]?[0-9]|2[0-3]):([0-5][0-9])(:00)?", str(value))
    if not (found and isinstance(value, str | time)):
        raise ValueError('a time of day is written as "07:00", on the 24-hour clock')
    return f"{found[1]:0>2}:{found[2]}"


ClockTime = Annotated[str, BeforeValidator(clock_time)]
Payload = Annotated[str, BeforeValidator(_as_text), Field(max_length=4096)]
ShedOn = Literal["event", "peak", "price"]
Cause = Literal[ShedOn, "plan"]
MOST_KWH = 100_000
Minutes = Annotated[float, Field(ge=0, le=7 * 24 * 60)]

# These keep a compressor from short cycles where a load sets no minimum times of its own. An event is too
# rare to wear one out, and too dear to wait for them.
SAFE_RUN_MINUTES, SAFE_SHED_MINUTES = 10, 5


class LoadSettings(LevelSettings):
    account: str | None = None
    priority: int = 1
    shed_on: frozenset[Annotated[ShedOn, BeforeValidator(lambda cause: str(cause).lower())]] = frozenset(
        ("event", "peak")
    )
    max_price: float | None = None
    topic: Topic | None = None
    entity: str | None = None
    timer: str | None = None
    shed_payload: Payload = "OFF"
    restore_payload: Payload = "ON"
    min_run_minutes: Minutes = 0
    min_shed_minutes: Minutes = 0
    max_shed_minutes: Annotated[Minutes, Field(gt=0)] | None = None
    max_shed_hours_per_day: float | None = Field(default=None, gt=0, le=24)
    max_sheds_per_day: int | None = Field(default=None, gt=0)
    state_topic: Topic | None = None
    state_key: str | None = None
    state_off_payload: Payload | None = None
    availability_topic: Topic | None = None
    hand_run_minutes: Minutes = 60
    prepare_payload: Payload | None = None
    prepare_minutes: Minutes = 60
    dry_run: bool = False
    needs_kwh: float | None = Field(default=None, gt=0, le=MOST_KWH)
    ready_by: ClockTime | None = None
    hold_from: ClockTime | None = None
    meter: str | None = None
    plug_topic: Topic | None = None
    plug_entity: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _shed_on_price_if_limited(cls, table: object) -> object:
        if isinstance(table, dict) and table.get("max_price") is not None:
            return {"shed_on": get_args(ShedOn), **table}
        return table

    @model_validator(mode="before")
    @classmethod
    def _leave_payloads_to_entity(cls, table: object) -> object:
        """An empty payload stands for what suits the kind of entity, and for what it was before."""
        if isinstance(table, dict) and table.get("entity") is not None:
            return {"shed_payload": "", "restore_payload": "", **table}
        return table

    @model_validator(mode="after")
    def _check_way_of_switching(self) -> Self:
        if (self.topic is None) == (self.entity is None):
            raise ValueError("it needs either a topic, for MQTT, or an entity, for Home Assistant")
        if self.entity and self.entity == self.level_entity:
            raise ValueError("entity is what switches it off, so it must differ from level_entity")
        if self.timer is not None and not (is_entity_id(self.timer) and self.timer.startswith("timer.")):
            raise ValueError('timer is the id of a timer in Home Assistant, such as "timer.car"')
        if self.entity is None:
            if self.timer:
                raise ValueError("timer needs an entity")
            return self
        if not is_entity_id(self.entity) or self.entity.partition(".")[0] not in KINDS:
            raise ValueError(f'entity is an id such as "switch.car", of one of the kinds {", ".join(KINDS)}')
        if self.state_topic or self.availability_topic:
            raise ValueError("an entity needs no state_topic or availability_topic")
        for key in ("shed_payload", "restore_payload", "prepare_payload"):
            if payload := getattr(self, key):
                check_payload(self.entity, key, payload)
        return self

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if "price" in self.shed_on and self.max_price is None:
            raise ValueError('shed_on has "price", which needs max_price')
        if self.max_shed_minutes is not None and self.max_shed_minutes < self.min_shed_minutes:
            raise ValueError("max_shed_minutes is less than min_shed_minutes")
        if self.max_shed_hours_per_day and 60 * self.max_shed_hours_per_day < self.min_shed_minutes:
            raise ValueError("max_shed_hours_per_day is less than min_shed_minutes")
        if self.shed_payload == self.restore_payload and (self.topic or self.shed_payload):
            raise ValueError("shed_payload and restore_payload are the same")
        if not self.state_topic and (self.state_key or self.state_off_payload):
            raise ValueError("state_key and state_off_payload need a state_topic")
        if self.availability_topic and self.availability_topic in (self.topic, self.state_topic):
            raise ValueError("availability_topic must differ from topic and state_topic")
        return self

    @model_validator(mode="after")
    def _check_plan(self) -> Self:
        if (self.needs_kwh is None) != (self.ready_by is None):
            raise ValueError("needs_kwh and ready_by need each other")
        if not self.ready_by and (self.hold_from or self.plug_topic or self.plug_entity):
            raise ValueError("hold_from, plug_topic and plug_entity need ready_by")
        if self.plug_entity is not None and (self.plug_topic or not is_entity_id(self.plug_entity)):
            raise ValueError(
                'plug_entity is an id such as "binary_sensor.car_plug", in place of a plug_topic'
            )
        if self.needs_kwh and self.needs_kwh > 24 * self.kw:
            raise ValueError(f"needs_kwh is more than {self.kw:g} kW gives in a day")
        return self

    def least_run_seconds(self, before: Cause) -> float:
        """How long it must have run before a shed for that cause."""
        if before == "event" or "min_run_minutes" in self.model_fields_set:
            return 60 * self.min_run_minutes
        return 60 * SAFE_RUN_MINUTES

    def least_shed_seconds(self, cause: Cause) -> float:
        if cause == "event" or "min_shed_minutes" in self.model_fields_set:
            return 60 * self.min_shed_minutes
        most_minutes = min(self.max_shed_minutes or math.inf, 60 * (self.max_shed_hours_per_day or math.inf))
        return 60 * min(SAFE_SHED_MINUTES, most_minutes)

    @property
    def has_daily_limit(self) -> bool:
        return bool(self.max_sheds_per_day or self.max_shed_hours_per_day)

    @property
    def reports_state(self) -> bool:
        return bool(self.state_topic or self.entity)

    @property
    def price_limit(self) -> float | None:
        """The price above which it is shed, if there is one."""
        return self.max_price if "price" in self.shed_on else None


class ControlSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True, allow_inf_nan=False)

    dry_run: bool = False
    stagger_seconds: float = Field(default=10, ge=0, le=3600)
    repeat_seconds: float = Field(default=60, ge=1, le=86400)
