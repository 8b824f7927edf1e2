"""`run` and `release`."""

import argparse
import logging
import sys
import threading
import time
from datetime import UTC

from agent.commands.common import clock_arguments, clock_from, report
from agent.config import Config, load_config
from agent.control.release import wait_for_restores
from agent.control.switchboard import Switchboard
from agent.ledger.safety import LedgerInUseError, sole_owner
from agent.ledger.store import Ledger
from agent.mqtt import payloads
from agent.mqtt.link import Link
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
    if config.mqtt and config.ledger_path.exists():
        try:
            with sole_owner(config.ledger_path), Ledger(config.ledger_path) as ledger:
                restored, left = _restore_loads(config, ledger)
        except LedgerInUseError:
            raise ValueError(
                "the daemon is running and would shed the loads again: stop it, or send a load an override"
            ) from None
    text = f"Restored {', '.join(restored)}." if restored else "" if left else "No load is shed."
    report(args, {"restored": restored, "still_shed": left}, text)
    return 1 if left else 0


def _restore_loads(config: Config, ledger: Ledger) -> tuple[list[str], list[str]]:
    assert config.mqtt
    if not (shed := list(ledger.state.all("load"))):
        return [], []
    connected = threading.Event()
    link = Link(config.mqtt, config.base_dir, lambda _: connected.set())
    switchboard = Switchboard(ledger, link)
    link.start()
    if connected.wait(RELEASE_SECONDS):
        publisher = Publisher(config.site, link)
        for name in shed:
            publisher.retain(f"loads/{name}/state", payloads.load_state(time.time(), UTC, reason="released"))
        switchboard.restore_owed(time.time(), "released")
        wait_for_restores(switchboard, RELEASE_SECONDS)
    if switchboard.owed:
        why = link.problem or "the broker did not acknowledge"
        print(f"meter-agent: {', '.join(switchboard.owed)} still shed: {why}", file=sys.stderr)
    link.stop()
    return [name for name in shed if name not in switchboard.owed], list(switchboard.owed)
