"""Read from the ledger what explains one bill: no further back or on than its tariff looks."""

from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from agent.accounts.billing import AccountBilling
from agent.ledger.intervals import Source
from agent.ledger.tables import Json
from tariffs.account.billing_cycles import Cycle
from tariffs.account.rate_plan import RatePlan
from tariffs.analysis.explanation.change import Change, change_between
from tariffs.analysis.explanation.demands import ChargedDemand, DemandPeak, charged_demands, ratchet_peak
from tariffs.analysis.explanation.peak_costs import BillSeries, PeakCost, chained
from tariffs.analysis.explanation.shares import BillShare, Intervals, PeakShare, bill_shares, peak_shares
from tariffs.engine.biller import CycleState, bill_cycle
from tariffs.engine.determinants import Determinants
from tariffs.model.bill import to_cents
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.model.time_units import DAY, QUARTER_HOUR
from tariffs.model.tou_calendar import midnight
from tariffs.signals.load_profile import KEPT_DAYS, LoadProfile

_LONGEST_MONTH = 31 * DAY


class ExplainedDemand(NamedTuple):
    charged: ChargedDemand
    shares: list[PeakShare]
    saving: PeakCost | None
    """What 5% less at the peak would have saved."""


class BillFigures(NamedTuple):
    billing_month: str
    days: float
    """The days that have data."""
    kwh: float
    billing_demand: float | None
    total: Decimal


class MonthComparison(NamedTuple):
    before: BillFigures
    after: BillFigures
    to_date: bool
    """The bill is running, so `before` is the last bill as it stood at the same point of its cycle."""
    difference: Decimal
    parts: Change
    corrections: Decimal
    """This much is due to data or settings that have changed since either bill was closed."""


class Explanation(NamedTuple):
    bill: Json
    """As it was closed, or else as it stands."""
    total_today: Decimal | None = None
    """What a closed bill would come to with today's data and settings, if that differs."""
    demands: Sequence[ExplainedDemand] = ()
    ratchet: PeakCost | None = None
    sub_meters: Sequence[BillShare] = ()
    comparison: MonthComparison | None = None


def _first_day(plan: RatePlan, billing_month: str) -> int:
    return midnight(date.fromisoformat(f"{billing_month}-01"), plan.timezone)


def _cycles_of(plan: RatePlan, billing_month: str) -> Iterator[Cycle]:
    """Nearly always there is one. Irregular readings or a change of tariff can make two, or none."""
    cycle = plan.cycle_at(_first_day(plan, billing_month))
    while cycle.billing_month <= billing_month:
        if cycle.billing_month == billing_month:
            yield cycle
        cycle = plan.cycle_at(cycle.end)


def latest_month(books: AccountBilling, now: float) -> str:
    """Return the billing month of the latest usage, or the present one if there is none."""
    span = books.ledger.intervals.span(books.source)
    latest = max(span[1] if span else 0, books.open_intervals().end)
    at = latest - 1 if latest else now
    books.follow_closed_bills(since=at - 3 * _LONGEST_MONTH)
    return books.plan.cycle_at(at).billing_month


def explain_month(books: AccountBilling, billing_month: str, now: float) -> list[Explanation]:
    """Explain each bill of that month."""
    plan = books.plan
    first_day = _first_day(plan, billing_month)
    # The bill before this one, and the bill with the ratchet's peak, have lookbacks of their own.
    since = plan.history_start(plan.history_start(first_day - 2 * _LONGEST_MONTH))
    until = first_day + (plan.lookback + 3) * _LONGEST_MONTH
    books.follow_closed_bills(until, since)
    market = books.market(since, until)
    cycles = _cycles_of(books.plan, billing_month)
    return list(filter(None, (_Explainer(books, market, cycle, now).explain() for cycle in cycles)))


def _dollars(bill: Json) -> Decimal:
    return to_cents(Decimal(str(bill["total"])))


def _figures(bill: Json, tally: Determinants) -> BillFigures:
    is_whole = not tally.missing_quarters
    days = tally.rules.cycle.days if is_whole else tally.quarters * QUARTER_HOUR / DAY
    return BillFigures(bill["billing_month"], days, bill["kwh"], bill["billing_demand"], _dollars(bill))


class _Explainer:
    def __init__(self, books: AccountBilling, market: Market, cycle: Cycle, now: float) -> None:
        self._books = books
        self._plan = books.plan
        self._cycle = cycle
        self._now = now
        self._open = books.open_intervals()
        self._market = market

    def explain(self) -> Explanation | None:
        books, cycle = self._books, self._cycle
        closed = self._closed(cycle)
        own = self._determinants(cycle.start, cycle.end) if self._plan.metered else []
        if closed and not own:
            return Explanation(closed)
        if not own:
            if self._plan.metered or cycle.start > self._now:
                return None
            return Explanation(next(books.work_out(cycle.start, cycle.end)).bill | {"closed": False})

        history = self._history(own[0])
        last_index = own[0].rules.index + self._plan.lookback
        states = chained([*history, *own, *self._determinants(cycle.end, self._start_after(last_index))])
        state = states[len(history)]
        today = books.bill_of(state).bill
        bill = closed or today | {"closed": False}

        series = BillSeries(states, self._profile(states[-1].rules.cycle), self._market, last_index)
        demands = [
            ExplainedDemand(demand, self._peak_shares(demand.peak), series.saving(demand))
            for demand in charged_demands(state, history)
        ]
        return Explanation(
            bill,
            _dollars(today) if today["total"] != bill["total"] else None,
            demands,
            series.ratchet_cost(len(history), any(each.charged.cause == "ratchet" for each in demands)),
            self._bill_shares(state, demands, _dollars(bill)),
            self._comparison(states[len(history) - 1], state, bill) if history else None,
        )

    def _closed(self, cycle: Cycle) -> Json | None:
        found = self._books.ledger.bills.between(self._books.account, cycle.start, cycle.end)
        return found[0].bill | {"closed": True} if found else None

    def _usage(self, start: int, end: int) -> Usage:
        """Return the account's usage, with the quarter hours that the daemon still has open."""
        usage = self._books.ledger.intervals.usage(self._books.source, start, end)
        for interval in self._open:
            if max(start, usage.end) <= interval.start < end:
                usage.append(interval)
        return usage

    def _determinants(self, start: int, end: int) -> list[Determinants]:
        """Return the determinants of each cycle from `start` that has data, counting none past `end`."""
        found = []
        while start < end:
            rules = self._plan.rules_at(start)
            if usage := self._usage(start, min(end, rules.cycle.end)):
                found.append(Determinants(self._plan, rules))
                found[-1].add(usage, 0, len(usage), self._market)
            start = rules.cycle.end
        return found

    def _history(self, own: Determinants) -> list[Determinants]:
        since = self._plan.history_start(self._cycle.start - 1)
        history = self._determinants(since, self._cycle.start)
        peak = ratchet_peak(own.rules, history)
        peak_cycle = next(_cycles_of(self._plan, peak.billing_month), None) if peak else None
        if not peak_cycle:
            return history
        # The bill with the ratchet's peak has a lookback of its own.
        return [*self._determinants(self._plan.history_start(peak_cycle.start), since), *history]

    def _start_after(self, last_index: int) -> int:
        """Return the start of the first cycle after this one that is billed later than that month."""
        start = self._cycle.end
        while (rules := self._plan.rules_at(start)).index <= last_index:
            start = rules.cycle.end
        return start

    def _profile(self, latest: Cycle) -> LoadProfile:
        profile = LoadProfile(self._plan)
        profile.add(self._usage(latest.start - KEPT_DAYS * DAY, latest.end))
        return profile

    def _intervals(self, start: int, end: int) -> tuple[Intervals, dict[str, Intervals]]:
        """Return the account's quarter hours in that time, and each sub-meter's."""
        books = self._books
        meters: dict[str, Intervals] = {}
        for name in books.sub_meters:
            held = [
                *books.open_intervals(name),
                *books.ledger.intervals.between(Source("meter", name), start, end),
            ]
            meters[name] = {interval.start: interval for interval in held}
        return {interval.start: interval for interval in self._usage(start, end)}, meters

    def _peak_shares(self, peak: DemandPeak | None) -> list[PeakShare]:
        if peak is None or peak.start is None or peak.end is None:
            return []
        return peak_shares(peak, *self._intervals(peak.start, peak.end))

    def _bill_shares(
        self, state: CycleState, demands: list[ExplainedDemand], total: Decimal
    ) -> list[BillShare]:
        if not self._books.sub_meters:
            return []
        account, meters = self._intervals(self._cycle.start, self._cycle.end)
        of_peaks = [(each.charged, each.shares) for each in demands]
        return bill_shares(state, self._market, account, meters, of_peaks, total)

    def _comparison(self, before: CycleState, after: CycleState, bill: Json) -> MonthComparison | None:
        cycle, last = self._cycle, before.rules.cycle
        if last.end != cycle.start:
            return None
        reached = self._usage(cycle.start, cycle.end).end
        same_point = last.start + reached - cycle.start
        to_date = not bill["closed"] and reached < cycle.end and same_point < last.end
        if to_date:
            # A quarter hour that is still open cannot be held against a whole one, so both bills get it.
            unfinished = list(self._open.since(reached - QUARTER_HOUR))[:1]
            so_far = self._determinants(last.start, same_point - len(unfinished) * QUARTER_HOUR)
            if not so_far:
                return None
            for interval in unfinished:
                moved = interval._replace(start=same_point - QUARTER_HOUR, untimed_wh=interval.wh)
                so_far[0].add(Usage.of([moved]), 0, 1, self._market)
            before = CycleState(so_far[0], before.past)
        last_bill = (None if to_date else self._closed(last)) or bill_cycle(before).to_json()
        parts = change_between(before, after)
        difference = _dollars(bill) - _dollars(last_bill)
        figures = _figures(last_bill, before.tally), _figures(bill, after.tally)
        return MonthComparison(*figures, to_date, difference, parts, difference - sum(parts))
