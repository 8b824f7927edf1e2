"""The `[loads.X]` and `[control]` tables."""

import json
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


Payload = Annotated[str, BeforeValidator(_as_text), Field(max_length=4096)]
Cause = Literal["event", "peak", "price"]
Minutes = Annotated[float, Field(ge=0, le=7 * 24 * 60)]


class LoadSettings(LevelSettings):
    account: str | None = None
    priority: int = 1
    shed_on: frozenset[Annotated[Cause, BeforeValidator(lambda cause: str(cause).lower())]] = frozenset(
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
    state_topic: Topic | None = None
    state_key: str | None = None
    state_off_payload: Payload | None = None
    availability_topic: Topic | None = None
    hand_run_minutes: Minutes = 60
    prepare_payload: Payload | None = None
    prepare_minutes: Minutes = 60
    dry_run: bool = False
    meter: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _shed_on_price_if_limited(cls, table: object) -> object:
        if isinstance(table, dict) and table.get("max_price") is not None:
            return {"shed_on": get_args(Cause), **table}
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
        if self.shed_payload == self.restore_payload and (self.topic or self.shed_payload):
            raise ValueError("shed_payload and restore_payload are the same")
        if not self.state_topic and (self.state_key or self.state_off_payload):
            raise ValueError("state_key and state_off_payload need a state_topic")
        if self.availability_topic and self.availability_topic in (self.topic, self.state_topic):
            raise ValueError("availability_topic must differ from topic and state_topic")
        return self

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
