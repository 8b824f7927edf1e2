"""Putting loads back when no daemon is running to do it."""

import time

from agent.config import Config
from agent.control.switchboard import Restore, Switchboard
from agent.ledger.store import Ledger


def wait_for_restores(switchboard: Switchboard, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    switchboard.collect()
    while switchboard.owed and time.monotonic() < deadline:
        time.sleep(0.005)
        switchboard.collect()


def owe_every_load(ledger: Ledger, config: Config) -> None:
    """With the record of what was shed lost, a load left off is the greater harm."""
    for name, load in config.loads.items():
        if not (load.dry_run or config.control.dry_run):
            ledger.state.put("load", name, Restore.of(load))
