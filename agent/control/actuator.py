"""Commands to loads, and the ledger's record of which loads have yet to be restored.

A load is on record before its shed command is sent, and stays there until the broker has acknowledged
its restore. So whatever stops the daemon, the next start or `release` knows what to put back.
"""

import logging
import sqlite3
from typing import NamedTuple

from agent.control.settings import LoadSettings
from agent.ledger.database import Ledger
from agent.ledger.tables import Action
from agent.mqtt.protocol import Broker, Receipt
from agent.waiting import wait_until

log = logging.getLogger(__name__)


class Restore(NamedTuple):
    """Kept whole, as the load may be gone from the config by the time it is needed."""

    topic: str
    payload: str

    @classmethod
    def of(cls, settings: LoadSettings) -> "Restore":
        return cls(settings.topic, settings.restore_payload)


class LoadActuator:
    def __init__(self, ledger: Ledger, broker: Broker) -> None:
        self._ledger, self._broker = ledger, broker
        self.pending_restores = {name: Restore(*saved) for name, saved in ledger.state.all("load").items()}
        """Restores that the broker has yet to acknowledge."""
        self._receipts: dict[str, Receipt] = {}

    def switch(self, action: Action, settings: LoadSettings, payload: str) -> bool:
        """Take a load out of its normal state, unless we could not be sure of putting it back."""
        if not action.dry_run and not self._broker.connected:
            return False
        try:
            with self._ledger.transaction():
                self._ledger.actions.write(action)
                if not action.dry_run:
                    self._ledger.state.put("load", action.load, Restore.of(settings))
        except sqlite3.OperationalError as error:
            log.error("load %s is left running, as the ledger cannot be written: %s", action.load, error)
            return False
        if not action.dry_run:
            # The config has changed since an earlier run shed it, so that is another device.
            pending = self.pending_restores.pop(action.load, None)
            if pending and pending.topic != settings.topic:
                self.send(*pending)
            self._receipts.pop(action.load, None)
            self.send(settings.topic, payload)
        return True

    def send(self, topic: str, payload: str) -> Receipt | None:
        return self._broker.publish(topic, payload, retain=False, qos=1)

    def restore(self, action: Action, restore: Restore) -> None:
        if not action.dry_run:
            self.pending_restores[action.load] = restore
            self._send_pending(action.load)
        self.note(action)

    def leave(self, action: Action) -> None:
        """Someone else has switched it, so it needs no restore."""
        self.note(action)
        if not action.dry_run:
            self._clear_pending(action.load)

    def restore_pending(self, now: float, reason: str) -> None:
        """Put back whatever an earlier run left shed."""
        for name, restore in list(self.pending_restores.items()):
            self.restore(Action(now, name, "restore", reason), restore)

    def note(self, action: Action) -> None:
        try:
            self._ledger.actions.write(action)
        except sqlite3.OperationalError as error:
            log.error("an action on load %s cannot be written to the ledger: %s", action.load, error)

    def reconnected(self) -> None:
        self.collect()
        for name in self.pending_restores:
            self._send_pending(name)

    def collect(self) -> None:
        for name in [name for name, acknowledged in self._receipts.items() if acknowledged()]:
            del self.pending_restores[name], self._receipts[name]
            self._clear_pending(name)

    def wait_for_restores(self, seconds: float) -> None:
        def all_acknowledged() -> bool:
            self.collect()
            return not self.pending_restores

        wait_until(all_acknowledged, seconds)

    def _clear_pending(self, name: str) -> None:
        try:
            self._ledger.state.remove("load", name)
        except sqlite3.OperationalError as error:  # the cost is one needless restore at the next start
            log.error("the restore of load %s cannot be written to the ledger: %s", name, error)

    def _send_pending(self, name: str) -> None:
        self._receipts.pop(name, None)
        if receipt := self.send(*self.pending_restores[name]):
            self._receipts[name] = receipt
