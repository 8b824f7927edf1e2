"""Writing the meters' intervals to the ledger: one commit for each account and quarter hour."""

import logging
import math
import sqlite3
from collections.abc import Sequence
from typing import NamedTuple

from agent.accounts.account_state import LiveAccount
from agent.accounts.aggregation import post_meters, without_displacing_imports
from agent.accounts.closing import reopen_bills
from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from agent.metering.clock_steps import EARLIEST_TIME
from agent.metering.meter_state import LiveMeter
from tariffs.model.time_units import quarter_start

log = logging.getLogger(__name__)

RETRY_SECONDS = 60


class Commit(NamedTuple):
    changed_from: int | None
    """The start of the earliest interval that it added or changed, if there is one."""


class LedgerWriter:
    """For the meters of one account, or for the sub-meters, which have none."""

    def __init__(self, ledger: Ledger, meters: Sequence[LiveMeter], account: LiveAccount | None) -> None:
        self.problem: str | None = None
        """Why the last write failed. Intervals wait in memory meanwhile; the counter has them too."""
        self._ledger = ledger
        self._meters = meters
        self._account = account
        self._retry_at = -math.inf
        self._has_unsaved = False

    def polled(self, meter: LiveMeter) -> None:
        self._has_unsaved |= meter.must_save or bool(meter.integrator.closed)

    def may_write(self, monotonic: float) -> bool:
        """False for a while after a write has failed."""
        return monotonic >= self._retry_at

    def is_up_to_date(self, monotonic: float) -> bool:
        return self.may_write(monotonic) and not self._has_unsaved

    def is_due(self, monotonic: float) -> bool:
        return self._has_unsaved and self.may_write(monotonic) and self._meters_are_level(monotonic)

    def commit(
        self, now: float, monotonic: float, delivered: set[tuple[int, int]] | None = None
    ) -> Commit | None:
        """Returns None if the ledger cannot be written.

        `delivered` is what the broker has taken from the account's outbox, or None if it has no outbox.
        The outbox changes in the same commit as the intervals, so that a power cut cannot part them.
        """
        try:
            with self._ledger.transaction():
                changed_from = self._write_meters()
                if self._account:
                    self._write_account(self._account, changed_from, delivered, now, monotonic)
        except sqlite3.OperationalError as error:
            self.failed(error, monotonic)
            return None
        if self.problem:
            log.info("the ledger can be written again")
        self.problem = None
        self._has_unsaved = False
        for meter in self._meters:
            meter.committed(monotonic)
        return Commit(changed_from)

    def failed(self, error: sqlite3.OperationalError, monotonic: float) -> None:
        self.problem = str(error)
        self._retry_at = monotonic + RETRY_SECONDS
        log.error("the ledger cannot be written (%s); metering goes on, and it will be tried again", error)

    def _meters_are_level(self, monotonic: float) -> bool:
        """Every meter that is still being read has passed the same boundary."""
        if not any(meter.integrator.closed for meter in self._meters):
            return True
        present = {quarter_start(meter.reached) for meter in self._meters if not meter.is_away(monotonic)}
        return len(present) <= 1

    def _write_meters(self) -> int | None:
        """Returns the earliest start that has changed."""
        starts = []
        for meter in self._meters:
            source, integrator = Source("meter", meter.name), meter.integrator
            if integrator.retracted_from is not None:
                self._ledger.intervals.retract(source, integrator.retracted_from)
                starts.append(integrator.retracted_from)
            if integrator.closed:
                closed = without_displacing_imports(self._ledger, source, integrator.closed)
                self._ledger.intervals.write(source, map(Entry, closed))
                starts.append(integrator.closed[0].start)
            self._ledger.state.put("meter", meter.name, meter.saved())
        return min(starts, default=None)

    def _write_account(
        self,
        account: LiveAccount,
        changed_from: int | None,
        delivered: set[tuple[int, int]] | None,
        now: float,
        monotonic: float,
    ) -> None:
        ledger, source = self._ledger, account.books.source
        if delivered:
            ledger.intervals.dequeue(source, delivered)
        if now >= EARLIEST_TIME:
            ledger.state.put("running_bill", account.name, account.bill(account.running(), now, monotonic))
        if changed_from is None:
            return
        retracted_from = (meter.integrator.retracted_from for meter in self._meters)
        retractions = [start for start in retracted_from if start is not None]
        reached = {meter.name: meter.reached for meter in self._meters}
        changed = post_meters(ledger, account.name, reached, changed_from, bool(retractions))
        if delivered is not None:
            ledger.intervals.queue(source, changed)
        if retractions:
            reopen_bills(ledger, account.name, min(retractions))
