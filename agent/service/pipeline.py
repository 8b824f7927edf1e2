"""One account's way from intervals to outputs. Each step has one owner, and this joins them in order.

ledger    LedgerWriter      commits the meters' closed intervals
          BillCloser        closes the bills whose data is in
signals   AccountSignals    works out the price, demand, bill and events
outputs   AccountPublisher  publishes the signals
          LoadController    sheds and restores loads by them
          Outbox            sends the committed intervals
"""

import logging
import sqlite3

from agent.accounts.account_state import LiveAccount
from agent.accounts.closing import BillCloser
from agent.accounts.signals import AccountSignals
from agent.control.cheapest import CheapestPeriod
from agent.control.controller import LoadController
from agent.control.inputs import ControlInputs
from agent.metering.clock_steps import EARLIEST_TIME
from agent.metering.meter_state import LiveMeter
from agent.mqtt.account_publisher import AccountPublisher
from agent.mqtt.outbox import Outbox
from agent.mqtt.publisher import Publisher
from agent.service.ledger_writer import LedgerWriter
from tariffs.account.rate_plan import LONGEST_EVENT_DAYS
from tariffs.model.events import SHED
from tariffs.model.time_units import DAY

log = logging.getLogger(__name__)


class AccountPipeline:
    def __init__(
        self,
        signals: AccountSignals,
        publisher: Publisher,
        outbox: Outbox | None,
        controller: LoadController | None,
        monotonic: float,
    ) -> None:
        """A site with no broker has no outbox, and no controller unless Home Assistant switches its loads."""
        account: LiveAccount = signals.account
        self.account = account
        self.writer = LedgerWriter(account.books.ledger, account.meters, account)
        self._closer = BillCloser(account, monotonic)
        self.signals = signals
        self._publisher = AccountPublisher(signals, publisher)
        self._controller = controller
        self._cheapest = (
            CheapestPeriod(signals) if controller and controller.has_price_limit(account.name) else None
        )
        self.outbox = outbox
        self._polled = False
        self._inputs: ControlInputs | None = None
        """None until the signals have been worked out once."""

    def start(self, now: float) -> None:
        self._shorten_long_sheds(now)
        self.account.rebuild(now)
        for closed in self.account.books.ledger.bills.closed(self.account.name, latest=1):
            self._publisher.publish_closed(now, closed.bill)

    def polled(self, meter: LiveMeter) -> None:
        self.writer.polled(meter)
        self._polled = True

    def write_ledger(self, now: float, monotonic: float) -> bool:
        """Commit if that is due, and close what can be closed. Says whether there are new intervals."""
        outbox_is_full = self.outbox and self.outbox.full and self.writer.may_write(monotonic)
        has_new_intervals = False
        if self.writer.is_due(monotonic) or outbox_is_full:
            has_new_intervals = self.commit(now, monotonic)
        self._closer.watch_clock(now, monotonic)
        if now >= EARLIEST_TIME:
            self._close_bills(now, monotonic)
        return has_new_intervals

    def commit(self, now: float, monotonic: float) -> bool:
        commit = self.writer.commit(now, monotonic, self.outbox.delivered if self.outbox else None)
        if commit and self.outbox:
            self.outbox.committed()
        if not commit or commit.changed_from is None:
            return False
        self.account.changed(commit.changed_from, now)
        self._closer.check_soon()
        self.signals.invalidate()
        return True

    def rebuild(self, now: float) -> None:
        """Something in the account's past has changed, such as by an import or a late event."""
        self.account.rebuild(now)
        self._closer.check_soon()
        self.signals.invalidate()

    def update_outputs(self, now: float, monotonic: float) -> None:
        if now >= self.signals.due:
            self._shed_for_new_event(now, monotonic)
        if self.signals.update(now, monotonic, self._polled):
            self._polled = False
            self._publisher.publish(now)
            cheapest = self._cheapest.at(now) if self._cheapest else None
            self._inputs = ControlInputs.of(self.signals, now, cheapest)
            self.control_loads(now, monotonic)

    def control_loads(self, now: float, monotonic: float) -> None:
        """Decide on the latest signals, as is also needed after an override or a load's report."""
        if self._controller and self._inputs:
            self._controller.step(self.account.name, self._inputs._replace(now=now), monotonic)

    def control_without_clock(self, now: float, monotonic: float) -> None:
        """Without a clock there is no price and no event, so whatever was shed for one comes back."""
        if self._inputs:
            self._inputs = ControlInputs.unknown(now)
            self.control_loads(now, monotonic)

    def publish_bill_at_stop(self, now: float, monotonic: float) -> None:
        if self._inputs:
            self.signals.update_bill(now, monotonic)
            self._publisher.publish(now)

    def _shed_for_new_event(self, now: float, monotonic: float) -> None:
        """An event that has begun when it is heard of does not wait for the costs, which are slow."""
        event = self.account.current_event(now)
        if self._inputs and event and event.start <= now and event != self._inputs.event:
            self._inputs = self._inputs._replace(event=event)
            self.control_loads(now, monotonic)

    def _shorten_long_sheds(self, now: float) -> None:
        """A ledger from an earlier version can hold a shed event of any length. No bill depends on one."""
        events, name = self.account.books.ledger.events, self.account.name
        for record in events.records(name, int(now)):
            event = record.event
            latest_end = event.start + LONGEST_EVENT_DAYS * DAY
            if event.kind != SHED or event.end <= latest_end or record.cancelled_at is not None:
                continue
            days = (event.end - event.start) / DAY
            log.warning(
                "shed event %s is cut from %.0f days to the limit of %d", event.id, days, LONGEST_EVENT_DAYS
            )
            try:
                events.write(name, record._replace(event=event._replace(end=latest_end)))
            except sqlite3.OperationalError as error:
                log.error("the end of event %s cannot be written to the ledger: %s", event.id, error)

    def _close_bills(self, now: float, monotonic: float) -> None:
        if not self.writer.is_up_to_date(monotonic):
            return
        try:
            for bill in self._closer.close_due(now, monotonic):
                self._publisher.publish_closed(now, bill)
        except sqlite3.OperationalError as error:
            self.writer.failed(error, monotonic)
