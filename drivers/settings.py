"""The keys of a `[meters.X]` table that say how to read the meter."""

from typing import Literal, Self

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
)


class MeterSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, frozen=True, extra="forbid", allow_inf_nan=False)

    profile: str = Field(min_length=1)
    url: str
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
        parse_url(text)
        return text

    @model_validator(mode="after")
    def _check_unit(self) -> Self:
        url = parse_url(self.url)
        if self.unit == 0 and not (isinstance(url, NetworkUrl) and url.scheme == "tcp"):
            raise ValueError("unit 0 is the broadcast address of a serial line, which no meter answers")
        return self

    @property
    def scale_identity(self) -> str:
        """Differs between two settings under which the counters cannot be compared."""
        # Defaults are left out so that a key added later does not change stored identities.
        fields = MeterSettings.model_fields
        values = {key: getattr(self, key) for key in _SCALE_KEYS}
        return " ".join(f"{key}={value}" for key, value in values.items() if value != fields[key].default)
