"""The format of a meter profile, as docs/meter-profiles.md describes it."""

import struct
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from drivers.registers.profile_files import ProfileHeading

Value = Literal["kw", "kvar", "kva", "power_factor", "volts", "amps", "hertz"]
Counter = Literal["import_wh", "export_wh", "net_wh", "import_varh", "export_varh"]
COUNTERS: tuple[str, ...] = get_args(Counter)

Type = Literal["u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64"]
STRUCT_CODES = dict(zip(get_args(Type), "HhIiQqfd", strict=True))
WIDTHS = {name: struct.calcsize(">" + code) // 2 for name, code in STRUCT_CODES.items()}
"""In registers."""


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _factors(value: object) -> object:
    factors: list[Any] = value if isinstance(value, list) else [value]
    for factor in factors:
        if not isinstance(factor, str) and not (
            type(factor) in (int, float) and 1e-15 <= abs(factor) <= 1e15
        ):
            raise ValueError("must be a number other than zero, the name of a scale, or a list of those")
    return factors


def _hex_words(value: object) -> str:
    try:
        return bytes.fromhex(value).hex()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError('must be register words in hexadecimal, such as "7FFF FFFF"') from None


Address = Annotated[int, Field(ge=0, le=65535, strict=True)]
Bit = Annotated[int, Field(ge=0, le=15)]
Product = Annotated[list[float | str], BeforeValidator(_factors), Field(min_length=1, max_length=8)]
"""Numbers and names of scales, to be multiplied."""


class _ProfileTable(BaseModel):
    model_config = ConfigDict(defer_build=True, frozen=True, extra="forbid", allow_inf_nan=False)


class Point(_ProfileTable):
    """A quantity: the sum of the registers at `address`, times `scale`."""

    address: Annotated[list[Address], BeforeValidator(_listed), Field(min_length=1, max_length=8)]
    type: Type
    scale: Product = [1.0]
    sentinels: list[Annotated[str, BeforeValidator(_hex_words)]] = []
    magnitude: bool = False
    step: float = Field(default=0, ge=0, le=1e15)
    rollover: Product | None = None
    skip: bool = False
    """It is never read. Deleting a counter instead would change the identity of those that remain."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(len(words) != 4 * WIDTHS[self.type] for words in self.sentinels):
            raise ValueError(f"a sentinel of type {self.type} has {4 * WIDTHS[self.type]} hexadecimal digits")
        if len(set(self.address)) < len(self.address):
            raise ValueError("an address is listed twice")
        if any(isinstance(factor, float) and factor < 0 for factor in self.rollover or ()):
            raise ValueError("rollover must be positive")
        return self

    @property
    def scale_names(self) -> list[str]:
        return [factor for factor in self.scale + (self.rollover or []) if isinstance(factor, str)]


class Scale(_ProfileTable):
    """A register that says how to scale others."""

    address: Address
    type: Type = "u16"
    bits: tuple[Bit, Bit] | None = None
    table: dict[int, Product] | None = Field(default=None, min_length=1)
    power_of_ten: bool = False
    divide: bool = False
    typical: int | None = Field(default=None, ge=-32768, le=2**32)
    """What the simulator serves."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.table is not None and self.power_of_ten:
            raise ValueError("give table or power_of_ten, not both")
        if self.bits and (self.type != "u16" or self.bits[0] > self.bits[1]):
            raise ValueError("bits are [lowest, highest] of a u16")
        if self.table and self.typical not in (None, *self.table):
            raise ValueError("typical must be one of the table's codes")
        return self

    @property
    def scale_names(self) -> list[str]:
        return [name for product in (self.table or {}).values() for name in product if isinstance(name, str)]


class RegisterLayout(_ProfileTable):
    """Where a meter keeps its quantities."""

    points: dict[Literal[Value, Counter], Point] = {}
    scales: dict[str, Scale] = Field(default={}, max_length=32)

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        known: list[str] = []
        users: list[tuple[str, Scale | Point]] = [*self.scales.items(), *self.points.items()]
        for name, user in users:
            for wanted in user.scale_names:
                if wanted not in known:
                    raise ValueError(
                        f"{name} names the scale {wanted!r}, which [scales] does not define first"
                    )
            if isinstance(user, Scale):
                known.append(name)
            elif name not in COUNTERS and (user.step or user.rollover):
                raise ValueError(f"{name} is not a counter, so it takes no step or rollover")
        if self.points and not self.points_read & {"kw", "import_wh"}:
            raise ValueError("points must include kw or import_wh")
        if "net_wh" in self.points and self.points.keys() & {"import_wh", "export_wh"}:
            raise ValueError("net_wh is for meters without import_wh and export_wh")
        end = 0
        for address, kind in sorted(self.registers()):
            if address < end:
                raise ValueError(f"the {kind} at address {address} overlaps the value before it")
            end = address + WIDTHS[kind]
        if end > 65536:
            raise ValueError("a value runs past address 65535")
        return self

    @property
    def points_read(self) -> set[str]:
        return {name for name, point in self.points.items() if not point.skip}

    def registers(self) -> set[tuple[int, str]]:
        """The address and type of everything named."""
        found: set[tuple[int, str]] = {(scale.address, scale.type) for scale in self.scales.values()}
        return found | {(address, point.type) for point in self.points.values() for address in point.address}

    def only(self, names: set[str]) -> "RegisterLayout":
        """These points, with the scales that they need."""
        points = {name: point for name, point in self.points.items() if name in names}
        needed = {name for point in points.values() for name in point.scale_names}
        for name, scale in reversed(self.scales.items()):
            if name in needed:
                needed.update(scale.scale_names)
        scales = {name: scale for name, scale in self.scales.items() if name in needed}
        return RegisterLayout.model_construct(points=points, scales=scales)


class SunSpecModel(RegisterLayout):
    """A layout whose addresses count from the header of a SunSpec model."""

    ids: list[Address] = Field(min_length=1)
    length: int = Field(ge=1, le=1000)


class Fingerprint(_ProfileTable):
    """Registers by which `probe` knows the meter."""

    address: Address
    function: Literal[3, 4] | None = None
    text: str | None = Field(default=None, pattern=r"^[ -~]+$")
    registers: int = Field(default=1, ge=1, le=125)
    codes: list[Address] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.text) == bool(self.codes):
            raise ValueError("give either text or codes")
        if len(self.text or "") > 2 * self.registers:
            raise ValueError("the text is longer than its registers")
        if self.address + self.registers > 65536:
            raise ValueError("the registers run past address 65535")
        return self


class Profile(ProfileHeading, RegisterLayout):
    function: Literal[3, 4] = 3
    word_order: Literal["high-first", "low-first"] = "high-first"
    max_registers: int = Field(default=125, ge=4, le=125)
    max_gap: int = Field(default=0, ge=0, le=123)
    update_seconds: float = Field(default=0, ge=0, le=900)
    import_only: bool = False
    pulses: bool = False
    identify: list[Fingerprint] = Field(default=[], max_length=8)
    sunspec: list[SunSpecModel] = []

    @model_validator(mode="after")
    def _check_profile(self) -> Self:
        if bool(self.points) == bool(self.sunspec) or not all(model.points for model in self.sunspec):
            raise ValueError("give either [points] or [[sunspec]] models with points")
        if self.pulses and (self.sunspec or not self.points.keys() <= set(COUNTERS)):
            raise ValueError("a pulse counter has only counters as points")
        return self

    @property
    def layouts(self) -> Sequence[RegisterLayout]:
        return self.sunspec or [self]
