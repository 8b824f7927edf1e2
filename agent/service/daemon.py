"""The threads around the site, and the work loop that hands it what they bring."""

import logging
import queue
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from enum import Enum, auto
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

from agent.config import Config
from agent.control.actuator import entities_of, restores_on_record
from agent.control.entities.switch import EntitySwitch
from agent.control.release import mark_all_for_restore, salvage_entity_restores
from agent.ledger.backup import Backups, open_or_recover
from agent.ledger.database import DamagedLedgerError, Ledger, is_damage
from agent.ledger.integrity import file_size, find_damage
from agent.ledger.lock import daemon_lock
from agent.mqtt.client import MqttClient
from agent.mqtt.meter_topics import MeterTopics
from agent.mqtt.protocol import Connected, Message, site_topic
from agent.openadr.listing import Listing
from agent.service.command_handler import routes
from agent.service.housekeeping import Housekeeping
from agent.service.scheduler import Scheduler
from agent.service.sd_notify import Watchdog, notify
from agent.service.site import Site
from drivers.model.clock import Clock
from drivers.polling import Poll, Poller
from tariffs.model.events import Event
from tariffs.model.time_units import DAY

if TYPE_CHECKING:
    from agent.notify.notifier import Notifier

log = logging.getLogger(__name__)

_Answer = TypeVar("_Answer")

# Idle is longer than the usual second between polls, so that those are the only wake-ups.
IDLE_SECONDS, BUSY_SECONDS = 1.2, 0.005
# A command that holds the ledger longer than this only delays a commit, which is tried again.
LEDGER_TIMEOUT_SECONDS = 0.5
CHECK_SECONDS = 2.5
# A backup is made once a day, but tried each hour, so that a failure or a restart skips no day.
HOUSEKEEPING_SECONDS = 3600
FIRST_BACKUP_SECONDS = 60


class DaemonCommand(Enum):
    STOP = auto()
    RELOAD = auto()
    WAKE = auto()


Inbox = queue.SimpleQueue[Poll | Message | Connected | DaemonCommand | Callable[[Site], None]]


class Worker(Protocol):
    def start(self) -> None: ...
    def stop(self) -> None: ...
    def alive(self) -> bool: ...


class WorkerDiedError(RuntimeError):
    pass


class Daemon:
    """One run under one config. Making it checks the config through, and starts nothing."""

    def __init__(self, config: Config, clock: Clock) -> None:
        self.config, self._clock = config, clock
        self.inbox: Inbox = queue.SimpleQueue()
        self.site: Site | None = None
        self.ready = False
        self.config_problem: str | None = None
        """Why the config file could not take the place of `config`."""
        plans = {name: config.plan(name) for name in config.accounts}
        if not (config.meters or config.accounts):
            raise ValueError(
                f"{config.path} has no [meters.NAME] or [accounts.NAME] table: there is nothing to do"
            )
        for warning in config.warnings:
            log.warning("%s", warning)
        for name, plan in plans.items():
            if plan.metered and not config.meters_of(name):
                log.warning('no meter has account = "%s", so only its prices will be live', name)
        self._backups = Backups(config.ledger_path, config.backup_folder, config.backup.keep)
        self._ledger_path = config.ledger_path
        self._ledger_size = 0
        self._scheduler = Scheduler(clock, partial(self.inbox.put, DaemonCommand.WAKE))
        self._broker: MqttClient | None = None
        self._openadr_problems: list[Callable[[], str | None]] = []
        self._workers: dict[str, Worker] = {"scheduler": self._scheduler}
        self._meters = {name: config.meter(name) for name in config.meters}
        self._meter_topics = MeterTopics(self._meters.values())
        if config.mqtt:
            self._site_topics = {topic for topic, _, _ in routes(config)} | config.mqtt.birth_topics
            topics = sorted(self._site_topics | self._meter_topics.topics)
            status = site_topic(config.site, "status")
            self._workers["MQTT"] = self._broker = MqttClient(
                config.mqtt, config.base_dir, self._take_from_broker, topics, status
            )
            self._meter_topics.watch(self._broker)
        self._entities = {load.entity for load in config.loads.values() if load.entity}
        self._entities |= {load.level_entity for load in config.loads.values() if load.level_entity}
        self._entities |= {load.plug_entity for load in config.loads.values() if load.plug_entity}
        if self._entities:
            config.home_assistant_login()  # A token file that cannot be read is a fault of the config.
        self._workers["polling"] = Poller(self._meters, clock, self.inbox.put)
        # The site keeps each meter's pace up to date in this, and the page reads it.
        self._outline = config.outline
        if config.web:
            from agent.web.server import PageServer

            self._workers["web"] = PageServer(config, clock, self._latest, self._outline)
        self._notifier: Notifier | None = None
        if config.notify:
            from agent.notify import channels, notifier

            channel = channels.open_channel(config.notify, config.base_dir, config.home_assistant_login)
            self._notifier = notifier.Notifier(config.site, config.notify, channel, clock)
            self._workers["notifications"] = self._notifier
        for name, account in config.accounts.items():
            if account.openadr:
                from agent.openadr.client import OpenAdrClient

                kind = "critical-peak" if "critical-peak" in plans[name].shed_kinds else "shed"
                deliver = partial(self._deliver_listing, name)
                stored = partial(self._stored_events, name)
                zone = plans[name].timezone
                client = OpenAdrClient(account.openadr, config.base_dir, kind, clock, deliver, stored, zone)
                self._workers[f"OpenADR {name}"] = client
                self._openadr_problems.append(partial(getattr, client, "problem"))

    def run(
        self,
        reload: Callable[[], "Daemon | None"] = lambda: None,
        damage: str | None = None,
        starting: Callable[[Config], None] = lambda _: None,
    ) -> "Daemon | None":
        """Work until told to stop. On a reload that gives a new daemon, stop and return that.

        `starting` is called once the config has proved usable, and before any load can be shed.
        """
        config = self.config
        with ExitStack() as stack:
            stack.enter_context(daemon_lock(config.ledger_path))
            # Recovery sets a damaged file aside, so this cannot wait until the damage is known.
            salvaged = salvage_entity_restores(config.ledger_path) if config.home_assistant else {}
            ledger, recovered = open_or_recover(
                config.ledger_path, self._backups, LEDGER_TIMEOUT_SECONDS, damage
            )
            stack.enter_context(ledger)
            try:
                if recovered:
                    mark_all_for_restore(ledger, config.control, config.loads, salvaged)
                entities = self._entity_switch(ledger)
                site = self.site = Site(
                    config, ledger, self._broker, self._clock, None, self._meters, self._outline, entities
                )
                site.openadr_problems = self._openadr_problems
                site.config_problem = self.config_problem
                if self._notifier:
                    site.notify_by(self._notifier)
                site.step()
                starting(config)
                self._ledger_size = file_size(config.ledger_path)
                self._start_workers(stack)
                self._schedule_housekeeping()
                stack.callback(self._wind_down, site)
                self.ready = True
                notify("READY=1")
                log.info("running site %s with the ledger %s", config.site, config.ledger_path)
                return self._work(site, reload)
            except sqlite3.DatabaseError as error:
                if is_damage(error):
                    raise DamagedLedgerError(f"the ledger {ledger.path} is damaged: {error}") from error
                raise

    def _work(self, site: Site, reload: Callable[[], "Daemon | None"]) -> "Daemon | None":
        watchdog = Watchdog()
        check_at = 0.0
        while True:
            self._scheduler.wake_at(site.due)
            try:
                item = self.inbox.get(timeout=BUSY_SECONDS if site.busy else IDLE_SECONDS)
            except queue.Empty:
                item = DaemonCommand.WAKE
            if isinstance(item, Poll):
                site.take_poll(item)
            elif isinstance(item, Message):
                site.take_message(item)
            elif isinstance(item, Connected):
                site.connected()
            elif item is DaemonCommand.STOP:
                notify("STOPPING=1")
                return None
            elif item is DaemonCommand.RELOAD:
                if successor := reload():
                    return successor
                site.config_problem = self.config_problem
            elif callable(item):
                item(site)
            site.step()
            if time.monotonic() >= check_at:
                check_at = time.monotonic() + CHECK_SECONDS
                self._check_workers()
                watchdog.feed()
                self._check_ledger_size()
                self._scheduler.follow_clock_step()

    def _entity_switch(self, ledger: Ledger) -> EntitySwitch | None:
        """The ledger may owe a restore to an entity that the config has dropped."""
        entities = self._entities | entities_of(restores_on_record(ledger))
        if not (entities and (login := self.config.home_assistant_login())):
            return None
        from agent.control.entities.link import HomeAssistantLink

        link = HomeAssistantLink(login, entities, partial(self.inbox.put, DaemonCommand.WAKE))
        self._workers["Home Assistant"] = link
        return EntitySwitch(link, ledger, self._clock)

    def _take_from_broker(self, item: Message | Connected) -> None:
        """From the broker's thread. A meter's message reaches the site later, as a poll."""
        self._meter_topics.take(item)
        if isinstance(item, Connected) or item.topic in self._site_topics:
            self.inbox.put(item)

    def _check_workers(self) -> None:
        for name, worker in self._workers.items():
            if not worker.alive():
                raise WorkerDiedError(f"the {name} thread has died")

    def _check_ledger_size(self) -> None:
        """A ledger only grows. Cut short, it could be written to for hours with no complaint."""
        size = file_size(self._ledger_path)
        if size < self._ledger_size:
            find_damage(self._ledger_path)
        self._ledger_size = size

    def _schedule_housekeeping(self) -> None:
        def report_damage(error: DamagedLedgerError) -> None:
            self.inbox.put(partial(_raise, error))

        housekeeping = Housekeeping(self.config.ledger_path, self._backups, self._clock, report_damage)
        self._scheduler.run_now(housekeeping.check)
        self._scheduler.every("backup", HOUSEKEEPING_SECONDS, housekeeping.back_up, FIRST_BACKUP_SECONDS)
        # Only the work loop writes to the ledger, so the job is handed to it.
        self._scheduler.every("prune", DAY, partial(self.inbox.put, Site.prune), FIRST_BACKUP_SECONDS)

    def _wind_down(self, site: Site) -> None:
        try:
            site.stop()
            if site.controller:
                site.controller.actuator.wait_for_restores(seconds=0.4, entity_seconds=5)
        except sqlite3.DatabaseError as error:
            log.error("the last state could not be saved: %s", error)

    def _latest(self) -> dict[str, object]:
        """For the page's threads."""
        return self.site.publisher.latest.copy() if self.site else {}

    def _start_workers(self, stack: ExitStack) -> None:
        for name, worker in list(self._workers.items()):
            try:
                worker.start()
            except ValueError as error:
                if name != "web":
                    raise
                log.error("metering goes on without the page: %s", error)
                del self._workers[name]
            else:
                stack.callback(worker.stop)

    def _deliver_listing(self, account: str, listing: Listing) -> dict[str, str]:
        return self._ask_site(lambda site: site.command_handler.listing(account, listing))

    def _stored_events(self, account: str) -> list[Event]:
        return self._ask_site(lambda site: site.command_handler.listed_events(account))

    def _ask_site(self, ask: Callable[[Site], _Answer]) -> _Answer:
        """From an OpenADR thread, which waits for the answer."""
        from agent.openadr.source import OutageError

        answer: Future[_Answer] = Future()

        def take(site: Site) -> None:
            try:
                answer.set_result(ask(site))
            except (ValueError, sqlite3.OperationalError) as error:
                answer.set_exception(OutageError(f"the listing could not be stored: {error}"))

        self.inbox.put(take)
        return answer.result(timeout=10)


def _raise(error: Exception, _site: Site) -> None:
    raise error
