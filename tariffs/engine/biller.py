"""The one billing engine, for the running bill, files, comparisons and projections.

    biller = Biller(plan, market)
    biller.add(usage)
    biller.bill(now).total

Take a steady 2 kW through June, on a schedule with a $14.50 base charge, 10 cents for each of the first
1,000 kWh and 12 cents for the rest. `add` sums the quarter hours into the cycle's determinants: 1,440 kWh
and a peak of 2 kW. `bill` prices them: $14.50 + $100.00 + $52.80 = $167.30. Only the sums are kept, so
usage can arrive a quarter hour or a year at a time.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple, Self

from tariffs.account.cycle_rates import CycleRates
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.determinants import Determinants
from tariffs.engine.doubts import cycle_doubts, ratchet_doubts
from tariffs.engine.line_items import Charges, ShareCharges
from tariffs.engine.lookback import IMPORT_ADVICE, Lookback, look_back, month_of_use
from tariffs.engine.price_age import old_price_note
from tariffs.model.bill import Bill
from tariffs.model.errors import TariffError
from tariffs.model.field_types import DECEMBER, MONTHS_A_YEAR, ZERO
from tariffs.model.intervals import WH_PER_KWH, Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import QUARTER_HOUR
from tariffs.model.tou_calendar import TouPeriod, local_text
from tariffs.ratebook.rate_components import SUMMER_ON_PEAK

_KEPT_MONTHS = 14
"""A biller holds at least this many months, and more if the rate plan looks back further."""
_NAMED_SPANS = 6
"""A warning lists at most this many spans of unpriced hours."""


class CycleState(NamedTuple):
    """This is all that one cycle's bill is computed from."""

    tally: Determinants
    """The cycle's own determinants: its energy and peaks so far."""
    past: Lookback
    """What earlier cycles bring to the bill, such as the ratchet."""

    @property
    def rules(self) -> CycleRates:
        return self.tally.rules


def open_cycle(tally: Determinants, earlier: Sequence[CycleState]) -> CycleState:
    """Pair a cycle's determinants, `tally`, with what the `earlier` cycles bring to its bill."""
    rules = tally.rules
    history = [state.tally for state in earlier]
    lookback = look_back(rules, history)
    if lookback.ratchet:
        lookback.warnings.extend(ratchet_doubts(rules, lookback.ratchet, history))
    minimum = rules.main.rates.minimum
    if minimum and minimum.per == "year" and rules.month == DECEMBER:
        lookback = _with_billed_this_year(lookback, rules, minimum.dollars, earlier)
    if rules.main.rates.true_up and earlier:
        lookback = lookback._replace(carried_kwh=_surplus_carried_in(rules, earlier[-1]))
    return CycleState(tally, lookback)


def _with_billed_this_year(
    lookback: Lookback, rules: CycleRates, yearly_minimum: Decimal, earlier: Sequence[CycleState]
) -> Lookback:
    """Add what the year's other bills came to, which December's bill tops up to the yearly minimum."""
    year = [state for state in earlier if rules.index - state.rules.index < MONTHS_A_YEAR]
    billed = sum((Charges(*state).schedule_total for state in year), ZERO)
    known_months = {DECEMBER, *(state.rules.month for state in year)}
    unknown = MONTHS_A_YEAR - len(known_months)
    if unknown:
        lookback.warnings.append(
            f"{unknown} of this year's bills have no data; each is taken to meet a twelfth of the minimum"
        )
    return lookback._replace(billed_this_year=billed + yearly_minimum * unknown / MONTHS_A_YEAR)


def _surplus_carried_in(rules: CycleRates, previous: CycleState) -> tuple[tuple[TouPeriod, Decimal], ...]:
    """Return the net metering surplus that the previous bill left, unless a true-up has settled it."""
    determinants, lookback = previous
    if not (determinants.export_wh or lookback.carried_kwh):
        return ()
    months_since = {index % MONTHS_A_YEAR + 1 for index in range(previous.rules.index, rules.index)}
    if not months_since.isdisjoint(rules.main.rates.true_up):
        return ()
    share = previous.rules.main
    surplus = ShareCharges(determinants, lookback, share).carried_on()
    return tuple(
        (rules.main.heir_of(tou_period, share.schedule.calendar), kwh) for tou_period, kwh in surplus
    )


class Biller:
    """A biller takes one account's usage in order of time, and can bill any recent cycle."""

    def __init__(self, plan: RatePlan, market: Market) -> None:
        self.plan = plan
        self.market = market
        self.end: int | None = None
        """Usage has been added up to this instant."""
        self.cycle_states: tuple[CycleState, ...] = ()
        """These are the recent cycles that have data, oldest first. Only the last one still changes."""
        self._forgotten_until: int | None = None

    def add(self, usage: Usage) -> None:
        """Add usage that starts no earlier than the end of what was added before."""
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
            quarters_to_cycle_end = (rules.cycle.end - usage.start + QUARTER_HOUR - 1) // QUARTER_HOUR
            last = min(len(usage), quarters_to_cycle_end)
            self.end = usage.start + last * QUARTER_HOUR
            has_data = usage.quality.count(Quality.MISSING, first, last) < last - first
            if has_data:
                if not self.cycle_states or self.cycle_states[-1].rules.cycle != rules.cycle:
                    self._start_cycle(rules)
                if self.plan.metered:
                    self.cycle_states[-1].tally.add(usage, first, last, self.market)
                yield self.cycle_states[-1]
            first = last

    def _start_cycle(self, rules: CycleRates) -> None:
        opened = open_cycle(Determinants(self.plan, rules), self.cycle_states)
        states = [*self.cycle_states, opened]
        kept_months = max(_KEPT_MONTHS, self.plan.lookback)
        while rules.index - states[0].rules.index > kept_months:
            oldest = states.pop(0)
            self._forgotten_until = oldest.rules.cycle.end
        self.cycle_states = tuple(states)

    def fork(self) -> Self:
        """Return a copy to which usage can be added without changing this biller."""
        twin = copy(self)
        if self.cycle_states:
            determinants, lookback = self.cycle_states[-1]
            twin.cycle_states = (*self.cycle_states[:-1], CycleState(determinants.copy(), lookback))
        return twin

    def cycle_state_at(self, at: float) -> CycleState:
        """Return the state of the cycle that holds `at`, which is empty if the cycle has no data."""
        rules = self.plan.rules_at(at)
        for state in reversed(self.cycle_states):
            if state.rules.cycle == rules.cycle:
                return state
        if self._forgotten_until is not None and at < self._forgotten_until:
            raise TariffError(f"the usage of billing month {rules.cycle.billing_month} is no longer held")
        earlier = [state for state in self.cycle_states if state.rules.cycle.start < rules.cycle.start]
        return open_cycle(Determinants(self.plan, rules), earlier)

    def bill(self, at: float) -> Bill:
        """Return the bill so far of the cycle that holds the instant `at`."""
        return bill_cycle(self.cycle_state_at(at))


def bill_usage(plan: RatePlan, usage: Usage, market: Market) -> list[Bill]:
    """Return a bill for each cycle that has data, oldest first."""
    return [bill_cycle(state) for state in Biller(plan, market).add_by_cycle(usage)]


def bill_cycle(page: CycleState) -> Bill:
    """Return the itemised bill of the cycle whose state is `page`."""
    determinants = page.tally
    rules = page.rules
    charges = Charges(*page)
    demand = charges.parts[-1].demand
    reason = demand.reason if demand else None
    standard = charges.parts[0].demand
    if rules.extra and standard:
        reason = f"{rules.extra.schedule.code}: {reason}; {rules.main.schedule.code}: {standard.reason}"
    return Bill(
        billing_month=rules.cycle.billing_month,
        start=datetime.fromtimestamp(rules.cycle.start, rules.zone),
        end=datetime.fromtimestamp(rules.cycle.end, rules.zone),
        complete=not (determinants.plan.metered and determinants.missing_quarters),
        provisional=any(energy.unpriced_hours for energy in determinants.energy),
        tariff=rules.own.schedule.id,
        prices_from=rules.prices_from,
        kwh=charges.kwh,
        estimated_kwh=Decimal(determinants.estimated_wh) / WH_PER_KWH,
        export_kwh=Decimal(determinants.export_wh) / WH_PER_KWH,
        max_kw=determinants.demand("max"),
        billing_demand=demand.value if demand else None,
        billing_demand_reason=reason,
        demand_unit=rules.own.rates.demand_unit,
        lines=charges.lines,
        total=charges.total,
        warnings=list(dict.fromkeys(_warnings(page, charges))),
        untimed_kwh=Decimal(determinants.untimed_wh) / WH_PER_KWH,
    )


def _warnings(state: CycleState, charges: Charges) -> Iterator[str]:
    determinants, lookback = state
    rules = determinants.rules
    schedule = rules.main.schedule
    spans = sorted({span for energy in determinants.energy for span in energy.unpriced_hours})
    if spans:
        named = [" to ".join(local_text(at, rules.zone) for at in span) for span in spans[:_NAMED_SPANS]]
        more = f" and {len(spans) - len(named)} more spans" if len(spans) > len(named) else ""
        yield f"Provisional: energy is not yet charged, for there are no prices from {', '.join(named)}{more}"
    yield from cycle_doubts(determinants)
    yield from filter(None, (old_price_note(share, charges.tax_percent) for share in charges.parts))
    yield from rules.price_warnings
    if rules.adjustments.note:
        yield rules.adjustments.note
    for part in rules.parts:
        yield from part.schedule.warnings
        yield from part.rates.idle_clauses
        if part.proration:
            share = f"{rules.cycle.days}/{part.proration.month_days}"
            yield f"This cycle is prorated as {share} of a month, for: {', '.join(part.proration.of)}"
    if determinants.export_wh:
        yield from schedule.export_warnings
    yield from rules.contract.warnings
    yield from lookback.warnings
    if schedule.eligibility.max_kw is not None:
        for objection in schedule.eligibility.size_objections(rules.terms, [month_of_use(determinants)]):
            yield f"{schedule.code} {objection}; it is billed all the same"
    if determinants.quarters and not determinants.reactive:
        if any(part.rates.demand_unit == "kVA" for part in rules.parts):
            yield "There is no reactive energy (kvarh) in the data, so kVA is taken as equal to kW"
        if any(part.rates.power_factor for part in rules.parts):
            yield "There is no reactive energy (kvarh) in the data, so no power factor charge is found"
    if lookback.summer and charges.parts[0].sizes.summer_kwh is None:
        seasons = {tou_period.season for tou_period in rules.main.timetable.values}
        if seasons != {SUMMER_ON_PEAK.season}:
            yield (
                "The data does not cover all of last summer, so all winter intermediate energy takes the "
                f"first step{IMPORT_ADVICE}set summer_on_peak_kwh"
            )
