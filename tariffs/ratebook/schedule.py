"""A rate schedule or rider: its calendar, its events and its dated versions of rates."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tariffs.model.errors import suggestion
from tariffs.model.events import EventRule
from tariffs.model.field_types import ALL_YEAR, MONTHS, Model, Month, Names, Zone
from tariffs.model.tou_calendar import Calendar, Name, TouPeriod
from tariffs.ratebook.eligibility import Eligibility
from tariffs.ratebook.factors import Factors, PriceRise
from tariffs.ratebook.rate_components import SUMMER_ON_PEAK, SUMMER_SHARE, Charge, Rates

Adjustments = tuple[Literal["fuel_per_kwh", "monthly_fee", "tax_percent"], ...]


class Incremental(Model):
    """The schedule bills only the load above a threshold, and a standard schedule bills the rest."""

    standard_tariffs: Names = ()
    thresholds: Literal["one", "on-peak and off-peak"]
    credit_below_threshold: bool = False
    standard_demand: Literal["threshold", "lesser of peak and threshold"]


class Schedule(Model):
    id: str
    name: str
    lineage: Names = ()
    """The codes of the built-in schedules that this one is, or extends."""
    utility: str | None = None
    source: str | None = None
    notes: Names = ()
    timezone: Zone | None = None
    not_included: Adjustments = ()
    """The adjustments without which a bill is short."""
    included: Adjustments = ()
    """The adjustments that would count twice."""
    factors: dict[Month, Factors] = Field(default_factory=dict)
    """The defaults for what is `not_included`, by their first billing month."""
    price_rise: PriceRise | None = None
    updates_from: Month | None = None
    """A price shift with no `prices_of` was fitted without the built-in figures from this month on."""
    warnings: Names = ()
    """For every bill: what the file leaves out or assumes."""
    export_warnings: Names = ()
    """These are only for a bill with exported energy."""
    eligibility: Eligibility = Field(default={}, validate_default=True)
    calendar: Calendar = Field(default={}, validate_default=True)
    demand_calendar: Calendar | None = None
    """For timed demand charges, where their hours are not those of the energy charges."""
    demand_minutes: Literal[15, 30, 60] = 15
    events: dict[Name, EventRule] = Field(default_factory=dict)
    incremental: Incremental | None = None
    rider_for: Names = ()
    """Makes this a rider, whose energy charges replace those of the schedules named."""
    unpriced_riders: Names = ()
    """Riders that it takes although no file names it in `rider_for`. They need have no file at all."""
    prices: Annotated[dict[Month, Rates], Field(min_length=1)]

    @property
    def code(self) -> str:
        return self.id.rpartition("/")[2]

    @property
    def metered(self) -> bool:
        return not any(rates.items for rates in self.prices.values())

    @cached_property
    def bands(self) -> list[TouPeriod]:
        return self.bands_with(self.events)

    def bands_with(self, events: dict[str, EventRule]) -> list[TouPeriod]:
        """List the calendar's periods, and those that these events can turn them into."""
        added = (
            TouPeriod(tou_period.season, kind)
            for kind, rule in events.items()
            for tou_period in self.calendar.bands
            if not rule.excludes_demand and rule.during in (None, tou_period.period)
        )
        return list(dict.fromkeys([*self.calendar.bands, *added]))

    def version_for(self, billing_month: str) -> str:
        """The latest version at or before that month, or else the first."""
        begun = [start for start in self.prices if start <= billing_month]
        return max(begun) if begun else min(self.prices)

    def factors_for(self, billing_month: str) -> Factors | None:
        begun = [start for start in self.factors if start <= billing_month]
        return self.factors[max(begun)] if begun else None

    def takes(self, rider: "Schedule") -> bool:
        """Tell whether the rider names this schedule, or one that it extends."""
        return not {*self.lineage, self.code}.isdisjoint(rider.rider_for)

    @property
    def only_adds(self) -> bool:
        """Whether this is a rider that replaces no price and names no period, so any calendar suits it."""
        return bool(self.rider_for) and not any(
            rates.energy or any(adder.season or adder.period for adder in rates.adders)
            for rates in self.prices.values()
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        periods = {tou_period.period for tou_period in self.calendar.bands}
        for kind, rule in self.events.items():
            if rule.during:
                _check_names(f"events.{kind}.during", "period", [rule.during], periods)
        for start, rates in self.prices.items():
            key = f"prices.{start}"
            _check_charges(f"{key}.energy", rates.energy, self.bands)
            _check_charges(f"{key}.adders", rates.adders, self.bands)
            if not self.metered and any(adder.hours for adder in rates.adders):
                raise ValueError(f"{key}.adders: an unmetered schedule has no kWh by the hour")
            demand_periods = (self.demand_calendar or self.calendar).bands
            _check_charges(f"{key}.demand", rates.demand, demand_periods)
            if rates.billing_demand:
                known = {tou_period.period for tou_period in demand_periods}
                _check_names(f"{key}.billing_demand.period", "period", rates.billing_demand.period, known)
            if not self.metered and (rates.energy or rates.demand_rule or not rates.items):
                raise ValueError(f"{key}: an unmetered schedule has items, and no energy or demand charges")
            if self.metered:
                self._check_cover(f"{key}.energy", rates)
            if SUMMER_SHARE in rates.block_units:
                spans = self.calendar.seasons["summer"].spans if SUMMER_ON_PEAK in self.bands else []
                if len(spans) != 1 or spans[0][0] > spans[0][1]:
                    raise ValueError(
                        f"{key}.energy: {SUMMER_SHARE} needs one summer season with on-peak hours"
                    )
            if self.incremental and rates.ratchet:
                raise ValueError(
                    f"{key}.billing_demand.ratchet: only the standard schedule can have a ratchet"
                )
        return self

    def _check_cover(self, key: str, rates: Rates) -> None:
        """Every kWh has one price; a rider may leave all but its own events to its schedule."""
        for tou_period in self.bands:
            charges = [charge for charge in rates.energy if charge.covers(tou_period)]
            for month in ALL_YEAR:
                count = sum(month in charge.months for charge in charges)
                if count > 1 or not (count or (self.rider_for and tou_period.period not in self.events)):
                    fault = "more than one price" if count else "no price"
                    raise ValueError(
                        f"{key}: {fault} for {tou_period.period} hours of "
                        f"season {tou_period.season} in billing month {MONTHS[month - 1]}"
                    )


def _check_names(key: str, what: str, names: Iterable[str], known: set[str]) -> None:
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or f"; the calendar has {', '.join(sorted(known))}"
            raise ValueError(f"{key}: unknown {what} {name!r}{hint}")


def _check_charges(key: str, charges: Iterable[Charge], tou_periods: list[TouPeriod]) -> None:
    seasons = {tou_period.season for tou_period in tou_periods}
    periods = {tou_period.period for tou_period in tou_periods}
    for number, charge in enumerate(charges, 1):
        _check_names(f"{key}[{number}].season", "season", charge.season, seasons)
        _check_names(f"{key}[{number}].period", "period", charge.period, periods)
        if not any(map(charge.covers, tou_periods)):
            raise ValueError(f"{key}[{number}]: that season has no such period")
