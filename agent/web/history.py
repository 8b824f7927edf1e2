"""What Now takes from the ledger, read again only when it can have changed, and the lists of bills."""

from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from agent.accounts.billing import AccountBilling
from agent.accounts.settings import AccountSetup
from agent.ledger.database import Ledger
from agent.ledger.tables import CHANGES, Json
from agent.web.past.spans import cycles
from agent.web.snapshot import instant
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller
from tariffs.model.intervals import WH_PER_KWH, Interval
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
                self.past_bills = past_bills(books, cycle.start)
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
                    kwh[period] = kwh.get(period, 0) + interval.wh / WH_PER_KWH
                self.days.append(Day(start, end, kwh, max(self.today, key=lambda each: each.interval.kw)))
            start = end


def past_bills(books: AccountBilling, until: int) -> list[Json]:
    """A year of them, newest first."""
    return bills_between(books, year_before(books.plan, until), until)[::-1]


def year_before(plan: RatePlan, until: int) -> int:
    for _ in range(PAST_BILLS):
        until = plan.cycle_at(until - 1).start
    return until


def bills_between(
    books: AccountBilling, start: int, end: int, running: Json | None = None, work_out: bool = True
) -> list[Json]:
    """Closed bills as they were closed, and the running one.

    With `work_out` it adds the others that have usage, such as those of imported months.
    """
    start = books.plan.cycle_at(start).start
    closed = books.ledger.bills.between(books.account, start, end)
    bills = {bill.start: bill.bill | {"closed": True} for bill in closed}
    if running and start <= instant(running["start"]) < end:
        bills.setdefault(int(instant(running["start"])), running | {"closed": False})
    if work_out and (span := books.ledger.intervals.span(books.source)):
        with_usage = cycles(books.plan, max(start, span[0]), min(end, span[1]))
        for is_known, run in groupby(with_usage, lambda cycle: cycle.start in bills):
            if not is_known:
                lacking = list(run)
                for bill in books.work_out(lacking[0].start, lacking[-1].end):
                    bills[bill.start] = bill.bill | {"closed": False}
    return [bills[start] for start in sorted(bills)]
