"""The one owner of the ledger and the live state.

It has no threads and no timers. It is handed polls and messages, and `step` works out from the clock
what is due, so a missed wake-up loses nothing and a test can drive it through a year.
"""

import logging
import math
import sqlite3
from collections.abc import Callable
from zoneinfo import ZoneInfo

from agent.accounts.account_state import LiveAccount
from agent.accounts.billing import AccountBilling
from agent.config import Config
from agent.control.controller import LoadController
from agent.control.inputs import ControlInputs
from agent.ledger.database import Ledger
from agent.ledger.tables import ANSWERED, ASKED, CHANGES, LIVE
from agent.metering.clock_steps import STEP_SECONDS
from agent.metering.integrator import EARLIEST_TIME
from agent.metering.meter_state import LiveMeter
from agent.mqtt import payloads
from agent.mqtt.ha_discovery import HaDiscovery
from agent.mqtt.outbox import Outbox
from agent.mqtt.protocol import Broker, Message
from agent.mqtt.publisher import Publisher
from agent.service.account_publisher import AccountPublisher, PublishIntervals
from agent.service.command_handler import CommandHandler
from agent.service.ledger_writer import LedgerWriter
from drivers.model.clock import Clock
from drivers.polling import Poll

log = logging.getLogger(__name__)

# How often to look whether a command has written to the ledger, in real seconds.
LOOK_SECONDS = 0.9


class Site:
    def __init__(
        self,
        config: Config,
        ledger: Ledger,
        broker: Broker | None,
        clock: Clock,
        pace: PublishIntervals | None = None,
    ) -> None:
        now, monotonic = clock.time(), clock.monotonic()
        self.publisher = Publisher(config.site, broker)
        self.meters = {
            name: LiveMeter(name, config.meter(name), ledger.state.get("meter", name), monotonic)
            for name in config.meters
        }
        self._config, self._ledger, self._broker, self._clock = config, ledger, broker, clock
        self._changes, self._asked = ledger.state.count(CHANGES), ledger.state.count(ASKED)
        self._reporters: dict[str, AccountPublisher] = {}
        self._forwarders: list[Outbox] = []
        self._bookkeepers: dict[str | None, LedgerWriter] = {}
        for name in config.accounts:
            self._add_account(name, pace or PublishIntervals(), max(now, EARLIEST_TIME), monotonic)
        if sub_meters := [self.meters[name] for name in config.meters_of(None)]:
            self._bookkeepers[None] = LedgerWriter(ledger, sub_meters, None, None, monotonic)
        zones = (reporter.account.plan.timezone for reporter in self._reporters.values())
        self._zone = next(zones, ZoneInfo("UTC"))
        self.controller = (
            LoadController(config, ledger, broker, self.publisher, self._zone) if broker else None
        )
        self.inbound = CommandHandler(config, clock, self._reporters, self.controller, self.publisher)
        plans = {name: reporter.account.plan for name, reporter in self._reporters.items()}
        self._discovery = HaDiscovery(config, plans, ledger, broker) if broker else None
        self._situations: dict[str, ControlInputs] = {}
        self._polled: set[str | None] = set()
        self._looked_at = -math.inf
        self._stepped_at = now
        self._problems: dict[str, object] = {}
        self.openadr_problems: list[Callable[[], str | None]] = []
        if self.controller:
            self.controller.start(now, monotonic)

    @property
    def due(self) -> float:
        """The next instant at which a price, an event or a quarter hour changes."""
        return min((reporter.due for reporter in self._reporters.values()), default=math.inf)

    @property
    def busy(self) -> bool:
        """It is waiting for the broker's acknowledgements, and should be stepped again soon."""
        if not self._broker or not self._broker.connected:
            return False
        return any(forwarder.busy for forwarder in self._forwarders)

    def take_poll(self, poll: Poll) -> None:
        meter, account = self.meters[poll.meter], self._config.meters[poll.meter].account
        was_online, problem = meter.online, meter.problem
        meter.take(poll)
        if meter.online != was_online:
            self.publisher.retain(f"meters/{meter.name}/status", "online" if meter.online else "offline")
        if meter.online != was_online or meter.problem != problem:
            self._looked_at = -math.inf
        if poll.reading:
            integrator, values = meter.integrator, poll.reading.values
            if "kw" not in values and integrator.kw is not None:
                values = values | {"kw": integrator.kw}
            message = payloads.usage(
                poll.time, self._zone, values, integrator.import_wh, integrator.export_wh
            )
            self.publisher.send(f"meters/{meter.name}/usage", message)
        self._bookkeepers[account].polled(meter)
        self._polled.add(account)

    def take_message(self, message: Message) -> None:
        if self._discovery and self._discovery.is_birth(message):
            self._announce()
        self.inbound.take(message)
        self.step()
        self._control_again()

    def connected(self) -> None:
        """The broker may have forgotten everything, and must be told nothing that is out of date."""
        self._report(self._clock.time(), self._clock.monotonic())
        self._publish_health(self._clock.time())
        if self.controller:
            self.controller.reconnected()
        self._announce()
        self.publisher.retain("status", "online")
        for forwarder in self._forwarders:
            forwarder.reconnected()
        self._control_again()

    def step(self) -> None:
        now, monotonic = self._clock.time(), self._clock.monotonic()
        # Prices and commands go first: they are the ones that cannot wait for a write to the SD card.
        self._report(now, monotonic)
        again = self._catch_up_with_changes(now, monotonic)
        for name, bookkeeper in self._bookkeepers.items():
            if bookkeeper.step(now, monotonic) and name:
                self._reporters[name].invalidate()
                again = True
            if name and now >= EARLIEST_TIME:
                for bill in bookkeeper.close_bills(now, monotonic):
                    self._reporters[name].publish_closed(now, bill)
        if again:
            self._report(now, monotonic)
        if self._broker and self._broker.connected:
            for forwarder in self._forwarders:
                forwarder.step(now)
        if self.controller:
            self.controller.keep_up(monotonic)

    def stop(self) -> None:
        """Restore the loads and save the open intervals."""
        now, monotonic = self._clock.time(), self._clock.monotonic()
        if self.controller:
            self.controller.stop(now, monotonic)
        for name in self.meters:
            self.publisher.retain(f"meters/{name}/status", "offline")
        self._save(now, monotonic)
        for name in self._situations:
            self._reporters[name].publish_bill(now, monotonic)

    def _announce(self) -> None:
        if self._discovery:
            self._discovery.announce()
        self.publisher.resend_retained()

    def _add_account(self, name: str, pace: PublishIntervals, now: float, monotonic: float) -> None:
        config = self._config
        books = AccountBilling(self._ledger, config, name)
        for warning in books.plan.warnings:
            log.warning("account %s: %s", name, warning)
        meters = [self.meters[meter] for meter in books.meters]
        sheddable_kw = sum(load.kw for load in config.loads_of(name).values() if "peak" in load.shed_on)
        account = LiveAccount(books, meters, config.accounts[name].demand_target_kw, sheddable_kw)
        account.rebuild(now)
        slowest_poll = max((config.meters[meter].poll_seconds for meter in books.meters), default=1)
        self._reporters[name] = AccountPublisher(account, self.publisher, pace, slowest_poll)
        for closed in self._ledger.bills.closed(name, latest=1):
            self._reporters[name].publish_closed(now, closed.bill)
        forwarder = Outbox(books, self.publisher) if self._broker else None
        self._forwarders += [forwarder] if forwarder else []
        self._bookkeepers[name] = LedgerWriter(self._ledger, meters, account, forwarder, monotonic)

    def _report(self, now: float, monotonic: float) -> None:
        if now < EARLIEST_TIME:
            log.warning("the clock has not been set: energy is being counted, but nothing can be priced")
            # With no price and no event, whatever was shed for one comes back.
            self._situations = dict.fromkeys(
                self._situations, ControlInputs(now, None, None, None, None, None, 0)
            )
            self._control_again()
            return
        for name, reporter in self._reporters.items():
            if abs(now - self._stepped_at) > 86400:  # the history that was loaded belongs to another day
                reporter.account.rebuild(now)
            if situation := reporter.step(now, monotonic, name in self._polled):
                self._polled.discard(name)
                self._situations[name] = situation
                if self.controller:
                    self.controller.step(name, situation, monotonic)
        self._stepped_at = now

    def _control_again(self) -> None:
        """An override, a load's state or the broker's return changes what to do, but not the situation."""
        if self.controller:
            for name, situation in self._situations.items():
                self.controller.step(
                    name, situation._replace(now=self._clock.time()), self._clock.monotonic()
                )

    def _catch_up_with_changes(self, now: float, monotonic: float) -> bool:
        stale = self.inbound.past_changed
        if monotonic - self._looked_at >= LOOK_SECONDS * self._clock.speed:
            self._looked_at = monotonic
            self._publish_health(now)
            if self._ledger.changed_by_another():
                changes, self._changes = self._changes, self._ledger.state.count(CHANGES)
                if changes != self._changes:
                    stale.update(self._reporters)
                    for forwarder in self._forwarders:
                        forwarder.wake()
                asked, self._asked = self._asked, self._ledger.state.count(ASKED)
                if asked != self._asked:
                    self._rebuild(now)
                    self._answer(now, monotonic)
        return self._rebuild(now)

    def _rebuild(self, now: float) -> bool:
        stale = self.inbound.past_changed
        any_stale = bool(stale)
        while stale:
            name = stale.pop()
            self._reporters[name].account.rebuild(max(now, EARLIEST_TIME))
            self._reporters[name].invalidate()
            self._bookkeepers[name].look_at_bills()
        return any_stale

    def _save(self, now: float, monotonic: float) -> None:
        for forwarder in self._forwarders:
            forwarder.collect()
        for bookkeeper in self._bookkeepers.values():
            bookkeeper.commit(now, monotonic)

    def _answer(self, now: float, monotonic: float) -> None:
        """`status` or `bill` is waiting for the live state."""
        self._save(now, monotonic)
        for reporter in self._reporters.values():
            reporter.invalidate()
        self._report(now, monotonic)
        latest = {
            topic: message
            for topic, message in self.publisher.latest.items()
            if not topic.endswith("/forecast")
        }
        try:
            with self._ledger.transaction():
                self._ledger.state.put("site", LIVE, {"time": now, "messages": latest})
                self._ledger.state.put("site", ANSWERED, self._asked)
        except sqlite3.OperationalError as error:
            log.error("the live state cannot be written to the ledger: %s", error)

    def _clock_problem(self, now: float) -> str | None:
        if now < EARLIEST_TIME:
            return "it has not been set"
        if any(meter.reached > now + STEP_SECONDS for meter in self.meters.values()):
            log.warning("the clock is behind the ledger: energy is being counted, but demand is not")
            return "it is behind the ledger"
        return None

    def _publish_health(self, now: float) -> None:
        problems: dict[str, object] = {
            "meters": {
                name: meter.problem if meter.online else meter.error for name, meter in self.meters.items()
            },
            "broker": self._broker.problem if self._broker else None,
            "ledger": next(filter(None, (keeper.problem for keeper in self._bookkeepers.values())), None),
            "clock": self._clock_problem(now),
            "openadr": next(filter(None, (problem() for problem in self.openadr_problems)), None),
        }
        if problems != self._problems:
            self._problems = problems
            self.publisher.retain("health", {"time": payloads.iso_time(now, self._zone), **problems})
