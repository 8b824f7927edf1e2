"""The keys of a `[meters.X]` table that say how to read the meter."""

from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from drivers.modbus.url import NetworkUrl, parse_url
from drivers.model.reading import SUMMED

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
# What each counter is on a meter whose clamps face the wrong way.
_OPPOSITES = {
    "import_wh": "export_wh",
    "export_wh": "import_wh",
    "import_varh": "export_varh",
    "export_varh": "import_varh",
}
_HTTP_STARTS = ("http://", "https://")
_SERIAL_STARTS = ("serial://", "/")


class MeterEntities(BaseModel):
    """The Home Assistant entities that make a meter. Those of one list are added up."""

    model_config = ConfigDict(defer_build=True, frozen=True, extra="forbid")

    power: tuple[str, ...] = ()
    """The sensors of power, which is negative on export."""
    import_: tuple[str, ...] = Field(default=(), alias="import")
    """The sensors of energy taken from the grid."""
    export: tuple[str, ...] = ()
    """The sensors of energy sent back."""


class MeterSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, frozen=True, extra="forbid", allow_inf_nan=False)

    profile: str = Field(min_length=1)
    """The kind of meter: a built-in id, or the path of your own profile."""
    url: str
    """The meter's address or serial port.
    Default: required, unless there is `topic` or `entities`. See meters.md#connecting"""
    unit: int = Field(default=1, ge=0, le=255)
    """The Modbus unit id."""
    poll_seconds: float = Field(default=1.0, ge=0.01, le=900)
    """How often the meter is asked, from 0.01 to 900.
    Default: 1 on Modbus, or else the device's usual pace. See sources.md#pace"""
    timeout_seconds: float = Field(default=1.0, ge=0.01, le=30)
    """How long to wait for each reply; a serial line adds the time that the bytes take.
    Default: 1 on Modbus, or else 5 to 15 by the kind of device."""
    multiplier: float = Field(default=1.0, ge=1e-6, le=1e9)
    """Multiplies power and energy but not volts or amps, as by CT ratio × PT ratio."""
    reversed: bool = False
    """For clamps (CTs) that all face the wrong way: swaps import and export, and the signs of kW and kvar."""
    invert_power: bool = False
    """For a meter whose counters are right but whose power is positive on export, as on SolarEdge."""
    net_phases: bool | None = None
    """Whether export on one phase or leg cancels import on another.
    Default: where they are counted apart. See meters.md#phases-that-flow-opposite-ways"""
    kwh_per_pulse: float | None = Field(default=None, ge=1e-6, le=1e6)
    """The kWh that one pulse stands for, on a pulse counter. See meters.md#pulse-counters"""
    kvarh_per_pulse: float | None = Field(default=None, ge=1e-6, le=1e6)
    """The kvarh that one pulse stands for, on the counter's next channel."""
    word_order: Literal["high-first", "low-first"] | None = None
    """`high-first` or `low-first`, for a meter on which that is a setting. Default: the profile's."""
    function: Literal[3, 4] | None = None
    """3 to read holding registers, or 4 to read input registers. Default: the profile's."""
    address_offset: int = Field(default=0, ge=-65535, le=65535)
    """A number added to the address of each of the profile's values."""
    sunspec_meter: int | str | None = None
    """Which of several SunSpec meters under one unit id: its position, from 1, or one of its names.
    Default: the first. See meters.md#meters-behind-an-inverter"""
    topic: str | None = None
    """Where the device publishes on the site's broker, in place of `url`."""
    channels: tuple[int, ...] | None = Field(default=None, min_length=1)
    """A monitor's clamps or phases to add up, counted from 0, so that phases A, B and C are 0, 1 and 2.
    Default: all. See sources.md#legs"""
    entities: MeterEntities | None = None
    username: str | None = None
    """The user to log in as; on an EAGLE, its cloud id. Default: `admin` on a monitor."""
    password_file: Path | None = None
    """A file that holds the device's password; on an EAGLE, its install code."""
    cert_file: Path | None = None
    """The certificate that is shown to an IEEE 2030.5 meter. See utility-meters.md#ieee-20305"""
    key_file: Path | None = None
    """That certificate's key."""
    lfdi: str | None = None
    """The id of an IEEE 2030.5 meter's own certificate.
    Default: the first one seen. See utility-meters.md#when-the-meters-own-certificate-changes"""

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

    def scaling(self, quantity: str) -> tuple[str, float]:
        """What a quantity that the meter shows is called in a reading, and the factor for its value."""
        factor = self.multiplier if quantity in SUMMED else 1.0
        if self.reversed and quantity in ("kw", "kvar", "net_wh"):
            factor = -factor
        if self.invert_power and quantity in ("kw", "kvar"):
            factor = -factor
        return (_OPPOSITES.get(quantity, quantity) if self.reversed else quantity), factor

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
