"""What the page takes from the ledger. Each part is read again only when it can have changed."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from agent.accounts.billing import AccountBilling
from agent.accounts.settings import AccountSetup
from agent.ledger.database import Ledger
from agent.ledger.tables import CHANGES, ClosedBill, Json
from tariffs.engine.biller import Biller
from tariffs.model.intervals import Interval
from tariffs.model.time_units import DAY, quarter_start
from tariffs.model.tou_calendar import midnight
from tariffs.signals.price_forecast import FORECAST_SECONDS, Slot, timeline

PAST_BILLS = 12


class Quarter(NamedTuple):
    interval: Interval
    period: str


class Day(NamedTuple):
    start: int
    end: int
    kwh: dict[str, float]
    """By period."""
    peak: Quarter


class AccountHistory:
    def __init__(self, ledger_path: Path, account: AccountSetup) -> None:
        self._ledger_path = ledger_path
        self._account = account
        self.plan = account.plan
        self.today: list[Quarter] = []
        self.days: list[Day] = []
        """Those of this billing cycle that have data."""
        self.periods_ahead: list[Slot] = []
        self.past_bills: list[Json] = []
        """Newest first."""
        self._usage_key: object = None
        self._bills_key: object = None

    def update(self, now: float, forecast: object, kw: float | None) -> None:
        """A new `forecast` is the sign of a new event or price, or of `kw` crossing a threshold."""
        with Ledger(self._ledger_path, create=False, busy_seconds=0.5) as ledger:
            ledger.db.execute("PRAGMA query_only = ON")
            books = AccountBilling(ledger, self._account)
            span, changes = ledger.intervals.span(books.source), ledger.state.count(CHANGES)
            open_from = ledger.state.get("open_from", self._account.name)
            usage_key = (quarter_start(now), span, changes, open_from, forecast)
            if usage_key == self._usage_key:
                return
            books.follow_closed_bills()
            cycle = books.plan.cycle_at(now)
            self._read_usage(books, cycle.start, now, kw)
            # Daily too, for a bill that is still open because it waits for prices.
            bills_key = (cycle.start, changes, open_from, now // DAY)
            if bills_key != self._bills_key:
                self.past_bills = past_bills(books, cycle.start, span)
            self._usage_key, self._bills_key = usage_key, bills_key

    def _read_usage(self, books: AccountBilling, start: int, now: float, kw: float | None) -> None:
        zone, market = self.plan.timezone, books.market(start)
        self.periods_ahead = timeline(
            Biller(books.plan, market), quarter_start(now), now + FORECAST_SECONDS, kw
        )
        self.days = []
        date = datetime.fromtimestamp(start, zone).date()
        while start <= now:
            date += timedelta(days=1)
            end = midnight(date, zone)
            intervals = books.ledger.intervals.between(books.source, start, end)
            self.today = [Quarter(each, books.plan.period_at(each.start, market)) for each in intervals]
            if self.today:
                kwh: dict[str, float] = {}
                for interval, period in self.today:
                    kwh[period] = kwh.get(period, 0) + interval.wh / 1000
                self.days.append(Day(start, end, kwh, max(self.today, key=lambda each: each.interval.kw)))
            start = end


def past_bills(books: AccountBilling, until: int, span: tuple[int, int] | None) -> list[Json]:
    """Closed bills as they were closed. Only the others, such as imported months, are worked out."""
    since = until
    for _ in range(PAST_BILLS):
        since = books.plan.cycle_at(since - 1).start
    closed = books.ledger.bills.between(books.account, since, until)
    bills = {bill.start: bill.bill | {"closed": True} for bill in closed}
    if span:
        for start, end in _gaps(closed, max(since, books.plan.cycle_at(span[0]).start), until):
            worked_out = books.work_out(start, end)
            bills = {bill.start: bill.bill | {"closed": False} for bill in worked_out} | bills
    return [bills[start] for start in sorted(bills, reverse=True)[:PAST_BILLS]]


def _gaps(closed: list[ClosedBill], start: int, end: int) -> Iterator[tuple[int, int]]:
    for bill in closed:
        if start < bill.start:
            yield start, bill.start
        start = max(start, bill.end)
    if start < end:
        yield start, end
