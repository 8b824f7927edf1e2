"""The format of a monitor's profile, as docs/monitors.md describes it."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from drivers.registers.profile_files import MONITOR_FOLDER, ProfileFiles, ProfileHeading, ids_in

Quantity = Literal["kw", "kvar", "import_wh", "export_wh", "net_wh", "import_varh"]
POWERS = ("kw", "kvar")
MAX_CHANNELS = 32


def is_exact_topic(text: str) -> bool:
    return text.isprintable() and len(text) <= 500 and not set(text) & set("+#")


def _checked_topic(text: object) -> object:
    if isinstance(text, str) and not is_exact_topic(text):
        raise ValueError("must be an exact topic, with no + or #")
    return text


def _alternatives(value: object) -> list[object]:
    """A point may be a table, or only its path, or a list of those."""
    points = value if isinstance(value, list) else [value]
    return [{"path": point} if isinstance(point, str) else point for point in points]


Topic = Annotated[str, BeforeValidator(_checked_topic)]
Seconds = Annotated[float, Field(ge=0.01, le=900)]


class _MonitorTable(BaseModel):
    model_config = ConfigDict(
        defer_build=True, frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


class MonitorPoint(_MonitorTable):
    """Where a quantity is. In its paths and its topic, `*` stands for each of `channels`."""

    path: str = Field(min_length=1)
    topic: Topic | None = None
    channels: list[str] = Field(default=["0", "1", "2", "3"], min_length=1, max_length=MAX_CHANNELS)
    scale: float = Field(default=1, strict=True)
    step: float = Field(default=0, ge=0, le=1e9)
    float32: bool = False
    restarts: bool = False
    valid: str = ""
    direction: str = ""
    exporting: str = ""

    @model_validator(mode="before")
    @classmethod
    def _allow_no_path(cls, table: object) -> object:
        """A bare number has no path, so its topic names it."""
        if isinstance(table, dict) and "topic" in table:
            return {"path": table["topic"] or "value", **table}
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1e-15 <= abs(self.scale) <= 1e15:
            raise ValueError("scale must be a number other than zero")
        if bool(self.direction) != bool(self.exporting):
            raise ValueError("give direction and exporting together")
        if "channels" in self.model_fields_set and not self.has_channels:
            raise ValueError("channels needs a * in the path, which stands for each of them")
        if len(set(self.channels)) < len(self.channels):
            raise ValueError("a channel is listed twice")
        if self.topic is not None and "*" in self.path and "*" not in self.topic:
            raise ValueError("the path has a *, so the topic needs one too")
        return self

    @property
    def has_channels(self) -> bool:
        return "*" in self.path + (self.topic or "")


class MonitorHttp(_MonitorTable):
    path: str
    within: str = ""
    login: Literal["basic", "digest", "tasmota"] = "basic"
    poll_seconds: Seconds = 5

    @field_validator("path")
    @classmethod
    def _check_path(cls, path: str) -> str:
        if not re.fullmatch("/[!-~]*", path):
            raise ValueError("must start with /, and have %20 for each space")
        return path


class MonitorMqtt(_MonitorTable):
    """Its topics follow the device's base topic."""

    prefix: Topic = ""
    topic: Topic | None = None
    within: str = ""
    key_topic: Topic | None = None
    partial: bool = False
    status: Topic | None = None
    update_seconds: Seconds = 60
    on_change: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.key_topic is not None and "*" not in self.key_topic:
            raise ValueError("key_topic needs a *, which stands for the first key of each path")
        return self


class MonitorProfile(ProfileHeading, _MonitorTable):
    http: MonitorHttp | None = None
    mqtt: MonitorMqtt | None = None
    points: dict[Quantity, Annotated[list[MonitorPoint], BeforeValidator(_alternatives), Field(min_length=1)]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.http or self.mqtt):
            raise ValueError("give [http] or [mqtt], to say how the device is reached")
        if not self.points.keys() & {"kw", "import_wh"}:
            raise ValueError("points must include kw or import_wh")
        if "net_wh" in self.points and self.points.keys() & {"import_wh", "export_wh"}:
            raise ValueError("net_wh is for meters without import_wh and export_wh")
        for name, points in self.points.items():
            if name in POWERS and any(point.step or point.restarts for point in points):
                raise ValueError(f"{name} is not a counter, so it takes no step or restarts")
        return self


_FILES = ProfileFiles(
    MONITOR_FOLDER, MonitorProfile, (MonitorPoint, MonitorHttp, MonitorMqtt), get_args(Quantity)
)


def builtin_ids() -> list[str]:
    return ids_in(MONITOR_FOLDER)


def load_monitor_profile(name: str, base_dir: Path = Path()) -> MonitorProfile:
    """A built-in profile by its id, in any letter case, or a file by its path from `base_dir`."""
    return _FILES.load(name, base_dir)
