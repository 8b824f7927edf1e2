"""Ranking the schedules open to an account by what its usage would cost, at the prices of one date."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from tariffs.account.cycle_rates import CycleRates
from tariffs.account.rate_plan import RatePlan
from tariffs.analysis.candidates import Candidate, Candidates
from tariffs.analysis.dearest_events import dearest_events, priced_events
from tariffs.analysis.ranking_report import Advice, Comparison, Option, Unranked, signed
from tariffs.analysis.resolution import TOLERATED_SHARE, Need, Resolution, with_higher_peaks
from tariffs.engine.biller import Biller, CycleState, bill_cycle
from tariffs.engine.billing_demand import is_well_covered
from tariffs.engine.lookback import month_of_use
from tariffs.model.bill import Bill, to_cents
from tariffs.model.errors import TariffError
from tariffs.model.field_types import MONTHS_A_YEAR, ZERO
from tariffs.model.formatting import money
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR, QUARTER_HOUR, YEAR
from tariffs.ratebook.catalog import TariffName

_KIND_NAMES = {"base": "base charge", "capacity": "demand", "minimum": "minimum bill", "adder": "riders"}
_KINDS_NAMED = 3
LOOK_BACK = 3 * YEAR
"""The year that is compared, and the most that a ratchet can look behind it."""
_HIDDEN_PEAK_PERCENT = {"home": 100, "business": 30}
"""A month's highest quarter hour is about this far above its highest hour, at most, on real loads."""
_NOTABLE_SHARE = 0.01
"""A ranking mentions coarse usage from this share of the energy on."""
_ADVISED_SHARE, _ADVISED_DOLLARS = Decimal("0.02"), Decimal(25)
"""A move is advised only if it saves this much of a year's bills, and this many dollars, at the least."""


def compare(
    plan: RatePlan,
    base_dir: Path,
    usage: Usage,
    market: Market,
    also: Sequence[str | TariffName] = (),
    prices_at: str | None = None,
    *,
    this_month: str = "",
    all_trades: bool = False,
    longest_reading: int | None = None,
) -> Comparison:
    """Rank the built-in schedules of the account's utility, and those in `also` whatever their conditions.

    Prices are those in force in the billing month `prices_at`. By default they are the latest that all the
    schedules have, as of `this_month`, the usage's end or the rate book's last update, whichever is last.
    `longest_reading` is in seconds, where the usage comes from a file.
    """
    year = _ComparedYear(plan, base_dir, usage, market, longest_reading)
    candidates = Candidates(year.terms, base_dir, year.use, also, all_trades)
    this_month = max(this_month, year.months[-1], *candidates.own.schedule.factors)
    prices_at = prices_at or candidates.shared_month(this_month)
    costs = [year.cost(candidate, candidates.plan(candidate, prices_at)) for candidate in candidates.all]
    own = costs[0]

    options = [year.option(cost, own) for cost in costs if not cost.obstacles]
    options.sort(key=lambda option: option.highest_cost)
    unranked = [year.unranked(cost, own) for cost in costs if cost.obstacles]
    ranked_ids = {option.tariff for option in options}
    excluded = {each.tariff: each.reasons for each in unranked if each.tariff not in ranked_ids}
    basis = [*_price_notes(costs, prices_at, this_month), *year.data_notes(costs)]
    return Comparison(
        year.months,
        options,
        candidates.excluded | excluded,
        [*basis, *year.warnings(costs), *candidates.warnings],
        unranked=unranked,
        other_trades=candidates.other_trades,
        basis=basis,
        advice=year.advice(costs),
    )


class _Cost(NamedTuple):
    """This is what the compared months cost on one candidate."""

    candidate: Candidate
    cycles: list[CycleRates]
    bills: list[Bill]
    obstacles: list[str]
    """These are the reasons why the bills cannot be trusted."""
    is_lower_bound: bool
    """Whether it costs at least `least`: it has no obstacle but, at most, that peaks are understated."""
    total: Decimal
    event_hours: int
    peak_percent: int
    """Where hourly readings hide the peaks, they may be this much higher."""
    least: Decimal
    """This is the cost with no events, scaled to a year if there is a whole month."""
    most: Decimal
    """This is the same with `event_hours` of the dearest events, and with peaks `peak_percent` higher."""

    @property
    def has_range(self) -> bool:
        return bool(self.event_hours or self.peak_percent)


class _ComparedYear:
    """The usage's last twelve whole billing months, or what there is of them."""

    def __init__(
        self, plan: RatePlan, base_dir: Path, usage: Usage, market: Market, longest_reading: int | None
    ) -> None:
        if not usage or not plan.metered:
            raise TariffError("there is no metered usage to compare schedules on")
        self._plan = plan
        self._market = market
        self._usage = (
            usage if usage.end - usage.start <= LOOK_BACK else Usage.of(usage.since(usage.end - LOOK_BACK))
        )
        # A price shift belongs to one schedule, and would put that one's prices at another date.
        terms = plan.rules_at(usage.end - 1).terms.without_price_shifts()
        self.terms = terms.model_copy(update={"changes": (), "timezone": plan.timezone.key})
        states = list(Biller(RatePlan(self.terms, base_dir), market).add_by_cycle(self._usage))
        whole = [state for state in states if is_well_covered(state.tally)][-MONTHS_A_YEAR:]
        self._whole_months = len(whole)
        self._scale = Decimal(MONTHS_A_YEAR) / (len(whole) or MONTHS_A_YEAR)
        self._cycles = [state.rules.cycle for state in whole or states]
        self.months = [cycle.billing_month for cycle in self._cycles]
        self.use = [month_of_use(state.tally) for state in whole or states]
        spans = ((cycle.start, cycle.end) for cycle in self._cycles)
        self._resolution = Resolution(self._usage, spans, longest_reading)
        own_classes = states[-1].rules.own.schedule.eligibility.classes
        classes = [terms.customer_class] if terms.customer_class else own_classes
        self._peak_percent = _HIDDEN_PEAK_PERCENT["home" if set(classes) == {"residential"} else "business"]

    @cached_property
    def _peaky_usage(self) -> Usage:
        return with_higher_peaks(self._usage, self._peak_percent)

    def _cycle_states(
        self, plan: RatePlan, market: Market, usage: Usage | None = None
    ) -> Iterator[CycleState]:
        for state in Biller(plan, market).add_by_cycle(usage or self._usage):
            if any(cycle.start <= state.rules.cycle.start < cycle.end for cycle in self._cycles):
                yield state

    def _total(self, plan: RatePlan, market: Market, usage: Usage | None = None) -> Decimal:
        return sum((bill_cycle(state).total for state in self._cycle_states(plan, market, usage)), ZERO)

    def cost(self, candidate: Candidate, plan: RatePlan) -> _Cost:
        states = list(self._cycle_states(plan, self._market))
        cycles = [state.rules for state in states]
        bills = [bill_cycle(state) for state in states]
        total = sum((bill.total for bill in bills), ZERO)
        needs = self._resolution.unmet_needs(cycles)
        peak_percent = 0
        if self._only_hides_peaks(needs):
            needs = []
            peak_percent = self._peak_percent
        obstacles = [need.text for need in needs]
        if any(bill.provisional for bill in bills):
            obstacles.append("needs a price for every hour (--prices)")
        kinds = priced_events(cycles[-1])
        called = {event.kind for event in self._market.events}
        obstacles += (
            f"has no yearly limit on {kind} events, so it needs a list of them (--events)"
            for kind, rule in kinds.items()
            if rule.hours_per_year is None and kind not in called
        )
        is_lower_bound = len(obstacles) == sum(need.is_demand for need in needs)

        least = most = total * self._scale
        events = dearest_events(cycles, self._usage) if is_lower_bound else []
        if events:
            replaced = {event.kind for event in events}
            kept = [event for event in self._market.events if event.kind not in replaced]
            without = self._total(plan, Market(kept, self._market.prices))
            with_all = self._total(plan, Market(kept + events, self._market.prices))
            least = without * self._scale
            most = least + with_all - without  # The events are a whole year's already.
        if peak_percent:
            most += (self._total(plan, self._market, self._peaky_usage) - total) * self._scale
        hours = sum(event.end - event.start for event in events) // HOUR
        return _Cost(
            candidate,
            cycles,
            bills,
            obstacles,
            is_lower_bound,
            total,
            hours,
            peak_percent,
            to_cents(least),
            to_cents(most),
        )

    def _only_hides_peaks(self, needs: list[Need]) -> bool:
        """Hourly readings give every charge but that for demand, and that within a range."""
        is_hourly = self._resolution.share_coarser_than(HOUR) <= TOLERATED_SHARE
        return bool(needs) and is_hourly and all(need.is_demand for need in needs)

    def option(self, cost: _Cost, own: _Cost) -> Option:
        schedule = cost.candidate.schedule
        is_compared = not own.obstacles
        differences = sorted([cost.least - own.least, cost.most - own.most])
        has_range = is_compared and cost is not own and (cost.has_range or own.has_range)
        why = self._why(cost, own) if is_compared else ""
        if has_range and (cost.event_hours or own.event_hours) and not self._market.events:
            why = f"with no events: {why}"
        return Option(
            tariff=schedule.id,
            riders=cost.candidate.rider_codes,
            name=schedule.name,
            own=cost is own,
            prices_from=cost.bills[-1].prices_from,
            total=cost.total,
            yearly_cost=to_cents(cost.total * self._scale) if self._whole_months else None,
            difference=to_cents((cost.total - own.total) * self._scale) if is_compared else None,
            why=why,
            unchecked=self._unchecked(cost, own),
            event_hours=cost.event_hours,
            cost_range=(cost.least, cost.most) if cost.has_range else None,
            peak_percent=cost.peak_percent,
            difference_range=(differences[0], differences[1]) if has_range else None,
        )

    def _why(self, cost: _Cost, own: _Cost) -> str:
        if cost is own:
            return "the account's own"
        by_kind: defaultdict[str, Decimal] = defaultdict(Decimal)
        for scale, bills in ((self._scale, cost.bills), (-self._scale, own.bills)):
            for line in (line for bill in bills for line in bill.lines):
                by_kind[_KIND_NAMES.get(line.kind, line.kind.replace("-", " "))] += line.amount * scale
        amounts = {kind: to_cents(amount) for kind, amount in by_kind.items() if to_cents(amount)}
        largest = sorted(amounts, key=lambda kind: -abs(amounts[kind]))[:_KINDS_NAMED]
        return ", ".join(f"{kind} {signed(amounts[kind])}" for kind in largest) or "the same charges"

    def _unchecked(self, cost: _Cost, own: _Cost) -> list[str]:
        rule = cost.candidate.schedule.eligibility
        own_rule = own.candidate.schedule.eligibility
        found = rule.unchecked(own_rule, self.terms, len(self.use))
        peaks_are_low = self._resolution.share_coarser_than(QUARTER_HOUR) > TOLERATED_SHARE
        if peaks_are_low and rule != own_rule and (rule.max_kw or rule.max_average_kw):
            found.append("has a limit on demand that only 15-minute readings can show")
        return found

    def unranked(self, cost: _Cost, own: _Cost) -> Unranked:
        is_compared = cost.is_lower_bound and not own.obstacles
        return Unranked(
            tariff=cost.candidate.schedule.id,
            riders=cost.candidate.rider_codes,
            name=cost.candidate.schedule.name,
            own=cost is own,
            reasons=cost.obstacles,
            unchecked=self._unchecked(cost, own),
            cost_at_least=cost.least if cost.is_lower_bound else None,
            difference_at_least=cost.least - own.most if is_compared else None,
        )

    def advice(self, costs: list[_Cost]) -> Advice | None:
        """The move that saves the most on a whole year, among those that leave nothing in doubt."""
        own, *others = costs
        if own.obstacles or self._whole_months < MONTHS_A_YEAR:
            return None
        # A rider that the account lacks has conditions, such as a car, that no usage can show.
        others = [cost for cost in others if {*cost.candidate.rider_codes} <= {*own.candidate.rider_codes}]
        sure = [cost for cost in others if not (cost.obstacles or self._unchecked(cost, own))]
        best = min(
            (cost for cost in sure if self._is_like_for_like(cost, own)),
            key=lambda cost: cost.most,
            default=None,
        )
        if best is None:
            return None
        # The same events or hidden peaks would fall on both, but not by the same amount.
        saving = own.least - best.most
        if saving < max(_ADVISED_SHARE * own.least, _ADVISED_DOLLARS):
            return None
        schedule = best.candidate.schedule
        return Advice(
            schedule.id, best.candidate.rider_codes, schedule.name, best.bills[-1].prices_from, saving
        )

    def _is_like_for_like(self, cost: _Cost, own: _Cost) -> bool:
        rules = cost.cycles[-1]
        return (
            cost.bills[-1].prices_from == own.bills[-1].prices_from
            and not _left_out_charges([own.cycles[-1], rules])
            and not (self._usage.varh is None and _charges_for_reactive(rules))
        )

    def data_notes(self, costs: list[_Cost]) -> Iterator[str]:
        if any(cost.peak_percent for cost in costs):
            yield (
                f"{self._resolution.text}, which hide the highest quarter hours. A schedule that charges for "
                f"demand has a range, up to peaks {self._peak_percent}% higher, and is ranked at its top"
            )
        without_range = [cost.cycles for cost in costs if not cost.peak_percent]
        if any(self._resolution.unmet_needs(cycles) for cycles in without_range):
            yield f"{self._resolution.text}. Schedules that need finer readings are not ranked"
        elif any(self._resolution.unmet_needs(cycles, _NOTABLE_SHARE) for cycles in without_range):
            yield f"{self._resolution.text}, so time-of-use and demand charges are a little in doubt"
        if costs[0].obstacles:
            yield "The account's own schedule cannot be priced, so nothing here shows that a move would save"

    def warnings(self, costs: list[_Cost]) -> Iterator[str]:
        own = costs[0]
        yield from self._own_prices_note(own)
        if not self._whole_months:
            yield "The usage holds no whole billing month: fixed charges weigh too much, and this is no year"
        elif self._whole_months < MONTHS_A_YEAR:
            yield f"The year is scaled up from {self._whole_months} of 12 billing months, and seasons differ"
        last_cycles = [cost.cycles[-1] for cost in costs if cost.is_lower_bound]
        if self._usage.varh is None and any(map(_charges_for_reactive, last_cycles)):
            yield "The usage has no reactive energy (kvarh), so kVA and power-factor charges come out too low"
        yield from _left_out_charges(last_cycles)
        if len(costs) == 1:
            yield "There is no other schedule to compare with: name some with --with"

    def _own_prices_note(self, own: _Cost) -> Iterator[str]:
        """Say what the account pays, if that is at newer prices than those compared or with a shift."""
        billed = (self._plan.rules_at(cycle.start) for cycle in self._cycles)
        compared = own.bills[-1].prices_from
        if not own.obstacles and any(rules.own.shift or rules.prices_from > compared for rules in billed):
            as_paid = self._total(self._plan, self._market)
            yield f"At the account's own prices its months come to {money(as_paid)}, not {money(own.total)}"


def _price_notes(costs: list[_Cost], prices_at: str, this_month: str) -> Iterator[str]:
    dates = sorted({cost.bills[-1].prices_from for cost in costs})
    if len(dates) > 1:
        yield (
            f"These prices are NOT of one date, but of {' and '.join(dates)}: "
            "a schedule with older prices looks cheaper than it is"
        )
        return
    note = f"Every schedule is at its prices of {dates[0]}"
    schedules = [cost.candidate.schedule for cost in costs]
    if schedules[0].factors_for(prices_at):
        note += ", with fuel, fee and tax"
    newer = dict.fromkeys(each.code for each in schedules if each.version_for(this_month) > dates[0])
    if newer:
        note += (
            f". Newer prices ({', '.join(newer)}) and any price shift are set aside, "
            "to compare like with like: read the differences, not the totals"
        )
    else:
        note += ", and no price shift"
    yield note


def _charges_for_reactive(rules: CycleRates) -> bool:
    return any(part.rates.demand_unit == "kVA" or part.rates.power_factor for part in rules.parts)


def _left_out_charges(cycles: Sequence[CycleRates]) -> list[str]:
    """Name what some schedules' costs lack and others' hold, and riders that could not be charged."""
    lacking = {rules.own.schedule.code: "".join(rules.adjustments.warnings()) for rules in cycles}
    is_uneven = len(set(lacking.values())) > 1
    found = [
        f"{code} looks cheaper than it is. {what}" for code, what in lacking.items() if what and is_uneven
    ]
    found += (text for rules in cycles for text in rules.contract.warnings if text.startswith("rider "))
    return list(dict.fromkeys(found))
