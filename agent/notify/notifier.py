"""Turns news into few messages, and remembers in the ledger what has been said.

News is whatever differs from what was last said. So what is held back is not queued: it goes out later if it
is still true. The ledger is written before a message is sent, so a crash can lose one but never repeat it.
"""

import logging
import math
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC
from typing import Any

from agent.accounts.signals import AccountSignals
from agent.control.controller import LoadController
from agent.control.entities.switch import EntitySwitch
from agent.ledger.database import Ledger
from agent.ledger.tables import NOTIFIED
from agent.metering.clock_steps import EARLIEST_TIME
from agent.metering.meter_state import LiveMeter
from agent.notify.channels import NotifyChannel
from agent.notify.news import AccountNews
from agent.notify.notice import Notice, Notification, Told
from agent.notify.outages import OutageNews
from agent.notify.sender import NotificationSender
from agent.notify.settings import NotifySettings
from drivers.model.clock import Clock
from tariffs.model.time_units import DAY, HOUR

log = logging.getLogger(__name__)

LOOK_SECONDS = 1
# News of one kind is gathered until none has come for the first of these, and at most for the second.
QUIET_SECONDS, GATHER_SECONDS = 3, 60
MAX_AN_HOUR, MAX_A_DAY = 8, 30
# Each kind may send this many urgent messages in an hour, whatever else has been sent.
URGENT_AN_HOUR = 2
HELD_NOTICE_SECONDS = 6 * HOUR
# While the ledger cannot be written, only a run that has lasted this long sends: it is no crash loop.
STEADY_RUN_SECONDS = 600
WRITE_RETRY_SECONDS = 10
_HELD_TEXT = (
    "There have been many notifications, so others are being held back. "
    "Urgent ones still come, and the rest follow later if they still matter."
)

NewsSource = Callable[[Told, float, float], Iterator[Notice]]


class Notifier:
    """It runs on the work loop, and its sender on a thread of its own."""

    def __init__(self, site: str, settings: NotifySettings, channel: NotifyChannel, clock: Clock) -> None:
        self._site, self._kinds, self._clock = site, settings.kinds, clock
        self.sender = NotificationSender(channel, clock)
        self._look_at = -math.inf
        self._gathering: dict[str, tuple[int, float, float]] = {}
        """For each kind, how many notices wait, when the first came, and when that number last changed."""

    def watch(
        self,
        ledger: Ledger,
        latest: Mapping[str, Any],
        accounts: Sequence[AccountSignals],
        meters: Mapping[str, LiveMeter],
        controller: LoadController | None,
        entities: EntitySwitch | None,
    ) -> None:
        """Call it before the site's first step, which may close a bill. `latest` is the publisher's."""
        news = [AccountNews(signals, latest, len(accounts) == 1) for signals in accounts]
        zone = accounts[0].account.plan.timezone if accounts else UTC
        outages = OutageNews(meters, controller, entities, zone)
        sources: dict[str, list[NewsSource]] = {
            "peak": [each.peak for each in news],
            "load": [outages.loads],
            "meter": [outages.meters],
            "event": [each.events for each in news],
            "bill": [each.bill for each in news],
        }
        self._sources = {kind: each for kind, each in sources.items() if kind in self._kinds}
        self._ledger, self._started = ledger, self._clock.monotonic()
        saved = ledger.state.get("site", NOTIFIED) or {}
        self._told: Told = saved.get("told", {})
        self._sent: list[tuple[float, str, bool]] = saved.get("sent", [])
        """The time, kind and urgency of each message of the last day."""
        self._undelivered = [Notification(*each) for each in saved.get("undelivered", ())]

    def start(self) -> None:
        self.sender.start()

    def alive(self) -> bool:
        return self.sender.alive()

    def stop(self) -> None:
        if undelivered := self.sender.stop():
            self._save(self._told, self._sent, undelivered)

    def step(self) -> None:
        now, monotonic = self._clock.time(), self._clock.monotonic()
        if monotonic < self._look_at or now < EARLIEST_TIME:
            return
        self._look_at = monotonic + LOOK_SECONDS
        if self._undelivered:
            self._send([], self._told, self._sent)
        for kind, sources in self._sources.items():
            notices = [notice for source in sources for notice in source(self._told, now, monotonic)]
            if not self._is_gathered(kind, len(notices), monotonic):
                continue
            if self._is_allowed(kind, any(notice.urgent for notice in notices), now):
                self._tell(kind, notices, now)
            elif not self._count(now, HELD_NOTICE_SECONDS, "held"):
                self._tell("held", [Notice("Notifications held back", _HELD_TEXT, now + HOUR, {})], now)

    def _is_gathered(self, kind: str, count: int, monotonic: float) -> bool:
        if not count:
            self._gathering.pop(kind, None)
            return False
        before, first_at, changed_at = self._gathering.get(kind, (0, monotonic, monotonic))
        if count != before:
            changed_at = monotonic
        self._gathering[kind] = count, first_at, changed_at
        return kind == "peak" or monotonic >= min(changed_at + QUIET_SECONDS, first_at + GATHER_SECONDS)

    def _is_allowed(self, kind: str, urgent: bool, now: float) -> bool:
        if self._count(now, HOUR) < MAX_AN_HOUR and self._count(now, DAY) < MAX_A_DAY:
            return True
        return urgent and self._count(now, HOUR, kind, urgent) < URGENT_AN_HOUR

    def _count(self, now: float, seconds: float, kind: str | None = None, urgent: bool = False) -> int:
        """How many messages went within `seconds`, either way, since the clock can be set back."""
        recent = [
            (sent_kind, was_urgent) for at, sent_kind, was_urgent in self._sent if abs(now - at) < seconds
        ]
        return recent.count((kind, urgent)) if kind else len(recent)

    def _tell(self, kind: str, notices: list[Notice], now: float) -> None:
        message = Notification.of(self._site, notices)
        told = dict(self._told)
        for notice in notices:
            told |= notice.told
        sent = [each for each in self._sent if abs(now - each[0]) < DAY]
        self._gathering.pop(kind, None)
        self._send([message], told, [*sent, (now, kind, message.urgent)])

    def _send(self, messages: list[Notification], told: Told, sent: list[tuple[float, str, bool]]) -> None:
        """Record `told` and `sent`, then send. What the last run could not deliver goes first."""
        monotonic = self._clock.monotonic()
        if not self._save(told, sent, []) and monotonic - self._started < STEADY_RUN_SECONDS:
            self._look_at = monotonic + WRITE_RETRY_SECONDS
            return
        for message in self._undelivered + messages:
            self.sender.put(message)
        self._told, self._sent, self._undelivered = told, sent, []

    def _save(self, told: Told, sent: list[tuple[float, str, bool]], undelivered: list[Notification]) -> bool:
        try:
            self._ledger.state.put("site", NOTIFIED, {"told": told, "sent": sent, "undelivered": undelivered})
        except sqlite3.OperationalError as error:
            log.error("what has been notified cannot be written to the ledger: %s", error)
            return False
        return True
