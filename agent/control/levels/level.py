"""One load's level: sending it, and keeping the way back to full on record.

The ledger is written when the load is first turned down, once a quarter hour, and when it is back at full.
"""

import logging
import math
import sqlite3
from concurrent.futures import Future
from contextlib import suppress

from agent.control.actuator import TURN_DOWN, TURN_UP, AnyRestore, LoadActuator, Restore, entities_of
from agent.control.entities.record import EntityRestore
from agent.control.entities.setting import action_for, shown
from agent.control.entities.switch import RETRY_SECONDS, EntitySwitch
from agent.control.load import Load
from agent.control.problems import CONFIRM_SECONDS
from agent.ledger.database import Ledger
from agent.ledger.tables import Action
from tariffs.model.time_units import HOUR, quarter_start

log = logging.getLogger(__name__)

# A charger that restarts forgets its level, so one on MQTT is told again this often.
REPEAT_SECONDS = 300


class Level:
    """Times are on the monotonic clock, but for `now`."""

    def __init__(
        self, load: Load, actuator: LoadActuator, ledger: Ledger, entities: EntitySwitch | None
    ) -> None:
        self.load, self._settings = load, load.settings
        self._actuator, self._ledger = actuator, ledger
        self._link = entities.link if entities else None
        self.least = self._settings.least_level
        self.full = load.level = self._settings.full_level
        self._owners_level: float = self.full
        """What an entity was set to before it was turned down."""
        self.sent_at = -math.inf
        self._restore: AnyRestore | None = None
        """What is on record, while it is turned down."""
        self._call: Future[str] | None = None
        self._error: str | None = None
        self._turned_up_at = -math.inf
        self._withheld_kwh = 0.0
        self._counted_to = (0.0, 0.0)
        """On the wall clock and the monotonic one."""

    def start(self, now: float, monotonic: float) -> None:
        if self._settings.level_entity and (saved := self._ledger.state.get("level", self.load.name)):
            self._take_owners_level(saved)
            for action in self._ledger.actions.latest(100):
                if (action.load, action.action) == (self.load.name, TURN_UP):
                    self._turned_up_at = min(monotonic, monotonic - now + action.time)

    @property
    def value(self) -> int:
        return self.load.level or self.full

    @property
    def is_down(self) -> bool:
        return self._restore is not None

    @property
    def problem(self) -> str | None:
        entity = self._settings.level_entity
        if not (entity and self._link) or self._link.problem:
            return None
        why = self._link.why_unavailable(entity) or self._error
        return f"{why}, so it cannot be turned down" if why else None

    @property
    def can_be_set(self) -> bool:
        if entity := self._settings.level_entity:
            owed = entity in entities_of(self._actuator.pending_restores)
            return bool(self._link and self._link.available(entity)) and not owed
        return self.load.dry_run or self._actuator.can_reach(self._full_by_topic())

    def follow_entity(self, monotonic: float) -> None:
        """An entity's full level is what its owner has set, once it has had time to stop showing ours."""
        entity = self._settings.level_entity
        if not (entity and self._link and (state := self._link.available(entity))):
            return
        self.least = max(self._settings.least_level, math.ceil(state.attributes.get("min") or 0))
        if not self.can_be_set:
            self._turned_up_at = monotonic
        value = shown(state, {"value": None})["value"]
        if self.is_down or value is None:
            return
        if value > self._owners_level or monotonic - self._turned_up_at >= CONFIRM_SECONDS:
            self._take_owners_level(value)

    def note_range(self) -> None:
        """Tell its plan, if it has one, what to count on."""
        settings = self._settings
        ends = (min(self.least, self.full), self.full) if self.can_be_set else (self.value, self.value)
        least, most = (settings.kw if end == settings.full_level else end * settings.step_kw for end in ends)
        self.load.kw_range = least, most

    def count_withheld(self, now: float, monotonic: float, is_last: bool = False) -> None:
        """Record, for `savings`, the energy that a low level keeps from the load in each quarter hour."""
        load, (since, since_monotonic) = self.load, self._counted_to
        self._counted_to = now, monotonic
        if self.is_down and load.mode != "shed" and load.is_on:
            self._withheld_kwh += max(0, load.kw_range[1] - load.kw) * (monotonic - since_monotonic) / HOUR
        if self._withheld_kwh and (is_last or quarter_start(now) != quarter_start(since)):
            kwh, self._withheld_kwh = self._withheld_kwh, 0.0
            reason = f"up to {kwh:.2f} kWh in this quarter hour"
            self._actuator.note(Action(since, load.name, "withheld", reason, load.dry_run, kwh=kwh))

    def set(self, value: int, reason: str, now: float, monotonic: float) -> None:
        """`reason` is recorded if this turns it down from full, or up to full."""
        load = self.load
        value = min(self.full, max(self.least, value))
        if value == self.full and self._restore:
            self.count_withheld(now, monotonic, is_last=True)
            self._actuator.restore(Action(now, load.name, TURN_UP, reason, load.dry_run), self._restore)
            self._restore, self._error, self._turned_up_at = None, None, monotonic
            log.info("%s is at its full level: %s", load.name, reason)
        elif value < self.full:
            if not self.can_be_set or not (self._restore or self._put_on_record(reason, now)):
                return
            self._send(value, monotonic)
        if value != load.level:
            load.level, load.level_set_at = value, monotonic

    def keep_up(self, monotonic: float) -> None:
        """Send the level again if it may have been lost."""
        if self._call and self._call.done():
            error, self._call = self._call.exception(), None
            self._error = f"Home Assistant could not set its level: {error}" if error else None
        wait = RETRY_SECONDS if self._error else REPEAT_SECONDS if self._settings.level_topic else math.inf
        if self.is_down and self.can_be_set and monotonic - self.sent_at > wait:
            self._send(self.value, monotonic)

    def _take_owners_level(self, value: float) -> None:
        self._owners_level = value
        self.full = self.load.level = min(math.floor(value), self._settings.full_level)

    def _full_by_topic(self) -> Restore:
        return Restore(self._settings.level_topic or "", self._settings.payload_at_full)

    def _put_on_record(self, reason: str, now: float) -> bool:
        name, entity = self.load.name, self._settings.level_entity
        restore = EntityRestore(entity, str(self._owners_level)) if entity else self._full_by_topic()
        action = Action(now, name, TURN_DOWN, reason, self.load.dry_run)
        if not self._actuator.put_on_record(action, None if action.dry_run else restore):
            return False
        if entity:
            with suppress(sqlite3.OperationalError):  # The restore is on record without it.
                self._ledger.state.put("level", name, self._owners_level)
        self._restore = restore
        log.info("turn down %s: %s", name, reason)
        return True

    def _send(self, value: int, monotonic: float) -> None:
        settings = self._settings
        self.sent_at = monotonic
        if self.load.dry_run:
            return
        if settings.level_topic:
            self._actuator.send(settings.level_topic, settings.payload_at(value))
        elif settings.level_entity and self._link:
            action, data = action_for(settings.level_entity, {"value": value})
            self._call = self._link.call_service(action, settings.level_entity, data)
