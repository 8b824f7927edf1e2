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
    """The billing month from which the entry holds, such as `"2026-08"`."""
    price_shift: Number | None = None
    """Dollars on top of each of the schedule's kWh prices."""
    fuel_per_kwh: Number | None = None
    """The fuel charge, in dollars a kWh. Default: the tariff's."""
    monthly_fee: Number | None = None
    """A fee on each bill, such as the disaster reserve, in dollars. Default: the tariff's."""
    tax_percent: Percent | None = None
    """The tax, as a percentage of the bill. Default: the tariff's."""
    prices_of: Month | None = None
    """The billing month whose prices the shift is added to."""
    export_per_kwh: Amount | None = None
    """The dollars that an exported kWh earns. See tariffs.md#riders-and-exports"""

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
    """The date or billing month from which the new tariff holds."""
    tariff: str
    """The new tariff."""
    riders: Names = ()
    """Its riders, since the old ones are not carried over."""
    standard_tariff: str | None = None
    """The schedule under it, if it is an incremental one."""


class Fixture(Model):
    """A row of an unmetered account's inventory."""

    item: Annotated[str, BeforeValidator(lower)]
    """The item's name, as `tariffs show` lists it."""
    count: Count = 1
    """How many there are."""
    watts: Amount | None = None
    """What one draws, for an item that is billed by its energy."""
    hours: Annotated[Amount, Field(le=744)] | None = None
    """The hours that it runs in a month. Default: the schedule's."""


def _not_a_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a day of the month")
    return value


def _in_order(dates: tuple[date, ...]) -> tuple[date, ...]:
    return tuple(sorted(set(dates)))


class AccountSettings(Model):
    """These are the settings of one account: its tariff, and all else that decides what it pays."""

    tariff: str
    """A built-in id, or the path of a tariff file. See tariffs.md#schedules"""
    riders: Names = ()
    """The riders that are added to the schedule, such as `["PEV"]`. See tariffs.md#riders-and-exports"""
    changes: tuple[TariffChange, ...] = ()
    adjustments: tuple[Adjustment, ...] = ()

    cycle_day: Annotated[int, Field(ge=1, le=31), BeforeValidator(_not_a_boolean)] = 1
    """The day of the month on which the meter is read, from 1 to 31; a short month uses its last day."""
    read_dates: Annotated[tuple[Day, ...], AfterValidator(_in_order)] = ()
    """The real reading dates, as the paper bills give them."""
    timezone: Zone | None = None
    """The time zone, such as `"America/Chicago"`. Default: the schedule's."""

    supply: Annotated[Literal["distribution", "transmission"], BeforeValidator(lower)] = "distribution"
    """The lines that the site is fed from: `distribution` or `transmission`."""
    transformer: Annotated[Literal["company", "customer"], BeforeValidator(lower)] = "company"
    """Who owns the transformer: `company` or `customer`."""
    customer_class: CustomerClass | None = None
    """`residential`, `farm`, `commercial`, `industrial` or `government`, which is held against the schedule's
    conditions and sets the disaster reserve."""
    sic_code: Annotated[str, Field(pattern=r"^[0-9]{2,4}$", coerce_numbers_to_str=True)] | None = None
    """The industry code, which is held against the schedule's conditions."""

    contract_capacity: Amount | None = None
    """The capacity in your contract, in the schedule's unit, kW or kVA."""
    past_peaks: dict[Month, Amount] = Field(default_factory=dict)
    """Measured peaks from before the ledger began, by billing month, such as `{ "2025-07" = 410 }`."""
    seasonal_capacity_months: Annotated[tuple[Month, ...], BeforeValidator(listed)] = ()
    """On HLF, the billing months whose peaks the ratchet leaves out."""
    summer_on_peak_kwh: Amount | None = None
    """Last summer's on-peak kWh, which size the winter step until the data covers a whole summer."""
    motors_hp: Annotated[tuple[Amount, ...], BeforeValidator(listed)] = ()
    """On ASL and LFS, each motor's horsepower."""
    dwelling_units: Count = 1
    """On FD, the number of homes on the one meter."""
    account_count: Count = 1
    """On PTU, the number of accounts that are billed together."""
    parallel_generation: bool = False
    """On RTP, whether the power factor is also taken at the highest kvar."""
    generator_kw: Amount | None = None
    """The size of your solar or other generator, for the rider RGB. See tariffs.md#riders-and-exports"""
    transformer_kva: Amount | None = None
    """The size of the transformer, for a tariff file that charges by it."""

    standard_tariff: str | None = None
    """On ILD, XILTU and XRTPD, the schedule that bills the load up to the threshold."""
    incremental_capacity: Amount | None = None
    """On ILD, XILTU and XRTPD, the kW contracted above the threshold."""
    threshold_kw: Monthly | None = None
    """On XRTPD, the threshold: 12 values, January first, or one for the whole year."""
    threshold_on_peak_kw: Monthly | None = None
    """On ILD and XILTU, the on-peak threshold: 12 values, or one."""
    threshold_off_peak_kw: Monthly | None = None
    """On ILD and XILTU, the off-peak threshold: 12 values, or one."""
    credit_below_threshold: bool | None = None
    """Whether use below the threshold is credited. Default: `true` on XRTPD only."""

    inventory: tuple[Fixture, ...] = ()
    additional_facilities_cost: Amount | None = None
    """On an unmetered schedule, the cost of extra equipment, of which a share is billed each month.
    See tariffs.md#unmetered-schedules"""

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
