"""An account's savings by billing month, beside the hours and cycles that they cost."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.estimate import Estimate, total
from agent.accounts.savings_report.event import EventSaving, event_saving
from agent.accounts.savings_report.peak import PeakComparison
from agent.accounts.savings_report.price import price_savings
from agent.accounts.savings_report.sheds import Shed, read_sheds, read_turn_downs
from tariffs.account.billing_cycles import Cycle
from tariffs.engine.biller import Biller
from tariffs.model.events import Event
from tariffs.model.time_units import HOUR


@dataclass(frozen=True)
class LoadCost:
    load: str
    kw: float | None
    hours: float
    hours_by_cause: dict[str, float]
    cycles: int
    hours_turned_down: float
    """These are not among `hours`, in which it was off."""


@dataclass(frozen=True)
class MonthSavings:
    """`events`, `price`, `peak` and `total` are in dollars."""

    billing_month: str
    start: datetime
    end: datetime
    complete: bool
    """Whether the ledger's usage reaches the month's end, and its actions the month's start."""
    event_count: int
    event_kwh: Estimate
    events: Estimate
    """Net of making the energy up afterwards."""
    price_kwh: Estimate
    price: Estimate
    peak_kw: Estimate
    """Of billing demand, in the schedule's unit."""
    peak: Estimate
    total: Estimate
    loads: list[LoadCost]
    notes: list[str]


@dataclass(frozen=True)
class AccountSavings:
    account: str
    since: datetime | None
    """Where older actions have been dropped from the ledger, the time from which it has them all."""
    months: list[MonthSavings]
    """Oldest first, from the month of the first shed or event."""


def monthly_savings(books: AccountBilling, billing_month: str | None = None) -> AccountSavings:
    """For every month, or the one named. It only reads the ledger."""
    books.follow_closed_bills()
    ledger, zone = books.ledger, books.plan.timezone
    since = ledger.actions.complete_since()
    first_recorded, until = ledger.intervals.span(books.source) or (0, 0)
    actions = ledger.actions.between(first_recorded, until)
    sheds = read_sheds(books, actions, until)
    turn_downs = [each for each in read_turn_downs(books, actions, until) if not each.dry_run]
    events = [event for event in _events(books, until) if event.start >= max(since, first_recorded)]
    starts = [shed.start for shed in sheds + turn_downs] + [event.start for event in events]
    months: list[MonthSavings] = []
    if starts:
        cycle = books.plan.cycle_at(min(starts))
        biller = books.biller(cycle.start)
        down = {each.load for each in turn_downs}
        withheld = (each for each in actions if each.kwh and not each.dry_run and each.load in down)
        peaks = PeakComparison(biller, (shed for shed in sheds if not shed.dry_run), withheld)
        while cycle.start < until and cycle.billing_month <= (billing_month or cycle.billing_month):
            for usage in books.usage(cycle.start, cycle.end):
                biller.add(usage)
                peaks.add(usage)
            if billing_month in (None, cycle.billing_month):
                months.append(_month(books, biller, peaks, cycle, sheds, turn_downs, events, until))
            cycle = books.plan.cycle_at(cycle.end)
    return AccountSavings(books.account, datetime.fromtimestamp(int(since), zone) if since else None, months)


def _events(books: AccountBilling, until: int) -> Iterator[Event]:
    """Those that are over. Time that two of them share is given to the first."""
    reached = 0
    for event in books.ledger.events.effective(books.account):
        if event.kind in books.plan.shed_kinds and reached < event.end <= until:
            yield event._replace(start=max(event.start, reached))
            reached = event.end


def _within(cycle: Cycle, sheds: list[Shed]) -> list[Shed]:
    return [shed for shed in sheds if shed.start < cycle.end and shed.end >= cycle.start]


def _month(
    books: AccountBilling,
    biller: Biller,
    peaks: PeakComparison,
    cycle: Cycle,
    sheds: list[Shed],
    turn_downs: list[Shed],
    events: list[Event],
    until: int,
) -> MonthSavings:
    sheds, turn_downs = _within(cycle, sheds), _within(cycle, turn_downs)
    reports = [
        event_saving(books, biller, event) for event in events if cycle.start <= event.start < cycle.end
    ]
    counted = [report for report in reports if report and report.saved_if_made_up is not None]
    real = [shed for shed in sheds if not shed.dry_run]
    moves = list(price_savings(books, biller, (shed for shed in real if shed.start >= cycle.start)))
    peak_kw, peak = peaks.saved(cycle.start)
    for_events = total(_estimate(report, "saved_if_made_up") for report in counted).rounded(2)
    for_price = total(dollars for _, dollars in moves).rounded(2)

    notes = []
    if left_out := len(reports) - len(counted):
        notes.append(f"Events left out for lack of usage, a baseline or prices: {left_out}")
    if uncapped := sum(report.basis == "meter" for report in counted):
        notes.append(f"Events judged by the meter alone, where a light day passes for a saving: {uncapped}")
    if unrated := sorted({shed.load for shed in real if shed.kw is None}):
        notes.append(f"No kW or account is known, so no price or peak saving, for: {', '.join(unrated)}")
    if dry_runs := len(sheds) - len(real):
        notes.append(f"Sheds that were dry runs, which save and cost nothing: {dry_runs}")
    return MonthSavings(
        billing_month=cycle.billing_month,
        start=datetime.fromtimestamp(cycle.start, books.plan.timezone),
        end=datetime.fromtimestamp(cycle.end, books.plan.timezone),
        complete=books.ledger.actions.complete_since() <= cycle.start and cycle.end <= until,
        event_count=len(counted),
        event_kwh=total(_estimate(report, "saved_kwh") for report in counted).rounded(3),
        events=for_events,
        price_kwh=total(kwh for kwh, _ in moves).rounded(3),
        price=for_price,
        peak_kw=peak_kw.rounded(3),
        peak=peak.rounded(2),
        total=total((for_events, for_price, peak)).rounded(2),
        loads=list(_load_costs(real, turn_downs, cycle)),
        notes=notes,
    )


def _estimate(report: EventSaving, name: str) -> Estimate:
    return Estimate(*(getattr(report, name + ending) for ending in ("", "_low", "_high")))


def _load_costs(sheds: list[Shed], turn_downs: list[Shed], cycle: Cycle) -> Iterator[LoadCost]:
    """Hours go to the month in which they fell, and a cycle to the month in which it began."""
    for load, kw in sorted({shed.load: shed.kw for shed in turn_downs + sheds}.items()):
        own = [shed for shed in sheds if shed.load == load]
        hours: dict[str, float] = defaultdict(float)
        for shed in own:
            for part in shed.parts:
                hours[part.cause] += part.hours_within(cycle.start, cycle.end)
        by_cause = {cause: round(each, 3) for cause, each in sorted(hours.items()) if each}
        cycles = sum(shed.start >= cycle.start and shed.parts[0].cause != "plan" for shed in own)
        down = sum(_hours_running(each, own, cycle) for each in turn_downs if each.load == load)
        if by_cause or cycles or down:
            yield LoadCost(load, kw, round(sum(hours.values()), 3), by_cause, cycles, round(down, 3))


def _hours_running(turn_down: Shed, sheds: list[Shed], cycle: Cycle) -> float:
    """A load keeps its low level while it is shed, and that time is counted as shed."""
    start, end = max(turn_down.start, cycle.start), min(turn_down.end, cycle.end)
    off = sum(part.hours_within(start, end) for shed in sheds for part in shed.parts)
    return max(0.0, (end - start) / HOUR - off)
