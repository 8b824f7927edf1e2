"""`release`, and the restoring of loads with no daemon, which `run` uses too."""

import argparse
import sqlite3
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC
from pathlib import Path

from agent.commands.common import explain, report, warn
from agent.commands.ledgers import open_ledger
from agent.commands.running_config import last_good_of
from agent.config import Config, load_config
from agent.config.reader import salvage_config
from agent.control.actuator import (
    RELEASED,
    AnyRestore,
    LoadActuator,
    Restore,
    entities_of,
    restores_on_record,
    to_json,
)
from agent.control.entities.record import EntityRestore
from agent.control.entities.switch import EntitySwitch
from agent.control.release import copy_pending_restores, salvage_entity_restores
from agent.ledger.database import DamagedLedgerError, Ledger, LedgerError
from agent.ledger.lock import LedgerInUseError, daemon_lock
from agent.mqtt import payloads
from agent.mqtt.client import MqttClient
from agent.mqtt.publisher import Publisher
from agent.service.last_good import RestoreRoute
from agent.text import read_secret
from drivers.model.clock import Clock

RELEASE_SECONDS = 5


def release(args: argparse.Namespace) -> int:
    routes = last_good_of(args.config).routes()
    today, fault = todays_config(args.config)
    outcome = release_loads(routes or ([RestoreRoute.of(today)] if today else []), today)
    restored, left = outcome.restored, outcome.still_shed
    # With no config on record, one that does not load may be hiding the real ledger.
    doubt = outcome.error or (None if routes else fault)
    if doubt and not (restored or left):
        raise doubt
    warn(explain(error) for error in (fault, outcome.error) if error)
    none_restored = "" if left else "No load is shed."
    text = f"Restored {', '.join(restored)}." if restored else none_restored
    report(args, {"restored": restored, "still_shed": left}, text)
    return 1 if left else 0


@dataclass
class ReleaseOutcome:
    restored: list[str] = field(default_factory=list)
    still_shed: list[str] = field(default_factory=list)
    error: Exception | None = None
    """Why a ledger could not be looked at."""


def todays_config(given: Path | None) -> tuple[Config | None, Exception | None]:
    """The config, or else what can be made of it and why it does not load."""
    try:
        return load_config(given), None
    except (ValueError, OSError) as error:
        return salvage_config(given), error


def release_loads(routes: list[RestoreRoute], today: Config | None) -> ReleaseOutcome:
    """Restore what is shed in the ledgers of `routes`, and in today's."""
    by_ledger: dict[Path, list[RestoreRoute]] = {}
    for route in routes:
        by_ledger.setdefault(route.config.ledger_path, []).append(route)
    with suppress(OSError):
        if today and today.ledger_path.is_file():
            by_ledger.setdefault(today.ledger_path, [RestoreRoute(today, {})])
    outcome = ReleaseOutcome()
    for path, its_routes in by_ledger.items():
        try:
            if path.parent.exists():
                with daemon_lock(path):
                    _release_ledger(its_routes, today, outcome)
        except LedgerInUseError:
            outcome.error = ValueError(
                "the daemon is running and would shed the loads again: stop it, or send a load an override"
            )
        except (ValueError, OSError) as error:
            outcome.error = error
    return outcome


def _release_ledger(routes: list[RestoreRoute], today: Config | None, outcome: ReleaseOutcome) -> None:
    config, every_restore = routes[0]
    try:
        with open_ledger(config) as ledger:
            _restore_loads(ledger, routes, today, outcome)
            return
    except (LedgerError, sqlite3.DatabaseError) as error:
        fault = error
    with Ledger(None) as ledger:
        is_damaged = isinstance(fault, DamagedLedgerError)
        unknown = is_damaged or not copy_pending_restores(ledger, config.ledger_path)
        if unknown and config.home_assistant:
            every_restore = every_restore | salvage_entity_restores(config.ledger_path)
            warn(["check thermostats, water heaters and chargers by hand: what they were may be lost"])
        if unknown and every_restore:
            warn([f"it is not known which loads are shed, so all are restored: {fault}"])
            for name, restore in every_restore.items():
                ledger.state.put("load", name, to_json(restore))
        _restore_loads(ledger, routes, today, outcome)


def _restore_loads(
    ledger: Ledger, routes: list[RestoreRoute], today: Config | None, outcome: ReleaseOutcome
) -> None:
    on_record = restores_on_record(ledger)
    if topics := {name: each for name, each in on_record.items() if isinstance(each, Restore)}:
        _restore_topics(ledger, routes, today, topics, outcome)
    if entities := {name: each for name, each in on_record.items() if isinstance(each, EntityRestore)}:
        configs = [route.config for route in routes] + ([today] if today else [])
        _restore_entities(ledger, configs, entities, outcome)


def _restore_entities(
    ledger: Ledger, configs: list[Config], shed: Mapping[str, AnyRestore], outcome: ReleaseOutcome
) -> None:
    """Try each way to Home Assistant that the configs know, until nothing is left."""
    problems = dict.fromkeys(shed, f"{configs[0].path} has no [home_assistant] table")
    for config in {each.home_assistant: each for each in configs if each.home_assistant}.values():
        if problems:
            problems = _call_restores(ledger, config, {name: shed[name] for name in problems})
    for name, problem in problems.items():
        print(f"meter-agent: {name} still shed: {problem}", file=sys.stderr)
    outcome.still_shed += problems
    outcome.restored += [name for name in shed if name not in problems]


def _call_restores(ledger: Ledger, config: Config, shed: dict[str, AnyRestore]) -> dict[str, str]:
    """Returns why each that is left was not restored."""
    from agent.control.entities.link import HomeAssistantLink

    try:
        login = config.home_assistant_login()
    except ValueError as error:
        return dict.fromkeys(shed, str(error))
    assert login
    link = HomeAssistantLink(login, entities_of(shed))
    entities = EntitySwitch(link, ledger, Clock())
    actuator = LoadActuator(ledger, None, entities)
    actuator.pending_restores = shed
    link.start()
    if link.tried.wait(RELEASE_SECONDS) and not link.problem:
        actuator.restore_pending(time.time(), RELEASED)
        actuator.wait_for_restores(RELEASE_SECONDS)
    left = {name: each for name, each in actuator.pending_restores.items() if isinstance(each, EntityRestore)}
    problems = {
        name: entities.why_not_restored(each.entity) or f"{each.entity} is off" for name, each in left.items()
    }
    link.stop()
    return problems


def _restore_topics(
    ledger: Ledger,
    routes: list[RestoreRoute],
    today: Config | None,
    shed: dict[str, Restore],
    outcome: ReleaseOutcome,
) -> None:
    """Send through each broker that may have shed them, and through today's only if those fail."""
    problems = [_send_restores(ledger, route.config, shed) for route in routes]
    if all(problems) and today and today.mqtt and all(route.config.mqtt != today.mqtt for route in routes):
        problems.append(_send_restores(ledger, today, shed))
    if all(problems):
        print(f"meter-agent: {', '.join(shed)} still shed: {problems[0]}", file=sys.stderr)
        outcome.still_shed += shed
    else:
        outcome.restored += shed


def _send_restores(ledger: Ledger, config: Config, shed: dict[str, Restore]) -> str | None:
    """Returns why the broker did not take them all."""
    if not (mqtt := config.mqtt):
        return f"{config.path} has no [mqtt] table"
    if mqtt.password_file:
        try:
            read_secret(config.base_dir / mqtt.password_file, "mqtt.password_file")
        except ValueError as error:
            warn([f"trying the broker with no password: {error}"])
            mqtt = mqtt.model_copy(update={"username": None, "password_file": None})
    connected = threading.Event()
    try:
        broker = MqttClient(mqtt, config.base_dir, lambda _: connected.set(), daemon_stopped=True)
    except ValueError as error:
        return str(error)
    actuator = LoadActuator(ledger, broker)
    actuator.pending_restores = dict(shed)
    broker.start()
    if connected.wait(RELEASE_SECONDS):
        # First, so that the broker has them by the time it acknowledges the commands.
        publisher = Publisher(config.site, broker)
        for name in {name.partition(".")[0] for name in shed}:
            publisher.retain(f"loads/{name}/state", payloads.load_state(time.time(), UTC, reason=RELEASED))
        actuator.restore_pending(time.time(), RELEASED)
        actuator.wait_for_restores(RELEASE_SECONDS)
    problem = broker.problem or "the broker did not acknowledge"
    broker.stop()
    return problem if actuator.pending_restores else None
