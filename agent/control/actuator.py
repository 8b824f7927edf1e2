"""Commands to loads, and the ledger's record of which loads have yet to be restored.

A load is on record before its shed command is sent, and stays there until the broker or Home Assistant has
taken its restore. So whatever stops the daemon, the next start or `release` knows what to put back.

There are two ways to a load. A `Restore` is that of a topic, and an `EntityRestore` that of an entity.
"""

import logging
import sqlite3
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from agent.control.entities.record import EntityRestore
from agent.control.entities.switch import EntitySwitch
from agent.control.load import Load
from agent.control.settings import LoadSettings
from agent.ledger.database import Ledger
from agent.ledger.tables import Action
from agent.mqtt.protocol import Broker, Receipt
from agent.waiting import wait_until

log = logging.getLogger(__name__)

# A load that is turned down has a second restore on record, under its name and this ending.
LEVEL_ENDING = ".level"
TURN_DOWN, TURN_UP = "turn_down", "turn_up"
# The reasons of the restores that a restart makes. Ledgers hold these words, so they must not change.
STOPPED, RELEASED, STARTED = "the agent stopped", "released", "the agent started"


class Restore(NamedTuple):
    """Kept whole, as the load may be gone from the config by the time it is needed."""

    topic: str
    payload: str

    @classmethod
    def of(cls, settings: LoadSettings) -> "Restore":
        assert settings.topic
        return cls(settings.topic, settings.restore_payload)


AnyRestore = Restore | EntityRestore


def to_json(restore: AnyRestore) -> object:
    return restore if isinstance(restore, Restore) else asdict(restore)


def from_json(saved: Any) -> AnyRestore:
    return EntityRestore(**saved) if isinstance(saved, dict) else Restore(*saved)


def restores_on_record(ledger: Ledger) -> dict[str, AnyRestore]:
    return {name: from_json(saved) for name, saved in ledger.state.all("load").items()}


def _record_name(action: Action) -> str:
    return action.load + LEVEL_ENDING if action.action in (TURN_DOWN, TURN_UP) else action.load


def entities_of(restores: Mapping[str, AnyRestore]) -> set[str]:
    return {restore.entity for restore in restores.values() if isinstance(restore, EntityRestore)}


class LoadActuator:
    def __init__(self, ledger: Ledger, broker: Broker | None, entities: EntitySwitch | None = None) -> None:
        self._ledger, self._broker, self._entities = ledger, broker, entities
        self.pending_restores = restores_on_record(ledger)
        """Restores that the broker or Home Assistant has yet to take."""
        self._receipts: dict[str, Receipt] = {}

    def can_reach(self, load: LoadSettings | AnyRestore) -> bool:
        if getattr(load, "entity", None):
            return bool(self._entities and not self._entities.link.problem)
        return bool(self._broker and self._broker.connected)

    def switch(self, action: Action, settings: LoadSettings, payload: str) -> bool:
        """Take a load out of its normal state, unless we could not be sure of putting it back."""
        restore = None if action.dry_run else self._plan(action, settings)
        if not (restore or action.dry_run) or not self.put_on_record(action, restore):
            return False
        if isinstance(restore, Restore):
            self.send(restore.topic, payload)
        elif restore and self._entities:
            self._entities.send(restore)
        return True

    def put_on_record(self, action: Action, restore: AnyRestore | None) -> bool:
        """Says whether the command may be sent. A dry run has no restore."""
        name = _record_name(action)
        try:
            with self._ledger.transaction():
                self._ledger.actions.write(action)
                if restore:
                    self._set_aside(name)
                    self._ledger.state.put("load", name, to_json(restore))
        except sqlite3.OperationalError as error:
            log.error("load %s is left running, as the ledger cannot be written: %s", action.load, error)
            return False
        if restore:
            # The config has changed since an earlier run shed it, so that is another device.
            pending = self.pending_restores.pop(name, None)
            if isinstance(pending, Restore) and pending.topic != getattr(restore, "topic", None):
                self.send(*pending)
            self._receipts.pop(name, None)
        return True

    def send(self, topic: str, payload: str) -> Receipt | None:
        return self._broker.publish(topic, payload, retain=False, qos=1) if self._broker else None

    def put_back(self, action: Action, settings: LoadSettings, by_command: bool) -> None:
        """End a shed or a preparation. `by_command` is False where someone else has switched the load."""
        if not settings.entity:
            if by_command:
                self.restore(action, Restore.of(settings))
            else:
                self.leave(action)
        elif self._entities and (record := self._entities.let_go(settings.entity)):
            # Even after a person's change a part may be ours, so the entity's state decides what is sent.
            self.restore(action, record)
        else:
            self.note(action)

    def restore(self, action: Action, restore: AnyRestore) -> None:
        if not action.dry_run:
            self.pending_restores[_record_name(action)] = restore
            self._send_pending(_record_name(action))
        self.note(action)

    def leave(self, action: Action) -> None:
        """Someone else has switched it, so it needs no restore."""
        self.note(action)
        if not action.dry_run:
            self._save(action.load, None)

    def restore_pending(self, now: float, reason: str) -> None:
        """Put back whatever an earlier run left shed."""
        for name, restore in list(self.pending_restores.items()):
            load = name.removesuffix(LEVEL_ENDING)
            self.restore(Action(now, load, "restore" if load == name else TURN_UP, reason), restore)

    def note(self, action: Action) -> None:
        try:
            self._ledger.actions.write(action)
        except sqlite3.OperationalError as error:
            log.error("an action on load %s cannot be written to the ledger: %s", action.load, error)

    def follow(self, load: Load) -> None:
        """Bring a load that is an entity up to date with its state."""
        if self._entities and (changed := self._entities.follow(load, self._is_owed(load.settings))):
            self._save(load.name, changed)

    def reconnected(self) -> None:
        self.collect()
        for name in self.pending_restores:
            self._send_pending(name)

    def collect(self) -> None:
        for name in [name for name in self.pending_restores if self._is_taken(name)]:
            del self.pending_restores[name]
            self._receipts.pop(name, None)
            self._save(name, None)

    def wait_for_restores(self, seconds: float, entity_seconds: float | None = None) -> None:
        """Wait for those that are on their way. Home Assistant may be given longer than the broker."""

        def broker_is_done() -> bool:
            self.collect()
            topics = (each for each in self.pending_restores.values() if isinstance(each, Restore))
            return not any(map(self.can_reach, topics))

        def entities_are_done() -> bool:
            self.collect()
            return not (self._entities and self._entities.had_calls())

        wait_until(broker_is_done, seconds)
        wait_until(entities_are_done, entity_seconds or seconds)

    def _plan(self, action: Action, settings: LoadSettings) -> AnyRestore | None:
        if not self.can_reach(settings) or self._is_owed(settings):
            return None
        if settings.entity and self._entities:
            return self._entities.plan(settings, preparing=action.action == "prepare")
        return Restore.of(settings)

    def _set_aside(self, name: str) -> None:
        """Keep under another name a restore that cannot be sent now, of a device that once had this one."""
        earlier = self.pending_restores.get(name)
        if isinstance(earlier, EntityRestore) or (earlier and not self.can_reach(earlier)):
            spare_name = f"{name}.{getattr(earlier, 'entity', 'topic')}"
            self._ledger.state.put("load", spare_name, to_json(earlier))
            self.pending_restores[spare_name] = earlier

    def _is_owed(self, settings: LoadSettings) -> bool:
        """Whether its entity has yet to be restored, under whatever name."""
        return settings.entity in entities_of(self.pending_restores)

    def _is_taken(self, name: str) -> bool:
        if isinstance(restore := self.pending_restores[name], EntityRestore):
            return bool(self._entities and self._entities.advance_restore(restore))
        return name in self._receipts and self._receipts[name]()

    def _save(self, name: str, restore: AnyRestore | None) -> None:
        try:
            if restore:
                self._ledger.state.put("load", name, to_json(restore))
            else:
                self._ledger.state.remove("load", name)
        except sqlite3.OperationalError as error:  # the cost is one needless restore at the next start
            log.error("the restore of load %s cannot be written to the ledger: %s", name, error)

    def _send_pending(self, name: str) -> None:
        """An entity's restore is sent by `collect`, once its state allows."""
        self._receipts.pop(name, None)
        restore = self.pending_restores[name]
        if isinstance(restore, Restore) and (receipt := self.send(*restore)):
            self._receipts[name] = receipt
