"""The `[notify]` table."""

import re
from pathlib import Path
from typing import Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, field_validator, model_validator

NoticeKind = Literal["event", "peak", "load", "meter", "bill"]


class NotifySettings(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True)

    url_file: Path | None = None
    """A file that holds the address of an ntfy topic. See notifications.md#by-ntfy"""
    action: str | None = None
    """In place of `url_file`: a notify action or entity in Home Assistant.
    See notifications.md#through-home-assistant"""
    kinds: frozenset[NoticeKind] = frozenset(get_args(NoticeKind))
    """What to be told of. See notifications.md#what-is-sent"""

    @field_validator("action")
    @classmethod
    def _check_action(cls, action: str) -> str:
        if not re.fullmatch(r"notify\.[a-z0-9_]+", action) or action == "notify.send_message":
            raise ValueError('expected a notify action or entity, such as "notify.mobile_app_phone"')
        return action

    @model_validator(mode="after")
    def _check_one_way(self) -> Self:
        if (self.url_file is None) == (self.action is None):
            raise ValueError("give either url_file, for ntfy, or action, for Home Assistant")
        return self
