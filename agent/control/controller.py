"""The site's loads: applies the policy's decisions, takes overrides, and says what state each is in."""

import logging
import math
import sqlite3
from datetime import tzinfo

from agent.config import Config
from agent.control.load import Load
from agent.control.policy import Change, Situation, decide
from agent.control.switchboard import Restore, Switchboard
from agent.ledger.records import Action
from agent.ledger.store import Ledger
from agent.mqtt import payloads
from agent.mqtt.broker import Broker
from agent.mqtt.publisher import Publisher

log = logging.getLogger(__name__)

LONGEST_OVERRIDE_MINUTES = 7 * 24 * 60


class Controller:
    def __init__(
        self, config: Config, ledger: Ledger, broker: Broker, publisher: Publisher, zone: tzinfo
    ) -> None:
        self.switchboard = Switchboard(ledger, broker)
        self.loads = {
            name: Load(name, settings, settings.dry_run or config.control.dry_run)
            for name, settings in sorted(config.loads.items(), key=lambda item: item[1].priority)
        }
        self._of_account = {
            account: [load for load in self.loads.values() if load.name in config.loads_of(account)]
            for account in config.accounts
        }
        self._settings, self._ledger, self._publisher, self._zone = config.control, ledger, publisher, zone
        self._restored_at = self._repeated_at = -math.inf

    def start(self, now: float, monotonic: float) -> None:
        overrides = self._ledger.state.all("override")
        for name, load in self.loads.items():
            if name in self.switchboard.owed:
                load.since, load.must_run_until = monotonic, monotonic + 60 * load.settings.min_run_minutes
            if name in overrides and 0 < overrides[name] - now <= 60 * LONGEST_OVERRIDE_MINUTES:
                load.override_until = monotonic + overrides[name] - now
            self._announce(load, None, now, monotonic)
        self.switchboard.restore_owed(now, "the agent started")

    def step(self, account: str, situation: Situation, monotonic: float) -> None:
        loads = self._of_account[account]
        may_restore = monotonic - self._restored_at >= self._settings.stagger_seconds
        for change in decide(loads, situation, monotonic, may_restore):
            self._apply(change, situation.now, monotonic)
        for load in loads:
            self._announce(load, situation, situation.now, monotonic)

    def keep_up(self, monotonic: float) -> None:
        """Repeat the shed commands, so that a relay's own timer can act as a dead man's switch."""
        self.switchboard.collect()
        if monotonic - self._repeated_at >= self._settings.repeat_seconds:
            self._repeated_at = monotonic
            for load in self.loads.values():
                if load.mode == "shed" and not load.dry_run and load.since < monotonic:
                    self.switchboard.send(load.settings.topic, load.settings.shed_payload)

    def reconnected(self) -> None:
        self.switchboard.reconnected()
        self._repeated_at = -math.inf

    def override(self, name: str, message: object, now: float, monotonic: float) -> None:
        minutes = message.get("run_minutes") if isinstance(message, dict) else None
        if isinstance(minutes, bool) or not isinstance(minutes, int | float):
            raise ValueError('an override is {"run_minutes": N}')
        if not 0 <= minutes <= LONGEST_OVERRIDE_MINUTES:
            raise ValueError(f"run_minutes is from 0, which ends an override, to {LONGEST_OVERRIDE_MINUTES}")
        load = self.loads[name]
        load.override_until = monotonic + 60 * minutes
        self.switchboard.note(Action(now, name, "override", f"run for {minutes:g} minutes", load.dry_run))
        try:
            self._ledger.state.put("override", name, now + 60 * minutes)
        except sqlite3.OperationalError as error:
            log.error("the override of load %s will not outlast a restart: %s", name, error)

    def stop(self, now: float, monotonic: float) -> None:
        for load in self.loads.values():
            if load.mode != "running":
                self._apply(Change(load, "running", None, "the agent stopped"), now, monotonic)
                self._announce(load, None, now, monotonic)

    def _apply(self, change: Change, now: float, monotonic: float) -> None:
        load, mode = change.load, change.mode
        settings = load.settings
        verb = {"shed": "shed", "running": "restore", "preparing": "prepare"}[mode]
        action = Action(now, load.name, "hold" if mode == load.mode else verb, change.reason, load.dry_run)
        if mode == load.mode:
            self.switchboard.note(action)
        elif mode == "running":
            self.switchboard.restore(action, Restore.of(settings))
            if load.mode == "shed":
                load.since = self._restored_at = monotonic
                load.must_run_until = monotonic + max(change.rest_seconds, 60 * settings.min_run_minutes)
                # Its state topic will say "off" until the device has answered.
                load.switched_on = True
        else:
            payload = settings.shed_payload if mode == "shed" else settings.prepare_payload
            if not self.switchboard.switch(action, settings, payload or ""):
                return
            if mode == "shed":
                load.since = monotonic
        load.mode, load.cause, load.reason = mode, change.cause, change.reason
        log.info("%s %s: %s%s", action.action, load.name, change.reason, " (dry run)" if load.dry_run else "")

    def _announce(self, load: Load, situation: Situation | None, now: float, monotonic: float) -> None:
        reason, until = load.reason if load.mode != "running" else None, math.inf
        if monotonic < load.override_until:
            reason, until = "override", now + load.override_until - monotonic
        elif load.mode == "shed":
            until = now + load.shed_deadline - monotonic
            if situation and situation.event and load.cause == "event":
                until = min(until, situation.event.end)
        elif not load.is_on:
            reason = "switched off" if load.switched_on is False else "its state topic has said nothing yet"
        # The two clocks drift apart by fractions of a second, which is no reason to publish again.
        told = (load.mode, load.cause, reason, load.since, load.override_until, situation and situation.event)
        if told == load.told:
            return
        load.told = told
        ends, overridden = None if until == math.inf else until, monotonic < load.override_until
        message = payloads.load_state(now, self._zone, load.cause, reason, ends, overridden, load.dry_run)
        self._publisher.retain_if_changed(f"loads/{load.name}/state", message)
