"""Opening the ledger for a command."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agent.accounts.billing import AccountBilling
from agent.accounts.settings import AccountSetup
from agent.config import Config
from agent.ledger.backup import Backups
from agent.ledger.daemon_requests import ask_for_live_state
from agent.ledger.database import DamagedLedgerError, Ledger
from agent.ledger.integrity import file_size
from agent.ledger.tables import LIVE, Json


def open_ledger(config: Config, create: bool = False) -> Ledger:
    """Where the site has none yet: a new one with `create`, and otherwise an empty one in memory."""
    path = config.ledger_path
    if file_size(path):
        return Ledger(path)
    # A new ledger would hide the loss from the daemon, and in time push out the good backups.
    if Backups(path, config.backup_folder, config.backup.keep).newest_first(taken_by_hand=True):
        raise DamagedLedgerError(
            f"the ledger {path} is empty or gone: `run` puts the newest backup in its place"
        )
    return Ledger(path if create else None)


@contextmanager
def current_billing(config: Config, account: AccountSetup) -> Iterator[AccountBilling]:
    """An account's billing, with what a running daemon has not saved yet. The ledger must exist."""
    with Ledger(config.ledger_path, create=False) as ledger:
        ask_for_live_state(ledger)
        books = AccountBilling(ledger, account)
        books.follow_closed_bills()
        yield books


def live_state(ledger: Ledger) -> Json:
    """The daemon's time and latest messages. It is empty if no daemon answers."""
    return ledger.state.get("site", LIVE) if ask_for_live_state(ledger) else {}


def refuse_own_files(path: Path, config: Config) -> None:
    ledger = config.ledger_path.resolve()
    if path.resolve() in (ledger, Path(f"{ledger}-wal"), Path(f"{ledger}-shm"), config.path.resolve()):
        raise ValueError(f"{path} is the ledger or the config itself: name another file")
