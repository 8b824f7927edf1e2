"""Ranking the schedules open to an account by what its usage would cost, at the prices of one date."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

from tariffs.account.rate_plan import RatePlan
from tariffs.analysis.ranking_report import Comparison, Option, signed
from tariffs.engine.biller import Biller, CycleState, bill_cycle
from tariffs.engine.billing_demand import is_well_covered
from tariffs.engine.lookback import month_of_use
from tariffs.model.account_settings import AccountSettings
from tariffs.model.bill import Bill, to_cents
from tariffs.model.errors import TariffError
from tariffs.model.field_types import ZERO
from tariffs.model.formatting import money
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.ratebook import catalog
from tariffs.ratebook.schedule import Schedule

_KIND_NAMES = {"base": "base charge", "capacity": "demand", "minimum": "minimum bill"}
_KINDS_NAMED = 3
_LOOK_BACK = 3 * 366 * 86400
"""The year that is compared, and the most that a ratchet can look behind it."""


def compare(
    plan: RatePlan,
    base_dir: Path,
    usage: Usage,
    market: Market,
    also: Sequence[str] = (),
    prices_at: str | None = None,
) -> Comparison:
    """Against the built-in schedules of the account's utility, and those in `also` whatever their conditions.

    Prices are those in force in the billing month `prices_at`: by default, the latest month in which
    none of the schedules had newer prices than another.
    """
    trial = _ComparedYear(plan, base_dir, usage, market)
    own = trial.own
    terms = trial.terms
    candidates = {name: catalog.load(catalog.split_name(name, base_dir).tariff, base_dir) for name in also}
    if terms.riders:
        candidates[terms.tariff] = own
    taken = {each.id for each in (own, *candidates.values())}
    excluded: dict[str, list[str]] = {}
    for schedule in map(catalog.load, catalog.builtin_ids()):
        if schedule.utility == own.utility and not schedule.rider_for and schedule.id not in taken:
            objections = trial.objections(schedule)
            if objections:
                excluded[schedule.id] = objections
            else:
                candidates[schedule.id] = schedule
    prices_at = prices_at or min(each.version_for(trial.months[-1]) for each in (own, *candidates.values()))

    own_bills = trial.bills(terms, prices_at)
    options = [trial.option(own, terms.riders, own_bills, own_bills)]
    for name, schedule in candidates.items():
        bills = trial.bills(terms.model_copy(update={"tariff": name, "riders": ()}), prices_at)
        if any(bill.provisional for bill in bills):
            excluded[schedule.id] = ["needs a price for every hour (--prices)"]
        else:
            options.append(
                trial.option(schedule, catalog.split_name(name, base_dir).riders, bills, own_bills)
            )
    options.sort(key=lambda option: option.total)
    return Comparison(trial.months, options, excluded, list(trial.warnings(options, own_bills)))


class _ComparedYear:
    """The usage's last twelve whole billing months, or what there is of them."""

    def __init__(self, plan: RatePlan, base_dir: Path, usage: Usage, market: Market) -> None:
        if not usage or not plan.metered:
            raise TariffError("there is no metered usage to compare schedules on")
        self._base_dir = base_dir
        self._market = market
        self._usage = (
            usage if usage.end - usage.start <= _LOOK_BACK else Usage.of(usage.since(usage.end - _LOOK_BACK))
        )
        schedule_set = plan.rules_at(usage.end - 1).contract
        self.own = schedule_set.schedule
        # A price shift belongs to one schedule, and would put that one's prices at another date.
        self.terms = schedule_set.terms.without_price_shifts().model_copy(
            update={"changes": (), "timezone": plan.timezone.key}
        )
        states = list(Biller(RatePlan(self.terms, base_dir), market).add_by_cycle(self._usage))
        whole = [state for state in states if is_well_covered(state.tally)][-12:]
        self._whole_months = len(whole)
        self._cycles = [state.rules.cycle for state in whole or states]
        self.months = [cycle.billing_month for cycle in self._cycles]
        self._use = [month_of_use(state.tally) for state in whole or states]
        self._reactive = usage.varh is not None
        self._reactive_matters = False
        self._as_paid = sum((bill_cycle(state).total for state in self._cycle_states(plan)), ZERO)

    def _cycle_states(self, plan: RatePlan) -> Iterator[CycleState]:
        for state in Biller(plan, self._market).add_by_cycle(self._usage):
            if any(cycle.start <= state.rules.cycle.start < cycle.end for cycle in self._cycles):
                yield state

    def bills(self, terms: AccountSettings, prices_at: str) -> list[Bill]:
        plan = RatePlan(terms, self._base_dir, prices_at)
        self._reactive_matters |= plan.uses_kva or bool(
            plan.rules_at(self._cycles[-1].start).main.rates.power_factor
        )
        return [bill_cycle(state) for state in self._cycle_states(plan)]

    def objections(self, schedule: Schedule) -> list[str]:
        rule = schedule.eligibility
        if not schedule.metered:
            return ["is for unmetered service"]
        found = ["is closed to new accounts"] * rule.closed
        found += rule.objections(self.terms) + rule.size_objections(self.terms, self._use)
        found += rule.conflicts(self.own.eligibility, self.terms)
        if schedule.incremental:
            found.append("is for added load only, above a threshold that the utility sets")
        return found

    def option(
        self, schedule: Schedule, riders: Sequence[str], bills: list[Bill], own_bills: list[Bill]
    ) -> Option:
        scale = Decimal(12) / (self._whole_months or 12)
        by_kind: defaultdict[str, Decimal] = defaultdict(Decimal)
        for sign, side in ((1, bills), (-1, own_bills)):
            for line in (line for bill in side for line in bill.lines):
                by_kind[_KIND_NAMES.get(line.kind, line.kind.replace("-", " "))] += sign * line.amount * scale
        largest = sorted(filter(by_kind.get, by_kind), key=lambda kind: -abs(by_kind[kind]))[:_KINDS_NAMED]
        why = ", ".join(f"{kind} {signed(to_cents(by_kind[kind]))}" for kind in largest) or "the same charges"
        total = sum((bill.total for bill in bills), ZERO)
        own = bills is own_bills
        return Option(
            tariff=schedule.id,
            riders=tuple(riders),
            name=schedule.name,
            own=own,
            prices_from=bills[-1].prices_from,
            total=total,
            yearly_cost=to_cents(total * scale) if self._whole_months else None,
            difference=to_cents(sum(by_kind.values(), ZERO)),
            why="the account's own" if own else why,
            unchecked=schedule.eligibility.unchecked(self.own.eligibility, self.terms, len(self._use)),
        )

    def warnings(self, options: list[Option], own_bills: list[Bill]) -> Iterator[str]:
        dates = sorted({option.prices_from for option in options})
        if len(dates) > 1:
            yield (
                f"These prices are NOT of one date, but of {' and '.join(dates)}: "
                "a schedule with older prices looks cheaper than it is"
            )
        else:
            yield f"Every schedule is at its prices of {dates[0]}, with no price shift"
        total = sum((bill.total for bill in own_bills), ZERO)
        if total != self._as_paid:
            yield f"At the account's own prices its months come to {money(self._as_paid)}, not {money(total)}"
        if not self._whole_months:
            yield "The usage holds no whole billing month: fixed charges weigh too much, and this is no year"
        elif self._whole_months < 12:
            yield f"The year is scaled up from {self._whole_months} of 12 billing months, and seasons differ"
        if any(bill.provisional for bill in own_bills):
            yield "The account's own schedule lacks prices for some hours, so its cost is too low (--prices)"
        if 2 * sum(bill.estimated_kwh for bill in own_bills) > sum(bill.kwh for bill in own_bills):
            yield "Most of the usage is estimated or spread evenly, so demand charges come out too low"
        if not self._reactive and self._reactive_matters:
            yield "The usage has no reactive energy (kvarh), so kVA and power-factor charges come out too low"
        if len(options) == 1:
            yield "There is no other schedule to compare with: name some with --with"
