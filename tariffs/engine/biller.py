"""The one billing engine, for the running bill, files, comparisons and projections.

biller = Biller(plan, market)
biller.add(usage)
biller.bill(now).total
"""

from collections.abc import Iterator, Sequence
from copy import copy
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple, Self

from tariffs.account.cycle_rates import CycleRates
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.determinants import Determinants
from tariffs.engine.line_items import Charges, ShareCharges
from tariffs.engine.lookback import Lookback, look_back, month_of_use
from tariffs.model.bill import Bill
from tariffs.model.errors import TariffError
from tariffs.model.field_types import ZERO
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.model.time_units import QUARTER_HOUR
from tariffs.model.tou_calendar import local_text
from tariffs.ratebook.rate_components import SUMMER_ON_PEAK

_KEPT_MONTHS = 14
_NAMED_SPANS = 6


class CycleState(NamedTuple):
    """All that one cycle's bill is computed from."""

    tally: Determinants
    past: Lookback


def open_cycle(tally: Determinants, earlier: Sequence[CycleState]) -> CycleState:
    """Set a tally after the pages that precede it."""
    rules = tally.rules
    past = look_back(rules, [page.tally for page in earlier])
    minimum = rules.main.rates.minimum
    if minimum and minimum.per == "year" and rules.month == 12:
        year = [page for page in earlier if rules.index - page.tally.rules.index < 12]
        billed = sum((Charges(*page).schedule_total for page in year), ZERO)
        unknown = 12 - len({12, *(page.tally.rules.month for page in year)})
        past = past._replace(billed_this_year=billed + minimum.dollars * unknown / 12)
        if unknown:
            past.warnings.append(
                f"{unknown} of this year's bills have no data; each is taken to meet a twelfth of the minimum"
            )
    if rules.main.rates.true_up and earlier:
        last, before = earlier[-1]
        months = {index % 12 + 1 for index in range(last.rules.index, rules.index)}
        if (last.export_wh or before.carried_kwh) and months.isdisjoint(rules.main.rates.true_up):
            left = ShareCharges(last, before, last.rules.main).carried_on()
            calendar = last.rules.main.schedule.calendar
            past = past._replace(
                carried_kwh=tuple((rules.main.heir_of(band, calendar), kwh) for band, kwh in left)
            )
    return CycleState(tally, past)


class Biller:
    def __init__(self, plan: RatePlan, market: Market) -> None:
        self.plan, self.market = plan, market
        self.end: int | None = None
        self.cycle_states: tuple[CycleState, ...] = ()
        """Recent cycles that have data, oldest first. Only the last one's tally still changes."""
        self._forgotten_until: int | None = None

    def add(self, usage: Usage) -> None:
        for _ in self.add_by_cycle(usage):
            pass

    def add_by_cycle(self, usage: Usage) -> Iterator[CycleState]:
        """Add usage, pausing after each cycle in which it has data."""
        if not usage:
            return
        if self.end is not None and usage.start < self.end:
            raise ValueError(f"usage from {usage.start} overlaps what was added up to {self.end}")
        if usage.start % QUARTER_HOUR:
            raise TariffError("usage must start on a quarter hour")
        first = 0
        while first < len(usage):
            rules = self.plan.rules_at(usage.start + first * QUARTER_HOUR)
            last = min(len(usage), -((usage.start - rules.cycle.end) // QUARTER_HOUR))
            self.end = usage.start + last * QUARTER_HOUR
            if usage.quality.count(0, first, last) < last - first:
                if not self.cycle_states or self.cycle_states[-1].tally.rules.cycle != rules.cycle:
                    self._start_cycle(rules)
                if self.plan.metered:
                    self.cycle_states[-1].tally.add(usage, first, last, self.market)
                yield self.cycle_states[-1]
            first = last

    def _start_cycle(self, rules: CycleRates) -> None:
        pages = [*self.cycle_states, open_cycle(Determinants(self.plan, rules), self.cycle_states)]
        while rules.index - pages[0].tally.rules.index > max(_KEPT_MONTHS, self.plan.lookback):
            self._forgotten_until = pages.pop(0).tally.rules.cycle.end
        self.cycle_states = tuple(pages)

    def fork(self) -> Self:
        twin = copy(self)
        if self.cycle_states:
            tally, past = self.cycle_states[-1]
            twin.cycle_states = (*self.cycle_states[:-1], CycleState(tally.copy(), past))
        return twin

    def cycle_state_at(self, at: float) -> CycleState:
        """The page of the cycle that holds `at`, blank if it has no data."""
        rules = self.plan.rules_at(at)
        for page in reversed(self.cycle_states):
            if page.tally.rules.cycle == rules.cycle:
                return page
        if self._forgotten_until is not None and at < self._forgotten_until:
            raise TariffError(f"the usage of billing month {rules.cycle.billing_month} is no longer held")
        earlier = [page for page in self.cycle_states if page.tally.rules.cycle.start < rules.cycle.start]
        return open_cycle(Determinants(self.plan, rules), earlier)

    def bill(self, at: float) -> Bill:
        return bill_cycle(self.cycle_state_at(at))


def bill_usage(plan: RatePlan, usage: Usage, market: Market) -> list[Bill]:
    """A bill for each cycle that has data, oldest first."""
    return [bill_cycle(page) for page in Biller(plan, market).add_by_cycle(usage)]


def bill_cycle(page: CycleState) -> Bill:
    tally, rules = page.tally, page.tally.rules
    charges = Charges(*page)
    demand = charges.parts[-1].demand
    reason = demand.reason if demand else None
    if rules.extra and (standard := charges.parts[0].demand):
        reason = f"{rules.extra.schedule.code}: {reason}; {rules.main.schedule.code}: {standard.reason}"
    return Bill(
        billing_month=rules.cycle.billing_month,
        start=datetime.fromtimestamp(rules.cycle.start, rules.zone),
        end=datetime.fromtimestamp(rules.cycle.end, rules.zone),
        complete=not (tally.plan.metered and tally.missing_quarters),
        provisional=any(energy.unpriced_hours for energy in tally.energy),
        tariff=rules.own.schedule.id,
        prices_from=rules.prices_from,
        kwh=charges.kwh,
        estimated_kwh=Decimal(tally.estimated_wh) / 1000,
        export_kwh=Decimal(tally.export_wh) / 1000,
        max_kw=tally.demand("max"),
        billing_demand=demand.value if demand else None,
        billing_demand_reason=reason,
        demand_unit=rules.own.rates.demand_unit,
        lines=charges.lines,
        total=charges.total,
        warnings=list(dict.fromkeys(_warnings(page, charges))),
    )


def _warnings(page: CycleState, charges: Charges) -> Iterator[str]:
    tally, past = page
    rules, schedule = tally.rules, tally.rules.main.schedule
    if spans := sorted({span for energy in tally.energy for span in energy.unpriced_hours}):
        named = [" to ".join(local_text(at, rules.zone) for at in span) for span in spans[:_NAMED_SPANS]]
        more = f" and {len(spans) - len(named)} more spans" if len(spans) > len(named) else ""
        yield f"Provisional: energy is not yet charged, for there are no prices from {', '.join(named)}{more}"
    yield from rules.price_warnings
    for part in rules.parts:
        yield from part.schedule.warnings
    if tally.export_wh:
        yield from schedule.export_warnings
    yield from rules.contract.warnings
    yield from past.warnings
    if schedule.eligibility.max_kw is not None:
        for objection in schedule.eligibility.size_objections(rules.terms, [month_of_use(tally)]):
            yield f"{schedule.code} {objection}; it is billed all the same"
    if tally.quarters and not tally.reactive:
        if any(part.rates.demand_unit == "kVA" for part in rules.parts):
            yield "There is no reactive energy (kvarh) in the data, so kVA is taken as equal to kW"
        if any(part.rates.power_factor for part in rules.parts):
            yield "There is no reactive energy (kvarh) in the data, so no power factor charge is found"
    if past.summer and charges.parts[0].sizes.summer_kwh is None:
        seasons = {band.season for band in rules.main.timetable.values}
        if seasons != {SUMMER_ON_PEAK.season}:
            yield (
                "The data does not cover all of last summer, so all winter intermediate energy takes the "
                "first step; import that usage or set summer_on_peak_kwh"
            )
