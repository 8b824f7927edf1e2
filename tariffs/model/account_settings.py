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
    prices_of: Month | None = None
    """The shift is added to the version that is in force in this billing month."""
    export_per_kwh: Amount | None = None

    @property
    def sets_prices(self) -> bool:
        return self.price_shift is not None or self.prices_of is not None

    def slips(self) -> Iterator[str]:
        """Figures that look as if they are in the wrong unit: bills print cents, and software fractions."""
        for key in ("price_shift", "fuel_per_kwh", "export_per_kwh"):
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
    generator_kw: Amount | None = None
    transformer_kva: Amount | None = None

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

    def adjustments_until(self, billing_month: str) -> list[Adjustment]:
        """Return the entries that have begun by that month, oldest first."""
        if not self.adjustments:
            return []
        begun = (entry for entry in self.adjustments if entry.start <= billing_month)
        return sorted(begun, key=lambda entry: entry.start)

    def price_entry(self, billing_month: str) -> Adjustment | None:
        """Return the latest entry by that month that has a `price_shift` or a `prices_of`."""
        entries = reversed(self.adjustments_until(billing_month))
        return next((entry for entry in entries if entry.sets_prices), None)

    def takes_updates(self, billing_month: str) -> bool:
        """Return whether the rate book's updated prices and its defaults apply in that month.

        A shift with no `prices_of` was fitted without them, and may have absorbed fuel and tax. It keeps them
        from the whole account, even before it begins and after it lapses, until an entry has `prices_of`.
        """
        entries = (entry for entry in self.adjustments if entry.sets_prices)
        entry = self.price_entry(billing_month) or min(entries, key=lambda entry: entry.start, default=None)
        return entry is None or entry.prices_of is not None

    def without_price_shifts(self) -> Self:
        """Return the settings for billing another schedule, to which this one's shifts do not belong."""
        cleared = {"price_shift": None, "prices_of": None}
        kept = tuple(entry.model_copy(update=cleared) for entry in self.adjustments)
        return self.model_copy(update={"adjustments": kept})
