"""The keys of a `[meters.X]` table that say how to read the meter."""

from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from drivers.modbus.url import NetworkUrl, parse_url

_SCALE_KEYS = (
    "profile",
    "unit",
    "multiplier",
    "reversed",
    "kwh_per_pulse",
    "kvarh_per_pulse",
    "word_order",
    "function",
    "address_offset",
    "sunspec_meter",
    "channels",
    "entities",
)
# Every kind of meter takes these keys.
_COMMON_KEYS = frozenset(
    ("profile", "poll_seconds", "timeout_seconds", "multiplier", "reversed", "invert_power", "net_phases")
)
# Only meters without Modbus take these.
SOURCE_KEYS = frozenset(
    ("topic", "channels", "entities", "username", "password_file", "cert_file", "key_file", "lfdi")
)
_HTTP_STARTS = ("http://", "https://")
_SERIAL_STARTS = ("serial://", "/")


class MeterEntities(BaseModel):
    """The Home Assistant entities that make a meter. Those of one list are added up."""

    model_config = ConfigDict(defer_build=True, frozen=True, extra="forbid")

    power: tuple[str, ...] = ()
    import_: tuple[str, ...] = Field(default=(), alias="import")
    export: tuple[str, ...] = ()


class MeterSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, frozen=True, extra="forbid", allow_inf_nan=False)

    profile: str = Field(min_length=1)
    url: str
    """It is empty for a meter that has `topic` or `entities` instead."""
    unit: int = Field(default=1, ge=0, le=255)
    poll_seconds: float = Field(default=1.0, ge=0.01, le=900)
    timeout_seconds: float = Field(default=1.0, ge=0.01, le=30)
    multiplier: float = Field(default=1.0, ge=1e-6, le=1e9)
    reversed: bool = False
    invert_power: bool = False
    """For a meter whose counters are right but whose power is positive on export."""
    net_phases: bool | None = None
    """Set export on one phase against import on another. By default, if the profile counts them apart."""
    kwh_per_pulse: float | None = Field(default=None, ge=1e-6, le=1e6)
    kvarh_per_pulse: float | None = Field(default=None, ge=1e-6, le=1e6)
    word_order: Literal["high-first", "low-first"] | None = None
    function: Literal[3, 4] | None = None
    address_offset: int = Field(default=0, ge=-65535, le=65535)
    sunspec_meter: int | str | None = None
    """Which of several SunSpec meters under one unit id: its position, from 1, or one of its names."""
    topic: str | None = None
    """Where the device publishes on the site's broker, in place of `url`."""
    channels: tuple[int, ...] | None = Field(default=None, min_length=1)
    """The device's channels that are added up. By default, all of them."""
    entities: MeterEntities | None = None
    username: str | None = None
    password_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    lfdi: str | None = None
    """The id of an IEEE 2030.5 meter's certificate. By default, the first one seen is pinned."""

    @model_validator(mode="before")
    @classmethod
    def _allow_no_url(cls, table: object) -> object:
        if isinstance(table, dict) and table.keys() & {"topic", "entities"}:
            return {"url": "", **table}
        return table

    @field_validator("sunspec_meter", mode="before")
    @classmethod
    def _check_sunspec_meter(cls, choice: object) -> object:
        if isinstance(choice, str):
            choice = choice.strip()
            # A flag gives a position as text. A longer run of digits is a serial number.
            if choice.isdecimal() and len(choice) <= 2:
                choice = int(choice)
        is_position = type(choice) is int and 1 <= choice <= 99
        is_name = isinstance(choice, str) and choice != ""
        if not (choice is None or is_position or is_name):
            raise ValueError("give the meter's position, from 1 to 99, or its name or serial number as text")
        return choice

    @field_validator("url")
    @classmethod
    def _check_url(cls, text: str) -> str:
        if text.strip().lower().startswith(_HTTP_STARTS):
            return checked_http_url(text, login_keys="username and password_file")
        if text.strip().lower().startswith(_SERIAL_STARTS):
            return text.strip()
        if text:
            parse_url(text)
        return text

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if self.url and self.topic is not None:
            raise ValueError("give url or topic, not both")
        if not (self.url or self.topic or self.entities):
            raise ValueError("url is needed, or else topic or entities")
        if not self.is_modbus:
            return self
        if unused := self.keys_of_a_kind & SOURCE_KEYS:
            raise ValueError(f"a Modbus meter takes no {', '.join(sorted(unused))}")
        url = parse_url(self.url)
        if self.unit == 0 and not (isinstance(url, NetworkUrl) and url.scheme == "tcp"):
            raise ValueError("unit 0 is the broadcast address of a serial line, which no meter answers")
        return self

    @property
    def is_modbus(self) -> bool:
        return is_modbus_url(self.url)

    @property
    def keys_of_a_kind(self) -> set[str]:
        """The keys that are set, and that only some kinds of meter take."""
        fields = MeterSettings.model_fields
        keys = {key for key in fields.keys() - _COMMON_KEYS if getattr(self, key) != fields[key].default}
        return keys if self.url else keys - {"url"}

    @property
    def scale_identity(self) -> str:
        """Differs between two settings under which the counters cannot be compared."""
        # Defaults are left out so that a key added later does not change stored identities.
        fields = MeterSettings.model_fields
        values = {key: getattr(self, key) for key in _SCALE_KEYS}
        return " ".join(f"{key}={value}" for key, value in values.items() if value != fields[key].default)


def is_modbus_url(url: str) -> bool:
    return bool(url) and not url.lower().startswith(_HTTP_STARTS + _SERIAL_STARTS)


def parse_channels(text: str) -> list[int]:
    parts = text.replace(",", " ").split()
    if not parts or not all(part.isdecimal() for part in parts):
        raise ValueError(f"{text!r} is not a list of channels such as 0,1")
    return list(map(int, parts))


def checked_http_url(text: str, login_keys: str) -> str:
    # No message here repeats the URL, which may hold a password.
    text = text.strip()
    if "@" in text:
        raise ValueError(f"keep the login out of the URL: use {login_keys}")
    try:
        parts = urlsplit(text)
        is_sound = text.lower().startswith(_HTTP_STARTS) and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_sound = False
    if not is_sound or not text.isprintable() or set(text) & set(" ?#"):
        raise ValueError("expected http://HOST[:PORT] or https://HOST[:PORT], with no query")
    return text
