"""What `agent.service` once offered. `agent.service.pipeline` joins the same parts for the daemon."""

import sqlite3
from collections.abc import Iterator, Sequence

from agent.accounts.account_state import LiveAccount
from agent.accounts.closing import BillCloser
from agent.accounts.signals import AccountSignals, PublishIntervals
from agent.config import Config
from agent.control.controller import LoadController
from agent.control.inputs import ControlInputs
from agent.ledger.database import Ledger
from agent.ledger.tables import Json
from agent.metering.meter_state import LiveMeter
from agent.mqtt.account_publisher import AccountPublisher
from agent.mqtt.outbox import Outbox
from agent.mqtt.publisher import Publisher
from agent.service.command_handler import CommandHandler, routes
from agent.service.ledger_writer import LedgerWriter
from drivers.model.clock import Clock
from tariffs.engine.biller import Biller

STEADY_SHARE = 0.03
"""It has no effect: demand is published as often under a steady load as under any other."""


class Reporter(AccountSignals):
    def __init__(
        self, account: LiveAccount, publisher: Publisher, pace: PublishIntervals, poll_seconds: float
    ) -> None:
        super().__init__(account, pace, poll_seconds)
        self._publisher = AccountPublisher(self, publisher)

    def step(self, now: float, monotonic: float, polled: bool) -> ControlInputs | None:
        if not self.update(now, monotonic, polled):
            return None
        self._publisher.publish(now)
        return ControlInputs.of(self, now)

    def publish_closed(self, now: float, bill: Json) -> None:
        self._publisher.publish_closed(now, bill)

    def publish_bill(self, now: float, monotonic: float, running: Biller | None = None) -> None:
        self.update_bill(now, monotonic, running)
        self._publisher.publish(now)


class Inbound(CommandHandler):
    def __init__(
        self,
        config: Config,
        clock: Clock,
        reporters: dict[str, Reporter],
        controller: LoadController | None,
        publisher: Publisher,
    ) -> None:
        super().__init__(routes(config), clock, reporters, controller, publisher)


class Bookkeeper:
    def __init__(
        self,
        ledger: Ledger,
        meters: Sequence[LiveMeter],
        account: LiveAccount | None,
        forwarder: Outbox | None,
        monotonic: float,
    ) -> None:
        self._writer = LedgerWriter(ledger, meters, account)
        self._closer = BillCloser(account, monotonic) if account else None
        self._account = account
        self._outbox = forwarder

    @property
    def problem(self) -> str | None:
        return self._writer.problem

    def polled(self, meter: LiveMeter) -> None:
        self._writer.polled(meter)

    def step(self, now: float, monotonic: float) -> bool:
        outbox_is_full = bool(self._outbox and self._outbox.full) and self._writer.may_write(monotonic)
        return (self._writer.is_due(monotonic) or outbox_is_full) and self.commit(now, monotonic)

    def commit(self, now: float, monotonic: float) -> bool:
        commit = self._writer.commit(now, monotonic, self._outbox.delivered if self._outbox else None)
        if commit and self._outbox:
            self._outbox.committed()
        if not (commit and self._account) or commit.changed_from is None:
            return False
        self._account.changed(commit.changed_from, now)
        self.look_at_bills()
        return True

    def look_at_bills(self) -> None:
        if self._closer:
            self._closer.check_soon()

    def close_bills(self, now: float, monotonic: float) -> Iterator[Json]:
        if not self._closer:
            return
        self._closer.watch_clock(now, monotonic)
        try:
            if self._writer.is_up_to_date(monotonic):
                yield from self._closer.close_due(now, monotonic)
        except sqlite3.OperationalError as error:
            self._writer.failed(error, monotonic)
