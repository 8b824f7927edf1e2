"""An account's billing settings: the keys of `[accounts.X]` that decide what it pays."""

from collections.abc import Iterator
from datetime import date
from typing import Annotated, Literal, Self, cast

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from tariffs.model.field_types import (
    Amount,
    CustomerClass,
    Day,
    Model,
    Month,
    Names,
    Number,
    Percent,
    Service,
    Zone,
    listed,
    lower,
    twelve,
)

Monthly = Annotated[tuple[Amount, ...], BeforeValidator(twelve)]
Count = Annotated[int, Field(ge=1, le=100_000)]


class Adjustment(Model):
    """What the rate sheets leave out. Each value stays in force until another entry sets it."""

    model_config = ConfigDict(populate_by_name=True)

    start: Month = Field(alias="from")
    price_shift: Number | None = None
    fuel_per_kwh: Number | None = None
    monthly_fee: Number | None = None
    tax_percent: Percent | None = None

    def slips(self) -> Iterator[str]:
        """Figures that look as if they are in the wrong unit: bills print cents, and software fractions."""
        for key in ("price_shift", "fuel_per_kwh"):
            value = getattr(self, key) or 0
            if abs(value) >= 0.5:
                yield f"{key} is in dollars a kWh: is {value} in cents?"
        if self.tax_percent and self.tax_percent < 0.2:
            yield f"tax_percent is a percentage: is {self.tax_percent} a fraction?"


class TariffChange(Model):
    """A move to another tariff, from a date or from the start of a billing month."""

    model_config = ConfigDict(populate_by_name=True)

    start: Day | Month = Field(alias="from", union_mode="left_to_right")
    tariff: str
    riders: Names = ()
    standard_tariff: str | None = None


class Fixture(Model):
    """A row of an unmetered account's inventory."""

    item: Annotated[str, BeforeValidator(lower)]
    count: Count = 1
    watts: Amount | None = None
    hours: Annotated[Amount, Field(le=744)] | None = None
    """Operating hours a month, where they differ from the schedule's."""


def _not_a_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a day of the month")
    return value


def _in_order(dates: tuple[date, ...]) -> tuple[date, ...]:
    return tuple(sorted(set(dates)))


class AccountSettings(Model):
    """These are the settings of one account: its tariff, and all else that decides what it pays."""

    tariff: str
    riders: Names = ()
    changes: tuple[TariffChange, ...] = ()
    adjustments: tuple[Adjustment, ...] = ()

    cycle_day: Annotated[int, Field(ge=1, le=31), BeforeValidator(_not_a_boolean)] = 1
    read_dates: Annotated[tuple[Day, ...], AfterValidator(_in_order)] = ()
    timezone: Zone | None = None

    supply: Annotated[Literal["distribution", "transmission"], BeforeValidator(lower)] = "distribution"
    transformer: Annotated[Literal["company", "customer"], BeforeValidator(lower)] = "company"
    customer_class: CustomerClass | None = None
    sic_code: Annotated[str, Field(pattern=r"^[0-9]{2,4}$", coerce_numbers_to_str=True)] | None = None

    contract_capacity: Amount | None = None
    past_peaks: dict[Month, Amount] = Field(default_factory=dict)
    seasonal_capacity_months: Annotated[tuple[Month, ...], BeforeValidator(listed)] = ()
    summer_on_peak_kwh: Amount | None = None
    motors_hp: Annotated[tuple[Amount, ...], BeforeValidator(listed)] = ()
    dwelling_units: Count = 1
    account_count: Count = 1
    parallel_generation: bool = False

    standard_tariff: str | None = None
    incremental_capacity: Amount | None = None
    threshold_kw: Monthly | None = None
    threshold_on_peak_kw: Monthly | None = None
    threshold_off_peak_kw: Monthly | None = None
    credit_below_threshold: bool | None = None

    inventory: tuple[Fixture, ...] = ()
    additional_facilities_cost: Amount | None = None

    @model_validator(mode="after")
    def _one_change_a_day(self) -> Self:
        starts = [change.start for change in self.changes]
        for start in starts:
            if starts.count(start) > 1:
                raise ValueError(f"changes has two entries from {start}")
        return self

    @property
    def service(self) -> Service:
        return cast(Service, f"{self.supply}/{self.transformer}")
