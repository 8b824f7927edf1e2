"""Closing an account's bills, once their data is in and the clock can be trusted."""

import logging
import math
from collections.abc import Iterator

from agent.accounts.account_state import LiveAccount
from agent.accounts.billing import mark_provisional
from agent.ledger.database import Ledger
from agent.ledger.intervals import Source
from agent.ledger.tables import Json
from agent.metering.clock_steps import CORRECTION_SECONDS, STEP_SECONDS
from agent.metering.meter_state import LiveMeter
from tariffs.model.time_units import DAY, HOUR

log = logging.getLogger(__name__)

# A bill waits this long for a meter or an hourly price, and then closes without it.
LONGEST_WAIT = 35 * DAY
# After a long stop the meters get this long to answer, before that wait counts as over.
GRACE_SECONDS = HOUR


class BillCloser:
    def __init__(self, account: LiveAccount, monotonic: float) -> None:
        self._account = account
        self._ledger = account.books.ledger
        self._started = monotonic
        self._check_at = -math.inf
        self._stepped_at: float | None = None
        """When the clock was last seen to step, on the monotonic clock."""
        self._clock_offset: float | None = None

    def check_soon(self) -> None:
        """The data that a bill is waiting for may have come."""
        self._check_at = -math.inf

    def watch_clock(self, now: float, monotonic: float) -> None:
        """No bill closes soon after a step of the clock, as the step may be taken back."""
        offset = now - monotonic
        if self._clock_offset is not None and abs(offset - self._clock_offset) > STEP_SECONDS:
            self._stepped_at = monotonic
        self._clock_offset = offset

    def close_due(self, now: float, monotonic: float) -> Iterator[Json]:
        """Close each bill whose data is in, or whose wait is over."""
        account, ledger = self._account, self._ledger
        if monotonic < self._check_at:
            return
        if self._stepped_at is not None and monotonic < self._stepped_at + CORRECTION_SECONDS:
            return
        if not all(meter.is_settled(monotonic) for meter in account.meters):
            return
        self._check_at = monotonic + GRACE_SECONDS
        while (start := self._first_open_bill(now)) is not None:
            end = account.books.plan.cycle_at(start).end
            overdue = now >= end + LONGEST_WAIT and monotonic - self._started >= GRACE_SECONDS
            lacking = [meter.name for meter in account.meters if not self._has_passed(meter, end, now)]
            if now < end or (lacking and not overdue):
                return
            closed = next(account.books.work_out(start, end), None)
            if closed and closed.bill["provisional"] and not overdue:
                return
            if lacking:
                if not closed:
                    return  # The cycle has no data, and the meter's counter may yet fill it.
                mark_provisional(closed.bill, f"closed without all of meter {', '.join(lacking)}")
            with ledger.transaction():
                if closed:
                    ledger.bills.close(account.name, closed, now)
                ledger.state.put("open_from", account.name, end)
            if closed:
                bill = closed.bill
                log.info("closed %s's bill for %s: $%.2f", account.name, bill["billing_month"], bill["total"])
                yield bill

    def _has_passed(self, meter: LiveMeter, end: int, now: float) -> bool:
        """Whether it has been read since `end`. Its next reading may take back what a wrong clock placed."""
        read_since_step = self._stepped_at is None or meter.was_read_since(self._stepped_at)
        return read_since_step and end <= meter.reached <= now + STEP_SECONDS

    def _first_open_bill(self, now: float) -> int | None:
        """Closing begins with the first bill that was metered. Imported history before it stays open."""
        account, ledger = self._account, self._ledger
        start: int | None = ledger.state.get("open_from", account.name)
        if start is None and (account.meters or not account.plan.metered):
            spans = [ledger.intervals.span(Source("meter", meter.name)) for meter in account.meters]
            if account.meters and not any(spans):
                return None
            first_metered = min((span[0] for span in spans if span), default=now)
            start = account.plan.cycle_at(first_metered).start
            ledger.state.put("open_from", account.name, start)
        return start


def reopen_bills(ledger: Ledger, account: str, since: int) -> None:
    """Take back the bills that were closed by a clock which has proved wrong."""
    ledger.bills.reopen(account, since)
    if latest := ledger.bills.closed(account, latest=1):
        ledger.state.put("open_from", account, latest[0].end)
    else:
        ledger.state.remove("open_from", account)
