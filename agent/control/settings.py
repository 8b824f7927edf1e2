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
    """The account whose events, price and demand it answers to. Default: the only one."""
    priority: int = 1
    """The lowest is shed first and restored last, and equals take turns."""
    shed_on: frozenset[Annotated[ShedOn, BeforeValidator(lambda cause: str(cause).lower())]] = frozenset(
        ("event", "peak")
    )
    """What it is shed for. Default: `["event", "peak"]`, and `"price"` if there is a `max_price`."""
    max_price: float | None = None
    """It is shed while the price is above this many dollars a kWh, but never all day.
    See load-control.md#a-limit-under-every-price"""
    topic: Topic | None = None
    """The MQTT topic to which its commands are sent."""
    entity: str | None = None
    """In place of `topic`: its entity in Home Assistant. See home-assistant-loads.md"""
    timer: str | None = None
    """A timer in Home Assistant that restores the entity if the agent goes silent.
    See home-assistant-loads.md#a-timer-in-case-the-agent-goes-silent"""
    shed_payload: Payload = "OFF"
    """What is sent to shed it.
    Default: `"OFF"`, or what suits the entity. See home-assistant-loads.md#what-each-kind-is-sent"""
    restore_payload: Payload = "ON"
    """What is sent to restore it. Default: `"ON"`, or what the entity was before."""
    min_run_minutes: Minutes = 0
    """How long it runs after a restore before it can be shed again.
    Default: 10, but 0 before an event. See load-control.md#precedence"""
    min_shed_minutes: Minutes = 0
    """How long it stays shed at the least. Default: 5, or a lower `max_shed_minutes`, but 0 for an event."""
    max_shed_minutes: Annotated[Minutes, Field(gt=0)] | None = None
    """How long it stays shed at the most, before it runs for the `min_run_minutes` that you set, or else 15.
    Default: no limit, but a day for a peak."""
    max_shed_hours_per_day: float | None = Field(default=None, gt=0, le=24)
    """How long it may be shed in a day, all told. See load-control.md#daily-limits"""
    max_sheds_per_day: int | None = Field(default=None, gt=0)
    """How often it may be shed in a day. See load-control.md#daily-limits"""
    state_topic: Topic | None = None
    """The topic on which the device reports whether it is on. See load-control.md#state-topic"""
    state_key: str | None = None
    """The field to read if that report is JSON, with dots to lead into nested objects."""
    state_off_payload: Payload | None = None
    """The report that means off, in any letter case. Default: `off`, `false` or `0`."""
    availability_topic: Topic | None = None
    """Where the device says that it is online or offline, which tells a restart from a person's switching.
    See load-control.md#a-relay-that-restarts"""
    hand_run_minutes: Minutes = 60
    """How long a shed load is left alone after someone switches it on."""
    prepare_payload: Payload | None = None
    """What is sent ahead of an event, as to cool the house first. See load-control.md#events"""
    prepare_minutes: Minutes = 60
    """How long before the event `prepare_payload` is sent."""
    dry_run: bool = False
    """Decide and record as usual for this load, but send it nothing. See load-control.md#dry-run"""
    needs_kwh: float | None = Field(default=None, gt=0, le=MOST_KWH)
    """The energy that it needs each day."""
    ready_by: ClockTime | None = None
    """When it must have had that energy, such as `"07:00"`, on the account's local clock."""
    hold_from: ClockTime | None = None
    """The time of day from which it is held off for its plan. Default: the last deadline."""
    meter: str | None = None
    """The id of a sub-meter that measures this load alone, for `test-load` and to count `needs_kwh`.
    See commands.md#test-load"""
    plug_topic: Topic | None = None
    """A retained topic that says whether the car is plugged in."""
    plug_entity: str | None = None
    """In place of `plug_topic`: an entity in Home Assistant that says so."""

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
    """Decide and record as usual, but send nothing to any load. See load-control.md#dry-run"""
    stagger_seconds: float = Field(default=10, ge=0, le=3600)
    """The least time between two restores, except at an override, a stop, a start or `release`."""
    repeat_seconds: float = Field(default=60, ge=1, le=86400)
    """How often a shed command is repeated on MQTT, so that a relay can tell when the agent has died.
    See load-control.md#failures"""
