"""Everything that prices one billing cycle: the versions in force, their timetables and the adjustments."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import groupby, pairwise
from zoneinfo import ZoneInfo

from tariffs.account.adjustments import CycleAdjustments, counted_twice
from tariffs.account.billing_cycles import Cycle, day_start
from tariffs.account.schedule_set import ScheduleSet
from tariffs.model.account_settings import Adjustment
from tariffs.model.events import Event
from tariffs.model.field_types import MONTHS_A_YEAR, ONE, UNDATED, ZERO, month_index, version_name
from tariffs.model.market import PriceHours
from tariffs.model.tou_calendar import Calendar, Timetable, TouPeriod, midnight
from tariffs.ratebook.rate_components import SUMMER_ON_PEAK, WITHIN_HOURS, Adder, EnergyCharge, Per, Prorated
from tariffs.ratebook.schedule import Schedule

RECONCILE_ADVICE = "; a recent paper bill can update them: see `reconcile`"
_WEEKDAYS_A_WEEK = 5
_DAYS_OFF_A_WEEK = 2


class ScheduleShare:
    """This is one schedule's share of a cycle. A bill has one, or two if the schedule is incremental."""

    def __init__(self, rules: "CycleRates", schedule: Schedule, riders: list[Schedule]) -> None:
        self._span = rules.midnight, rules.cycle.end, rules.zone
        self.price_hours = rules.price_hours
        self.schedule = schedule
        sources = [schedule, *riders]
        self.events = {kind: rule for source in sources for kind, rule in source.events.items()}
        self.versions = {source.code: rules.version_of(source) for source in sources}
        in_force = [source.prices[self.versions[source.code]] for source in sources]
        self.rates = in_force[0]
        self.shift = rules.shift_for(schedule)
        self._days = rules.cycle.days
        rule = self.rates.proration
        self.proration = rule if rule and not rule.shortest <= self._days <= rule.longest else None
        """This is the schedule's rule for short and long cycles, if this cycle is one."""
        self.adders = [adder for rates in in_force for adder in rates.adders if rules.month in adder.months]
        self.adder_calendars = {adder.hours: adder.calendar for adder in self.adders if adder.hours}
        """Energy is also summed within each of these sets of hours."""

        self.charges: list[tuple[EnergyCharge, list[TouPeriod]]] = []
        """These are the billing month's energy charges, each with the periods that it prices."""
        self.charge_of: dict[TouPeriod, EnergyCharge] = {}
        tou_periods = schedule.bands_with(self.events) if riders else schedule.bands
        for rates in (*in_force[1:], self.rates):  # A rider's price displaces the schedule's.
            for charge in rates.energy:
                if rules.month in charge.months:
                    priced = [
                        each for each in tou_periods if each not in self.charge_of and charge.covers(each)
                    ]
                    self.charge_of.update(dict.fromkeys(priced, charge))
                    self.charges.append((charge, priced))
        self.hourly = {tou_period for tou_period, charge in self.charge_of.items() if charge.hourly}

        self.demand_charges = [charge for charge in self.rates.demand if rules.month in charge.months]
        timed = [charge for charge in self.demand_charges if charge.timed]
        tou_periods = (schedule.demand_calendar or schedule.calendar).bands
        hours = self.rates.billing_demand.period if self.rates.billing_demand else ()
        self.billing_bands = [tou_period for tou_period in tou_periods if tou_period.period in hours]
        """Billing demand is measured in these periods, or at all hours if there are none."""
        self.demand_bands = {each for charge in timed for each in filter(charge.covers, tou_periods)}
        """A peak is kept for each of these periods."""
        self.demand_bands.update(self.billing_bands)

    @cached_property
    def timetable(self) -> Timetable[TouPeriod]:
        return self.schedule.calendar.timetable(*self._span)

    @cached_property
    def demand_timetable(self) -> Timetable[TouPeriod]:
        calendar = self.schedule.demand_calendar
        return calendar.timetable(*self._span) if calendar else self.timetable

    def prorate(self, what: Prorated, monthly: Decimal) -> Decimal:
        """Return what a monthly figure of that kind comes to in this cycle."""
        rule = self.proration
        return monthly * self._days / rule.month_days if rule and what in rule.of else monthly

    def spans_within(self, hours: tuple[str, ...], start: int, end: int) -> list[tuple[int, int]]:
        """Return the stretches from `start` to `end` that lie within an adder's own hours."""
        runs = self.adder_calendars[hours].timetable(*self._span).runs(start, end)
        return [(first, last) for first, last, tou_period in runs if tou_period.period == WITHIN_HOURS]

    def adder_runs(self, start: int, end: int) -> Iterator[tuple[int, int, list[Adder]]]:
        """Cut the time where adders' own hours begin and end, and give the adders that each piece allows."""
        spans = {hours: self.spans_within(hours, start, end) for hours in self.adder_calendars}
        edges = {edge for within in spans.values() for span in within for edge in span}
        for first, last in pairwise(sorted({start, end, *edges})):
            running = [hours for hours, within in spans.items() if any(a <= first < b for a, b in within)]
            yield first, last, [adder for adder in self.adders if not adder.hours or adder.hours in running]

    def heir_of(self, band: TouPeriod, calendar: Calendar) -> TouPeriod:
        """Map an earlier cycle's period, `band`, to itself or to the one that now has most of its hours."""
        if band in self.timetable.values:
            return band
        season = self.timetable.values[-1].season
        before = calendar.seasons[band.season].grid
        now = self.schedule.calendar.seasons[season].grid
        weeks = (
            weekday * _WEEKDAYS_A_WEEK + day_off * _DAYS_OFF_A_WEEK for weekday, day_off in (before, now)
        )
        quarters = Counter(new for old, new in zip(*weeks, strict=True) if old == band.period)
        return TouPeriod(season, max(quarters, key=quarters.__getitem__, default=now[0][0]))

    def runs(self, start: int, end: int, events: Iterable[Event]) -> Iterator[tuple[int, int, TouPeriod]]:
        """Return the periods from `start` to `end`, with events laid over them to the second."""
        runs = self.timetable.runs(start, end)
        if not self.events:
            return runs
        priced = {kind for kind, rule in self.events.items() if not rule.excludes_demand}
        running = [
            event for event in events if event.start < end and start < event.end and event.kind in priced
        ]
        return self._overlay(runs, running) if running else runs

    def hourly_runs(self, runs: list[tuple[int, int, TouPeriod]]) -> Iterator[tuple[int, int, TouPeriod]]:
        """Yield each stretch of `runs` that one hourly charge prices, with the period in which it begins."""
        if len(self.charges) == 1 and self.hourly:
            first, _, tou_period = runs[0]
            yield first, runs[-1][1], tou_period
            return
        for _, group in groupby(runs, key=lambda run: id(self.charge_of[run[2]])):
            stretch = list(group)
            first, _, tou_period = stretch[0]
            if tou_period in self.hourly:
                yield first, stretch[-1][1], tou_period

    def _overlay(
        self, runs: Iterable[tuple[int, int, TouPeriod]], events: list[Event]
    ) -> Iterator[tuple[int, int, TouPeriod]]:
        for start, end, tou_period in runs:
            events_here = [
                event for event in events if self.events[event.kind].during in (None, tou_period.period)
            ]
            edges = {edge for event in events_here for edge in (event.start, event.end) if start < edge < end}
            for first, last in pairwise([start, *sorted(edges), end]):
                running = (event.kind for event in events_here if event.start <= first < event.end)
                kind = next(running, tou_period.period)
                yield first, last, TouPeriod(tou_period.season, kind)


class CycleRates:
    """These are the prices, timetables and adjustments that are in force for one billing cycle."""

    def __init__(self, contract: ScheduleSet, cycle: Cycle, zone: ZoneInfo, since: str) -> None:
        """`contract` is the account's schedules, and `since` the billing month in which it moved to them."""
        contract = contract.for_month(cycle.billing_month)
        terms = contract.terms
        self.contract = contract
        self.cycle = cycle
        self.zone = zone
        self.midnight = day_start(cycle.start, zone)
        """Calendars, hours and demand intervals count from here, as a cycle may begin at any time of day."""
        self.price_hours = PriceHours.between(self.midnight, cycle.end)
        self._since = since
        self.terms = terms
        self.service = terms.service
        self.index = month_index(cycle.billing_month)
        self.month = self.index % MONTHS_A_YEAR + 1

        self._price_entry = terms.price_entry(cycle.billing_month) if terms.adjustments else None

        self.main = ScheduleShare(self, contract.schedules[0], contract.riders)
        """This is the only schedule's share, or the standard schedule's in a two-part bill."""
        self.extra = ScheduleShare(self, contract.schedule, []) if contract.standard else None
        """This is the incremental schedule's share, if there is one."""
        self.own = self.extra or self.main
        """This is the share of the schedule that the account names as its tariff."""
        self.parts = [self.main, self.extra] if self.extra else [self.main]
        self.demand_seconds = contract.schedules[0].demand_minutes * 60
        self.adjustments = CycleAdjustments(terms, cycle.billing_month, contract.schedules, self.main.rates)
        self.fuel = self.adjustments.fuel
        self.fee = self.adjustments.fee
        self.tax_percent = self.adjustments.tax_percent_at(ZERO)
        """Where the tax has tiers, this is the first one's."""
        self.prices_from = version_name(min(start for part in self.parts for start in part.versions.values()))

        incremental = contract.schedule.incremental
        self.credit_below_threshold = terms.credit_below_threshold
        if self.credit_below_threshold is None:
            self.credit_below_threshold = bool(incremental and incremental.credit_below_threshold)

    def lasting(self, seconds: int) -> "CycleRates":
        """Return the same billing month's rates for a cycle of another length."""
        cycle = self.cycle._replace(end=self.cycle.start + seconds)
        return CycleRates(self.contract, cycle, self.zone, self._since)

    def _entry_for(self, schedule: Schedule) -> Adjustment | None:
        """Return the latest entry that sets prices, unless a newer version or schedule has come in."""
        entry = self._price_entry
        if entry is None or entry.start < self._since:
            return None
        newest_known = schedule.version_for(max(entry.start, entry.prices_of or ""))
        return entry if schedule.version_for(self.cycle.billing_month) <= newest_known else None

    def shift_for(self, schedule: Schedule) -> Decimal | None:
        entry = self._entry_for(schedule)
        return entry.price_shift if entry else None

    def version_of(self, schedule: Schedule) -> str:
        """Return the version that `prices_of` names, or else the one in force. No shift touches an adder."""
        entry = self._entry_for(schedule) if self._price_entry and not schedule.only_adds else None
        return schedule.version_for((entry and entry.prices_of) or self.cycle.billing_month)

    @property
    def prices_of(self) -> str:
        """This is the `prices_of` that goes with a price shift fitted to this cycle."""
        return max(self.version_of(source) for source in self.contract.sources if not source.only_adds)

    def is_day_off(self, day: date) -> bool:
        return self.main.schedule.calendar.is_day_off(day)

    def times(self, per: Per) -> Decimal:
        """Return how many days, months or years the cycle is billed as."""
        return Decimal(self.cycle.days) if per == "day" else ONE / (MONTHS_A_YEAR if per == "year" else 1)

    def with_fuel_and_tax(self, price: Decimal) -> Decimal:
        """Only users' programs call this. `Charges.full_price` also knows adders and the tiers of a tax."""
        price += self.fuel
        return price * (100 + self.tax_percent) / 100 if self.tax_percent else price

    def threshold_for(self, month: int, period: str | None = None) -> Decimal:
        """Return an incremental schedule's threshold in kW: that period's, or else the month's larger."""
        terms = self.terms
        rule = self.own.schedule.incremental
        on_peak, off_peak = terms.threshold_on_peak_kw, terms.threshold_off_peak_kw
        if rule and rule.thresholds == "one":
            on_peak = off_peak = terms.threshold_kw
        assert on_peak and off_peak
        if period is None:
            return max(on_peak[month - 1], off_peak[month - 1])
        return (on_peak if period == "on-peak" else off_peak)[month - 1]

    @cached_property
    def thresholds(self) -> Timetable[Decimal]:
        """Thresholds go by calendar month, so they can change in mid-cycle."""
        start = self.cycle.start
        table: Timetable[Decimal] = Timetable(start)
        while start < self.cycle.end:
            day = datetime.fromtimestamp(start, self.zone).date()
            next_month = date(day.year + day.month // MONTHS_A_YEAR, day.month % MONTHS_A_YEAR + 1, 1)
            end = min(self.cycle.end, midnight(next_month, self.zone))
            kw = {each: self.threshold_for(day.month, each.period) for each in self.own.schedule.bands}
            for _, until, tou_period in self.own.timetable.runs(start, end):
                table.extend(until, kw[tou_period])
            start = end
        return table

    def part_for(self, at: float, kw: float | None) -> ScheduleShare:
        """Return the share that bills one more kWh at that load."""
        if self.extra and (self.credit_below_threshold or (kw is not None and kw > self.thresholds.at(at))):
            return self.extra
        return self.main

    @cached_property
    def price_warnings(self) -> list[str]:
        month = self.cycle.billing_month
        found = []
        for part in self.parts:
            for code, start in part.versions.items():
                if start == UNDATED:
                    continue
                if month < start:
                    found.append(f"{code} has no prices as early as {month}; those of {start} are used")
                elif self.index - month_index(start) > MONTHS_A_YEAR and part.shift is None:
                    advice = "" if part.hourly else RECONCILE_ADVICE
                    found.append(f"{code}'s prices date from {start}, over a year before this bill{advice}")
        updates_from = self.own.schedule.updates_from
        if updates_from and month >= updates_from and not self.contract.updates:
            found.append(
                f"A price_shift with no prices_of keeps out the built-in prices, fuel, fee and tax of "
                f"{updates_from}. To take them, run `reconcile` on a recent bill, or add an adjustment "
                f'with from = "{month}" and prices_of = "{updates_from}"'
            )
        added = [key for key, value in self.adjustments.own.items() if value]
        return [*found, *self.adjustments.warnings(), *counted_twice(self.own.schedule, added)]


def summer_before(calendar: Calendar, instant: int, zone: ZoneInfo) -> tuple[int, int]:
    """Return the start and end of the latest summer that was over before `instant`."""
    first, last = calendar.seasons[SUMMER_ON_PEAK.season].spans[0]

    def day(year: int, like: date, later: int = 0) -> int:
        return midnight(date(year, like.month, 1) + timedelta(like.day - 1 + later), zone)

    year = datetime.fromtimestamp(instant, zone).year
    if day(year, last, 1) >= instant:
        year -= 1
    return day(year, first), day(year, last, 1)
