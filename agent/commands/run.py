"""`run` and `release`."""

import argparse
import logging
import sqlite3
import sys
import threading
import time
from datetime import UTC

from agent.commands.common import clock_arguments, clock_from, report, warn
from agent.commands.ledgers import open_ledger
from agent.config import Config, load_config
from agent.control.actuator import LoadActuator
from agent.control.release import copy_pending_restores, mark_all_for_restore
from agent.ledger.database import DamagedLedgerError, Ledger, LedgerError
from agent.ledger.lock import LedgerInUseError, daemon_lock
from agent.mqtt import payloads
from agent.mqtt.client import MqttClient
from agent.mqtt.publisher import Publisher
from agent.service.daemon import WorkerDiedError
from agent.service.logs import start_logging
from agent.service.supervisor import Supervisor

RELEASE_SECONDS = 5


def run_arguments(parser: argparse.ArgumentParser) -> None:
    clock_arguments(parser)


def run(args: argparse.Namespace) -> int:
    start_logging()
    try:
        Supervisor(load_config(args.config), clock_from(args)).run()
    except WorkerDiedError as error:
        logging.getLogger(__name__).critical("%s; stopping, so as to be started afresh", error)
        return 1
    return 0


def release(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    restored: list[str] = []
    left: list[str] = []
    if config.ledger_path.parent.exists():
        try:
            with daemon_lock(config.ledger_path):
                restored, left = _release(config)
        except LedgerInUseError:
            raise ValueError(
                "the daemon is running and would shed the loads again: stop it, or send a load an override"
            ) from None
    text = f"Restored {', '.join(restored)}." if restored else "" if left else "No load is shed."
    report(args, {"restored": restored, "still_shed": left}, text)
    return 1 if left else 0


def _release(config: Config) -> tuple[list[str], list[str]]:
    try:
        with open_ledger(config) as ledger:
            return _restore_loads(config, ledger)
    except (LedgerError, sqlite3.DatabaseError) as error:
        fault = error
    with Ledger(None) as ledger:
        if isinstance(fault, DamagedLedgerError) or not copy_pending_restores(ledger, config.ledger_path):
            warn([f"it is not known which loads are shed, so all are restored: {fault}"])
            mark_all_for_restore(ledger, config.control, config.loads)
        return _restore_loads(config, ledger)


def _restore_loads(config: Config, ledger: Ledger) -> tuple[list[str], list[str]]:
    """Returns the loads that were restored, and those that are still shed."""
    if not (shed := list(ledger.state.all("load"))):
        return [], []
    if not config.mqtt:
        raise ValueError(f"{', '.join(shed)} cannot be restored, as {config.path} has no [mqtt] table")
    connected = threading.Event()
    broker = MqttClient(config.mqtt, config.base_dir, lambda _: connected.set())
    actuator = LoadActuator(ledger, broker)
    broker.start()
    if connected.wait(RELEASE_SECONDS):
        # First, so that the broker has them by the time it acknowledges the commands.
        publisher = Publisher(config.site, broker)
        for name in config.loads.keys() & shed:
            publisher.retain(f"loads/{name}/state", payloads.load_state(time.time(), UTC, reason="released"))
        actuator.restore_pending(time.time(), "released")
        actuator.wait_for_restores(RELEASE_SECONDS)
    if actuator.pending_restores:
        why = broker.problem or "the broker did not acknowledge"
        print(f"meter-agent: {', '.join(actuator.pending_restores)} still shed: {why}", file=sys.stderr)
    broker.stop()
    return [name for name in shed if name not in actuator.pending_restores], list(actuator.pending_restores)
