"""Opening the ledger for a command."""

from pathlib import Path

from agent.config import Config
from agent.ledger.backup import Backups
from agent.ledger.database import DamagedLedgerError, Ledger
from agent.ledger.integrity import file_size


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


def refuse_own_files(path: Path, config: Config) -> None:
    ledger = config.ledger_path.resolve()
    if path.resolve() in (ledger, Path(f"{ledger}-wal"), Path(f"{ledger}-shm"), config.path.resolve()):
        raise ValueError(f"{path} is the ledger or the config itself: name another file")
