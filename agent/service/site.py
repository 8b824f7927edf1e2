"""The one owner of the ledger and the live state.

`take_poll` turns a reading into intervals. `step` then takes each account through its pipeline: the
ledger, the signals and the outputs. There are no threads or timers here: `step` works out from the clock
what is due, so a missed wake-up loses nothing and a test can drive it through a year.
"""

import logging
import math
import sqlite3
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from agent.accounts.account_state import LiveAccount
from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.ratings import RatingHistory
from agent.accounts.settings import AccountSetup
from agent.accounts.signals import AccountSignals, PublishIntervals
from agent.config import Config
from agent.control.controller import LoadController
from agent.control.entities.switch import EntitySwitch
from agent.ledger.database import Ledger
from agent.ledger.tables import ANSWERED, ASKED, CHANGES, LIVE
from agent.metering.clock_steps import EARLIEST_TIME, STEP_SECONDS
from agent.metering.meter_state import LiveMeter
from agent.mqtt import payloads
from agent.mqtt.ha_discovery import HaDiscovery
from agent.mqtt.ha_entities import expiry_seconds
from agent.mqtt.outbox import Outbox
from agent.mqtt.protocol import Broker, Message
from agent.mqtt.publisher import Publisher
from agent.outline import SiteOutline
from agent.service.command_handler import CommandHandler, routes
from agent.service.ledger_writer import LedgerWriter
from agent.service.pipeline import AccountPipeline
from drivers.model.clock import Clock
from drivers.polling import AnyMeter, Poll
from tariffs.model.time_units import DAY

if TYPE_CHECKING:
    from agent.notify.notifier import Notifier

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
        meters: Mapping[str, AnyMeter] | None = None,
        outline: SiteOutline | None = None,
        entities: EntitySwitch | None = None,
    ) -> None:
        """`meters` are those that are being polled, which know their own pace and doubts.

        Their paces are kept up to date in `outline`.
        """
        meters = meters or {name: config.meter(name) for name in config.meters}
        now, monotonic = clock.time(), clock.monotonic()
        self._config, self._ledger, self._broker, self._clock = config, ledger, broker, clock
        setups = [config.account(name) for name in config.accounts]
        self._zone = setups[0].plan.timezone if setups else ZoneInfo("UTC")
        self.publisher = Publisher(config.site, broker)
        self.meters = {
            name: LiveMeter(name, meter, ledger.state.get("meter", name), monotonic)
            for name, meter in meters.items()
        }
        self._outline = outline or config.outline
        for meter in self.meters.values():
            self._outline.set_pace(meter.name, meter.pace_seconds)
        self.controller: LoadController | None = None
        self._discovery: HaDiscovery | None = None
        self._entities = entities
        if broker or entities:
            loads = {name: config.loads_of(name) for name in config.accounts}
            self.controller = LoadController(
                config.control, loads, ledger, broker, self.publisher, self._zone, entities
            )
            for name in config.loads:
                self.controller.meters_seeing[name] = [
                    self.meters[each] for each in config.meters_seeing(name)
                ]
        if broker:
            plans = {setup.name: setup.plan for setup in setups}
            self._discovery = HaDiscovery(config.mqtt, self._outline, plans, ledger, broker)
        self._changes_seen = ledger.state.count(CHANGES)
        self._requests_seen = ledger.state.count(ASKED)
        self.pipelines = {
            setup.name: self._start_pipeline(setup, pace or PublishIntervals(), now, monotonic)
            for setup in setups
        }
        self._outboxes = [pipeline.outbox for pipeline in self.pipelines.values() if pipeline.outbox]
        sub_meters = [self.meters[name] for name in config.meters_of(None)]
        self._sub_meter_writer = LedgerWriter(ledger, sub_meters, None)
        signals = {name: pipeline.signals for name, pipeline in self.pipelines.items()}
        self.command_handler = CommandHandler(routes(config), clock, signals, self.controller, self.publisher)
        self.openadr_problems: list[Callable[[], str | None]] = []
        self._notifier: Notifier | None = None
        self.config_problem: str | None = None
        """Why the last reload failed."""
        self._looked_at = -math.inf
        self._updated_at = now
        RatingHistory(ledger, config.ratings).record(now)
        if self.controller:
            self.controller.start(now, monotonic)

    @property
    def due(self) -> float:
        """The next instant at which a price, an event or a quarter hour changes."""
        return min((pipeline.signals.due for pipeline in self.pipelines.values()), default=math.inf)

    @property
    def busy(self) -> bool:
        """It is waiting for the broker's acknowledgements, and should be stepped again soon."""
        return bool(self._broker and self._broker.connected) and any(each.busy for each in self._outboxes)

    def notify_by(self, notifier: "Notifier") -> None:
        self._notifier = notifier
        accounts = [pipeline.signals for pipeline in self.pipelines.values()]
        notifier.watch(
            self._ledger, self.publisher.latest, accounts, self.meters, self.controller, self._entities
        )

    def take_poll(self, poll: Poll) -> None:
        meter = self.meters[poll.meter]
        was_online, problem = meter.online, meter.problem
        meter.take(poll)
        if meter.pace_seconds != self._outline.meters[meter.name].poll_seconds:
            self._follow_pace(meter)
        if meter.online != was_online:
            self.publisher.retain(f"meters/{meter.name}/status", "online" if meter.online else "offline")
        if meter.online != was_online or meter.problem != problem:
            self._looked_at = -math.inf  # so that the next step publishes the health
        if poll.reading:
            self._publish_usage(meter, poll.time, poll.reading.values)
        if account := self._config.meters[poll.meter].account:
            self.pipelines[account].polled(meter)
        else:
            self._sub_meter_writer.polled(meter)

    def step(self) -> None:
        now, monotonic = self._clock.time(), self._clock.monotonic()
        entities_changed = self.controller and self.controller.follow_entities()
        # A new price or a shed command cannot wait for a write to the SD card, so outputs go first too.
        self._update_outputs(now, monotonic)
        if entities_changed:
            self._control_loads()
        changed = self._follow_changes(now, monotonic)
        changed |= self._write_ledger(now, monotonic)
        if changed:
            self._update_outputs(now, monotonic)
        if self._broker and self._broker.connected:
            for outbox in self._outboxes:
                outbox.step(now)
        if self.controller:
            self.controller.step_test(now, monotonic)
            self.controller.keep_up(monotonic)
        if self._notifier:
            self._notifier.step()

    def take_message(self, message: Message) -> None:
        if self._discovery and self._discovery.is_birth(message):
            self._announce()
        self.command_handler.take(message)
        self.step()
        self._control_loads()

    def connected(self) -> None:
        """The broker may have forgotten everything, and must be told nothing that is out of date."""
        self._update_outputs(self._clock.time(), self._clock.monotonic())
        self._publish_health(self._clock.time())
        if self.controller:
            self.controller.reconnected()
        self._announce()
        self.publisher.retain("status", "online")
        for outbox in self._outboxes:
            outbox.reconnected()
        self._control_loads()

    def prune(self) -> None:
        try:
            self._ledger.actions.prune()
        except sqlite3.OperationalError as error:
            log.error("old load actions could not be dropped from the ledger: %s", error)

    def stop(self) -> None:
        """Restore the loads and save the open intervals."""
        now, monotonic = self._clock.time(), self._clock.monotonic()
        if self.controller:
            self.controller.stop(now, monotonic)
        for name in self.meters:
            self.publisher.retain(f"meters/{name}/status", "offline")
        self._save(now, monotonic)
        for pipeline in self.pipelines.values():
            pipeline.publish_bill_at_stop(now, monotonic)

    def _start_pipeline(
        self, setup: AccountSetup, pace: PublishIntervals, now: float, monotonic: float
    ) -> AccountPipeline:
        config, name = self._config, setup.name
        for warning in setup.plan.warnings:
            log.warning("account %s: %s", name, warning)
        billing = AccountBilling(self._ledger, setup)
        meters = [self.meters[meter] for meter in setup.meters]
        sheddable_kw = sum(load.kw for load in config.loads_of(name).values() if "peak" in load.shed_on)
        account = LiveAccount(billing, meters, config.accounts[name].demand_target_kw, sheddable_kw)
        signals = AccountSignals(account, pace, _slowest_pace(meters))
        outbox = Outbox(billing, self.publisher) if self._broker else None
        pipeline = AccountPipeline(signals, self.publisher, outbox, self.controller, monotonic)
        pipeline.start(max(now, EARLIEST_TIME))
        if self.controller:
            self.controller.plan_by(signals, self.meters)
        return pipeline

    def _follow_pace(self, meter: LiveMeter) -> None:
        """A meter without Modbus has shown how often it is brought up to date."""
        before = self._outline.meters[meter.name].poll_seconds
        self._outline.set_pace(meter.name, meter.pace_seconds)
        for pipeline in self.pipelines.values():
            pipeline.signals.follow_pace(_slowest_pace(pipeline.account.meters))
        if self._discovery and expiry_seconds(before) != expiry_seconds(meter.pace_seconds):
            self._discovery.announce()

    def _write_ledger(self, now: float, monotonic: float) -> bool:
        """Says whether an account has new intervals."""
        changed = False
        for pipeline in self.pipelines.values():
            changed |= pipeline.write_ledger(now, monotonic)
        if self._sub_meter_writer.is_due(monotonic):
            self._sub_meter_writer.commit(now, monotonic)
        return changed

    def _save(self, now: float, monotonic: float) -> None:
        """Commit now, the open intervals too."""
        for outbox in self._outboxes:
            outbox.collect()
        for pipeline in self.pipelines.values():
            pipeline.commit(now, monotonic)
        if self._config.meters_of(None):
            self._sub_meter_writer.commit(now, monotonic)

    def _update_outputs(self, now: float, monotonic: float) -> None:
        if now < EARLIEST_TIME:
            log.warning("the clock has not been set: energy is being counted, but nothing can be priced")
            for pipeline in self.pipelines.values():
                pipeline.control_without_clock(now, monotonic)
            return
        for pipeline in self.pipelines.values():
            if abs(now - self._updated_at) > DAY:  # the history that was loaded belongs to another day
                pipeline.account.rebuild(now)
            pipeline.update_outputs(now, monotonic)
        self._updated_at = now

    def _control_loads(self) -> None:
        for pipeline in self.pipelines.values():
            pipeline.control_loads(self._clock.time(), self._clock.monotonic())

    def _follow_changes(self, now: float, monotonic: float) -> bool:
        """Keep up with the health, and with what others wrote to the ledger. Say if the past changed."""
        if monotonic - self._looked_at >= LOOK_SECONDS * self._clock.speed:
            self._looked_at = monotonic
            self._publish_health(now)
            if self._ledger.changed_by_another():
                self._follow_other_writer(now, monotonic)
        return self._rebuild_changed(now)

    def _follow_other_writer(self, now: float, monotonic: float) -> None:
        """A command raises one counter when it changes the record, and another to ask for the live state."""
        if self.controller and self.controller.take_requests(now, monotonic):
            self._control_loads()
        changes = self._ledger.state.count(CHANGES)
        if changes != self._changes_seen:
            self._changes_seen = changes
            self.command_handler.past_changed.update(self.pipelines)
            for outbox in self._outboxes:
                outbox.wake()
        requests = self._ledger.state.count(ASKED)
        if requests != self._requests_seen:
            self._requests_seen = requests
            self._rebuild_changed(now)
            self._write_live_state(now, monotonic)

    def _rebuild_changed(self, now: float) -> bool:
        accounts = self.command_handler.past_changed
        any_changed = bool(accounts)
        while accounts:
            self.pipelines[accounts.pop()].rebuild(max(now, EARLIEST_TIME))
        return any_changed

    def _write_live_state(self, now: float, monotonic: float) -> None:
        """`status` or `bill` is waiting for it."""
        self._save(now, monotonic)
        for pipeline in self.pipelines.values():
            pipeline.signals.invalidate()
        self._update_outputs(now, monotonic)
        latest = {
            topic: message
            for topic, message in self.publisher.latest.items()
            if not topic.endswith("/forecast")
        }
        try:
            with self._ledger.transaction():
                self._ledger.state.put("site", LIVE, {"time": now, "messages": latest})
                self._ledger.state.put("site", ANSWERED, self._requests_seen)
        except sqlite3.OperationalError as error:
            log.error("the live state cannot be written to the ledger: %s", error)

    def _announce(self) -> None:
        if self._discovery:
            self._discovery.announce()
        self.publisher.resend_retained()

    def _publish_usage(self, meter: LiveMeter, time: float, values: dict[str, float]) -> None:
        integrator = meter.integrator
        if "kw" not in values and integrator.kw is not None:
            values = values | {"kw": integrator.kw}
        message = payloads.usage(time, self._zone, values, integrator.import_wh, integrator.export_wh)
        self.publisher.send(f"meters/{meter.name}/usage", message)

    def _clock_problem(self, now: float) -> str | None:
        if now < EARLIEST_TIME:
            return "it has not been set"
        if any(meter.reached > now + STEP_SECONDS for meter in self.meters.values()):
            log.warning("the clock is behind the ledger: energy is being counted, but demand is not")
            return "it is behind the ledger"
        return None

    def _home_assistant_problem(self) -> str | None:
        link = self._entities.link if self._entities else None
        if link and link.tried.is_set() and (problem := link.problem):
            log.warning("loads cannot be switched: %s", problem)
        return link.problem if link else None

    def _publish_health(self, now: float) -> None:
        writers = [*(pipeline.writer for pipeline in self.pipelines.values()), self._sub_meter_writer]
        health = {
            "time": payloads.iso_time(now, self._zone),
            "meters": {
                name: meter.problem if meter.online else meter.error for name, meter in self.meters.items()
            },
            "broker": self._broker.problem if self._broker else None,
            "home_assistant": self._home_assistant_problem(),
            "ledger": next(filter(None, (writer.problem for writer in writers)), None),
            "clock": self._clock_problem(now),
            "openadr": next(filter(None, (problem() for problem in self.openadr_problems)), None),
            "notify": self._notifier.sender.problem if self._notifier else None,
            "config": self.config_problem,
            "loads": dict(self.controller.faults) if self.controller else {},
            "load_warnings": dict(self.controller.warnings) if self.controller else {},
        }
        self.publisher.retain_if_changed("health", health)


def _slowest_pace(meters: Iterable[LiveMeter]) -> float:
    return max((meter.pace_seconds for meter in meters), default=1)
