"""Everything that prices one billing cycle: the versions in force, their timetables and the adjustments."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from zoneinfo import ZoneInfo

from tariffs.account.billing_cycles import Cycle
from tariffs.account.schedule_set import ScheduleSet
from tariffs.model.events import Event
from tariffs.model.field_types import ONE, ZERO, month_index
from tariffs.model.tou_calendar import Calendar, Timetable, TouPeriod, midnight
from tariffs.ratebook.rate_components import SUMMER_ON_PEAK, EnergyCharge, Per
from tariffs.ratebook.schedule import Schedule

_ADJUSTMENT_NAMES = {"fuel_per_kwh": "fuel", "monthly_fee": "monthly fees", "tax_percent": "tax"}


class ScheduleShare:
    """One schedule's share of a cycle. A bill has one part, or two if the schedule is incremental."""

    def __init__(self, rules: "CycleRates", schedule: Schedule, riders: list[Schedule]) -> None:
        month = rules.cycle.billing_month
        self._span = rules.cycle.start, rules.cycle.end, rules.zone
        self.schedule = schedule
        self.rates = schedule.prices[schedule.version_for(month)]
        self.events = {kind: rule for source in (schedule, *riders) for kind, rule in source.events.items()}
        self.versions = {source.code: source.version_for(month) for source in (schedule, *riders)}
        self.shift = rules.shift_for(schedule)

        self.charges: list[tuple[EnergyCharge, list[TouPeriod]]] = []
        """The energy charges of this billing month, each with the bands that it prices."""
        self.charge_of: dict[TouPeriod, EnergyCharge] = {}
        bands = schedule.bands_with(self.events) if riders else schedule.bands
        for source in (*riders, schedule):
            for charge in source.prices[self.versions[source.code]].energy:
                if rules.month in charge.months:
                    priced = [band for band in bands if band not in self.charge_of and charge.covers(band)]
                    self.charge_of.update(dict.fromkeys(priced, charge))
                    self.charges.append((charge, priced))
        self.hourly = {band for band, charge in self.charge_of.items() if charge.hourly}

        self.demand_charges = [charge for charge in self.rates.demand if rules.month in charge.months]
        timed = [charge for charge in self.demand_charges if charge.timed]
        bands = (schedule.demand_calendar or schedule.calendar).bands
        self.demand_bands = {band for band in bands for charge in timed if charge.covers(band)}
        hours = self.rates.billing_demand.period if self.rates.billing_demand else ()
        self.billing_bands = [band for band in bands if band.period in hours] if hours else []
        """Where the billing demand is measured, if not at all hours."""
        self.demand_bands.update(self.billing_bands)

    @cached_property
    def timetable(self) -> Timetable[TouPeriod]:
        return self.schedule.calendar.timetable(*self._span)

    @cached_property
    def demand_timetable(self) -> Timetable[TouPeriod]:
        calendar = self.schedule.demand_calendar
        return calendar.timetable(*self._span) if calendar else self.timetable

    def heir_of(self, band: TouPeriod, calendar: Calendar) -> TouPeriod:
        """This cycle's band for one of an earlier cycle: itself, or the one that has most of its hours."""
        if band in self.timetable.values:
            return band
        season = self.timetable.values[-1].season
        before, now = calendar.seasons[band.season].grid, self.schedule.calendar.seasons[season].grid
        weeks = (weekday * 5 + day_off * 2 for weekday, day_off in (before, now))
        quarters = Counter(new for old, new in zip(*weeks, strict=True) if old == band.period)
        return TouPeriod(season, max(quarters, key=quarters.__getitem__, default=now[0][0]))

    def runs(self, start: int, end: int, events: Iterable[Event]) -> Iterator[tuple[int, int, TouPeriod]]:
        """The bands from `start` to `end`, with events laid over them to the second."""
        runs = self.timetable.runs(start, end)
        if not self.events:
            return runs
        priced = {kind for kind, rule in self.events.items() if not rule.excludes_demand}
        running = [
            event for event in events if event.start < end and start < event.end and event.kind in priced
        ]
        return self._overlay(runs, running) if running else runs

    def _overlay(
        self, runs: Iterable[tuple[int, int, TouPeriod]], events: list[Event]
    ) -> Iterator[tuple[int, int, TouPeriod]]:
        for start, end, band in runs:
            events_here = [event for event in events if self.events[event.kind].during in (None, band.period)]
            edges = {edge for event in events_here for edge in (event.start, event.end) if start < edge < end}
            for first, last in pairwise([start, *sorted(edges), end]):
                kind = next(
                    (event.kind for event in events_here if event.start <= first < event.end), band.period
                )
                yield first, last, TouPeriod(band.season, kind)


class CycleRates:
    def __init__(self, contract: ScheduleSet, cycle: Cycle, zone: ZoneInfo, since: str) -> None:
        """`since` is the billing month in which the account moved to this schedule."""
        self.contract, self.cycle, self.zone, self._since = contract, cycle, zone, since
        self.terms = terms = contract.terms
        self.service = terms.service
        self.index = month_index(cycle.billing_month)
        self.month = self.index % 12 + 1

        self._adjustments = sorted(
            (entry for entry in terms.adjustments if entry.start <= cycle.billing_month),
            key=lambda entry: entry.start,
        )
        self._settings: dict[str, Decimal] = {
            key: value
            for entry in self._adjustments
            for key in _ADJUSTMENT_NAMES
            if (value := getattr(entry, key)) is not None
        }
        self.fuel, self.fee, self.tax_percent = (self._settings.get(key, ZERO) for key in _ADJUSTMENT_NAMES)

        self.main = ScheduleShare(self, contract.schedules[0], contract.riders)
        """The only part, or the standard one."""
        self.extra = ScheduleShare(self, contract.schedule, []) if contract.standard else None
        """The incremental part."""
        self.own = self.extra or self.main
        self.parts = [self.main, self.extra] if self.extra else [self.main]
        self.demand_seconds = contract.schedules[0].demand_minutes * 60
        if self.main.rates.fuel_cents and "fuel_per_kwh" not in self._settings:
            self.fuel = self.main.rates.fuel_cents[self.month - 1] / 100
        self.prices_from = min(start for part in self.parts for start in part.versions.values())

        incremental = contract.schedule.incremental
        self.credit_below_threshold = terms.credit_below_threshold
        if self.credit_below_threshold is None:
            self.credit_below_threshold = bool(incremental and incremental.credit_below_threshold)

    def shift_for(self, schedule: Schedule) -> Decimal | None:
        """The latest shift, unless a newer version or another schedule has come into force since."""
        for entry in reversed(self._adjustments):
            if entry.price_shift is not None:
                current = schedule.version_for(entry.start) == schedule.version_for(self.cycle.billing_month)
                return entry.price_shift if current and entry.start >= self._since else None
        return None

    def is_day_off(self, day: date) -> bool:
        return self.main.schedule.calendar.is_day_off(day)

    def times(self, per: Per) -> Decimal:
        """How many days, months or years the cycle is billed as."""
        return Decimal(self.cycle.days) if per == "day" else ONE / (12 if per == "year" else 1)

    def with_fuel_and_tax(self, price: Decimal) -> Decimal:
        price += self.fuel
        return price * (100 + self.tax_percent) / 100 if self.tax_percent else price

    def threshold_for(self, month: int, period: str | None = None) -> Decimal:
        """An incremental schedule's threshold in kW, in that period or else the larger of the month."""
        terms, rule = self.terms, self.own.schedule.incremental
        on_peak, off_peak = terms.threshold_on_peak_kw, terms.threshold_off_peak_kw
        if rule and rule.thresholds == "one":
            on_peak = off_peak = terms.threshold_kw
        assert on_peak and off_peak
        if period is None:
            return max(on_peak[month - 1], off_peak[month - 1])
        return (on_peak if period == "on-peak" else off_peak)[month - 1]

    @cached_property
    def thresholds(self) -> Timetable[Decimal]:
        """They go by calendar month, so they can change in mid-cycle."""
        start = self.cycle.start
        table: Timetable[Decimal] = Timetable(start)
        while start < self.cycle.end:
            day = datetime.fromtimestamp(start, self.zone).date()
            end = min(
                self.cycle.end, midnight((day.replace(day=28) + timedelta(4)).replace(day=1), self.zone)
            )
            for _, until, band in self.own.timetable.runs(start, end):
                table.extend(until, self.threshold_for(day.month, band.period))
            start = end
        return table

    def part_for(self, at: float, kw: float | None) -> ScheduleShare:
        """The part that bills one more kWh at that load."""
        if self.extra and (self.credit_below_threshold or (kw is not None and kw > self.thresholds.at(at))):
            return self.extra
        return self.main

    @cached_property
    def price_warnings(self) -> list[str]:
        month, found = self.cycle.billing_month, []
        for part in self.parts:
            for code, start in part.versions.items():
                if month < start:
                    found.append(f"{code} has no prices as early as {month}; those of {start} are used")
                elif self.index - month_index(start) > 12 and part.shift is None:
                    advice = "" if part.hourly else "; `reconcile` finds the price_shift that updates them"
                    found.append(f"{code}'s prices date from {start}, over a year before this bill{advice}")
        if unset := [key for key in self.own.schedule.not_included if key not in self._settings]:
            names = ", ".join(_ADJUSTMENT_NAMES[key] for key in unset)
            found.append(f"Not included: {names} (set {', '.join(unset)} under adjustments)")
        return found + counted_twice(
            self.own.schedule, [key for key, value in self._settings.items() if value]
        )


def counted_twice(schedule: Schedule, adjustments: Container[str]) -> list[str]:
    return [
        f"{schedule.code}'s prices already include {_ADJUSTMENT_NAMES[key]}, so {key} counts it twice"
        for key in schedule.included
        if key in adjustments
    ]


def summer_before(calendar: Calendar, instant: int, zone: ZoneInfo) -> tuple[int, int]:
    """The start and end of the latest summer that was over before `instant`."""
    first, last = calendar.seasons[SUMMER_ON_PEAK.season].spans[0]

    def day(year: int, like: date, later: int = 0) -> int:
        return midnight(date(year, like.month, 1) + timedelta(like.day - 1 + later), zone)

    year = datetime.fromtimestamp(instant, zone).year
    year -= day(year, last, 1) >= instant
    return day(year, first), day(year, last, 1)
