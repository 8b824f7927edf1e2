"""The daemon's writes to the ledger: one commit for each account and quarter hour, and closing bills."""

import logging
import math
import sqlite3
from collections.abc import Iterator, Sequence

from agent.accounts.account_state import LiveAccount
from agent.accounts.aggregation import post_meters
from agent.accounts.billing import mark_provisional
from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from agent.ledger.tables import Json
from agent.metering.clock_steps import CORRECTION_SECONDS, STEP_SECONDS
from agent.metering.integrator import EARLIEST_TIME
from agent.metering.meter_state import LiveMeter
from agent.mqtt.outbox import Outbox
from tariffs.model.time_units import quarter_start

log = logging.getLogger(__name__)

RETRY_SECONDS = 60
# A bill waits this long for a meter or an hourly price, and then closes without it.
LONGEST_WAIT = 35 * 86400
# After a long stop the meters get this long to answer, before that wait counts as over.
GRACE_SECONDS = 3600


class LedgerWriter:
    """For the meters of one account, or for the sub-meters, which have none."""

    def __init__(
        self,
        ledger: Ledger,
        meters: Sequence[LiveMeter],
        account: LiveAccount | None,
        forwarder: Outbox | None,
        monotonic: float,
    ) -> None:
        self.problem: str | None = None
        """Why the last commit failed. Intervals wait in memory meanwhile; the counter has them too."""
        self._ledger, self._meters, self._account, self._forwarder = ledger, meters, account, forwarder
        self._started = monotonic
        self._retry_at = self._check_bills_at = self._steady_at = -math.inf
        self._clock_offset: float | None = None
        self._wanted = False

    def polled(self, meter: LiveMeter) -> None:
        self._wanted |= meter.must_save or bool(meter.integrator.closed)

    def step(self, now: float, monotonic: float) -> bool:
        """Commit if that is due. Returns whether the account has new intervals."""
        if monotonic < self._retry_at:
            return False
        if (self._wanted and self._ready(monotonic)) or (self._forwarder and self._forwarder.full):
            return self.commit(now, monotonic)
        return False

    def _ready(self, monotonic: float) -> bool:
        """Every meter that is still being read has passed the same boundary."""
        if not any(meter.integrator.closed for meter in self._meters):
            return True
        present = {quarter_start(meter.reached) for meter in self._meters if not meter.is_away(monotonic)}
        return len(present) <= 1

    def commit(self, now: float, monotonic: float) -> bool:
        try:
            with self._ledger.transaction():
                since = self._write(now, monotonic)
        except sqlite3.OperationalError as error:
            self._failed(error, monotonic)
            return False
        if self.problem:
            log.info("the ledger can be written again")
        self.problem, self._wanted = None, False
        for meter in self._meters:
            meter.committed(monotonic)
        if self._forwarder:
            self._forwarder.delivered.clear()
            self._forwarder.wake()
        if self._account and since is not None:
            self._account.changed(since, now)
            self.look_at_bills()
        return since is not None

    def look_at_bills(self) -> None:
        self._check_bills_at = -math.inf

    def close_bills(self, now: float, monotonic: float) -> Iterator[Json]:
        """Close each bill whose data is in, or whose wait is over, by a clock that has been steady."""
        offset, self._clock_offset = self._clock_offset, now - monotonic
        if offset is not None and abs(self._clock_offset - offset) > STEP_SECONDS:
            self._steady_at = monotonic + CORRECTION_SECONDS
        if not self._account or monotonic < max(self._check_bills_at, self._retry_at) or self._wanted:
            return
        if monotonic < self._steady_at or not all(meter.is_settled(monotonic) for meter in self._meters):
            return
        self._check_bills_at = monotonic + GRACE_SECONDS
        books, ledger = self._account.books, self._ledger
        try:
            while (start := self._first_open_bill(now)) is not None:
                end = books.plan.cycle_at(start).end
                overdue = now >= end + LONGEST_WAIT and monotonic - self._started >= GRACE_SECONDS
                lacking = [meter.name for meter in self._meters if meter.reached < end]
                if now < end or (lacking and not overdue):
                    return
                closed = next(books.work_out(start, end), None)
                if closed and closed.bill["provisional"] and not overdue:
                    return
                if lacking:
                    if not closed:
                        return  # the counter may yet fill it
                    mark_provisional(closed.bill, f"closed without all of meter {', '.join(lacking)}")
                with ledger.transaction():
                    if closed:
                        ledger.bills.close(books.account, closed, now)
                    ledger.state.put("open_from", books.account, end)
                if closed:
                    bill = closed.bill
                    log.info(
                        "closed %s's bill for %s: $%.2f", books.account, bill["billing_month"], bill["total"]
                    )
                    yield bill
        except sqlite3.OperationalError as error:
            self._failed(error, monotonic)

    def _first_open_bill(self, now: float) -> int | None:
        """Closing begins with the first bill that was metered. Imported history before it stays open."""
        assert self._account
        account = self._account
        start: int | None = self._ledger.state.get("open_from", account.name)
        if start is None and (self._meters or not account.plan.metered):
            spans = [self._ledger.intervals.span(Source("meter", meter.name)) for meter in self._meters]
            if self._meters and not any(spans):
                return None
            start = account.plan.cycle_at(min((span[0] for span in spans if span), default=now)).start
            self._ledger.state.put("open_from", account.name, start)
        return start

    def _write(self, now: float, monotonic: float) -> int | None:
        """Returns the earliest start that has changed for the account."""
        ledger, account = self._ledger, self._account
        starts, retractions = [], []
        for meter in self._meters:
            source, integrator = Source("meter", meter.name), meter.integrator
            if integrator.retracted_from is not None:
                ledger.intervals.retract(source, integrator.retracted_from)
                retractions.append(integrator.retracted_from)
            if integrator.closed:
                ledger.intervals.write(source, map(Entry, integrator.closed))
                starts.append(integrator.closed[0].start)
            ledger.state.put("meter", meter.name, integrator.saved())
        if not account:
            return None
        if self._forwarder:
            ledger.intervals.dequeue(account.books.source, self._forwarder.delivered)
        if now >= EARLIEST_TIME:
            ledger.state.put("running_bill", account.name, account.bill(account.running(), now, monotonic))
        if not (starts or retractions):
            return None
        since = min(starts + retractions)
        reached = {meter.name: meter.reached for meter in self._meters}
        changed = post_meters(ledger, account.name, reached, since, bool(retractions))
        if self._forwarder:
            ledger.intervals.queue(account.books.source, changed)
        if retractions:
            self._reopen(account.name, min(retractions))
        return since

    def _reopen(self, account: str, since: int) -> None:
        """Take back the bills that were closed by a clock which has proved wrong."""
        ledger = self._ledger
        ledger.bills.reopen(account, since)
        if latest := ledger.bills.closed(account, latest=1):
            ledger.state.put("open_from", account, latest[0].end)
        else:
            ledger.state.remove("open_from", account)

    def _failed(self, error: sqlite3.OperationalError, monotonic: float) -> None:
        self.problem, self._retry_at = str(error), monotonic + RETRY_SECONDS
        log.error("the ledger cannot be written (%s); metering goes on, and it will be tried again", error)
