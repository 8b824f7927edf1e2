"""How a command reaches the running daemon: it leaves word in the ledger, which the daemon watches."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from agent.ledger.database import Ledger
from agent.ledger.lock import daemon_is_running
from agent.ledger.tables import ANSWERED, ASKED, CHANGES
from agent.waiting import wait_until

TIMEOUT_SECONDS = 4


@contextmanager
def changing(ledger: Ledger) -> Iterator[None]:
    """A transaction after which the daemon reads its accounts afresh."""
    with ledger.transaction():
        yield
        ledger.state.increment(CHANGES)


def ask_for_live_state(ledger: Ledger) -> bool:
    """Have the daemon save its open intervals and latest messages. Says whether it did."""
    if not daemon_is_running(ledger.path):
        return False
    try:
        with ledger.transaction():
            asked = ledger.state.increment(ASKED)
    except sqlite3.OperationalError:  # we may only read it, or the disk is full
        return False
    return wait_until(lambda: ledger.state.count(ANSWERED) >= asked, TIMEOUT_SECONDS)
