"""Checking a ledger file for damage, without changing it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from agent.ledger.database import DamagedLedgerError, is_damage


@contextmanager
def read_only(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection on which any sign of damage raises DamagedLedgerError."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
            connection.execute("PRAGMA cache_size = -64")
            yield connection
    except sqlite3.Error as error:
        if is_damage(error):
            raise DamagedLedgerError(f"the ledger {path} is damaged: {error}") from error
        raise


def file_size(path: Path) -> int:
    """Zero for a file that is not there."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def find_damage(path: Path) -> None:
    """Read every page, and raise DamagedLedgerError if one is wrong."""
    # To SQLite an empty file is a sound database, and a reason to delete the log beside it.
    if not file_size(path):
        raise DamagedLedgerError(f"the ledger {path} is empty or gone")
    with read_only(path) as connection:
        verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
    if verdict != "ok":
        raise DamagedLedgerError(f"the ledger {path} is damaged: {' '.join(verdict.split())}")
