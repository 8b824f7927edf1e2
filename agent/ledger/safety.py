"""Keeping the ledger safe: one daemon at a time, backups, and what to do when it is damaged."""

import fcntl
import logging
import os
import re
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from agent.ledger.records import RECOVERY
from agent.ledger.store import DamagedLedgerError, Ledger, LedgerError, is_damage
from agent.waiting import wait_until

log = logging.getLogger(__name__)


class LedgerInUseError(LedgerError):
    pass


@contextmanager
def sole_owner(path: Path, patience: float = 0.5) -> Iterator[None]:
    """Hold the daemon's lock. The kernel lets go of it however the process ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Read-only, so that the service's user can lock a file that root made.
    descriptor = os.open(_lock_path(path), os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        # `daemon_is_running` takes the lock for an instant, which must not pass for a second daemon.
        if not wait_until(lambda: _lock(descriptor, fcntl.LOCK_EX), patience):
            raise LedgerInUseError(f"another meter-agent is already running on the ledger {path}")
        yield
    finally:
        os.close(descriptor)


def daemon_is_running(path: Path) -> bool:
    try:
        with _lock_path(path).open("rb") as file:
            return not _lock(file.fileno(), fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def _lock_path(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(f"{real.name}.lock")


def _lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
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
    with _reading(path) as connection:
        verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
    if verdict != "ok":
        raise DamagedLedgerError(f"the ledger {path} is damaged: {' '.join(verdict.split())}")


def copy_ledger(path: Path, target: Path) -> None:
    """A checked copy, which appears whole or not at all. The daemon can go on writing meanwhile."""
    find_damage(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.partial")
    partial.unlink(missing_ok=True)
    try:
        with _reading(path) as source, closing(sqlite3.connect(partial)) as copy:
            copy.execute("PRAGMA cache_size = -64")
            source.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # one file, that opens on read-only media too
        partial.replace(target)
        _sync_folder(target.parent)
    finally:
        partial.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Backups:
    """The rotating daily copies."""

    def __init__(self, path: Path, folder: Path, keep: int) -> None:
        # Through a link, SQLite's log lies beside the real file.
        self._path, self._stem, self._folder, self._keep = path.resolve(), path.stem, folder, keep

    def newest_first(self, taken_by_hand: bool = False) -> list[Path]:
        """By their names. `taken_by_hand` adds those that the command `backup` put in the folder."""
        time_of_day = r"(T\d{6}Z)?" if taken_by_hand else ""
        name = re.compile(rf"{re.escape(self._stem)}-\d{{4}}-\d\d-\d\d{time_of_day}\.db")
        return sorted((file for file in self._folder.glob("*.db") if name.fullmatch(file.name)), reverse=True)

    def take(self, now: float) -> None:
        """Make today's copy, unless there is one."""
        today = self._folder / f"{self._stem}-{datetime.fromtimestamp(now, UTC):%Y-%m-%d}.db"
        if not self._keep or today.exists():
            return
        copy_ledger(self._path, today)
        for old in [file for file in self.newest_first() if file != today][self._keep - 1 :]:
            old.unlink()

    def recover(self, damage: str) -> str:
        """Set the damaged ledger aside and put the newest sound backup in its place. Says what was done."""
        aside = self._set_aside()
        outcome = "There is no sound backup, so a new ledger has been started."
        # A wrong clock may have named a backup, but the one that holds most energy is surely the newest.
        for backup in sorted(self.newest_first(taken_by_hand=True), key=_metered_wh, reverse=True):
            try:
                copy_ledger(backup, self._path)
            except DamagedLedgerError:
                continue
            outcome = (
                f"The backup {backup} has taken over: energy since then is recovered from the meters' "
                "counters as an estimate, but events and prices entered since then must be entered again."
            )
            break
        return f"LEDGER {f'SET ASIDE as {aside}' if aside else 'LOST'}, because {damage}. {outcome}"

    def _set_aside(self) -> Path | None:
        # The log goes first: left behind, it would be replayed into the backup.
        suffixes = [suffix for suffix in ("-wal", "-shm", "") if Path(f"{self._path}{suffix}").exists()]
        names = (Path(f"{self._path}.damaged-{number}") for number in count(1))
        aside = next(name for name in names if not any(Path(f"{name}{end}").exists() for end in suffixes))
        for suffix in suffixes:
            Path(f"{self._path}{suffix}").rename(f"{aside}{suffix}")
        return aside if "" in suffixes else None


def _metered_wh(backup: Path) -> float:
    query = "SELECT total(wh) FROM intervals WHERE NOT imported"
    try:
        with _reading(backup) as connection:
            return float(connection.execute(query).fetchone()[0])
    except (DamagedLedgerError, sqlite3.Error):
        return -1


def open_sound(path: Path, backups: Backups, busy_seconds: float, damage: str | None) -> tuple[Ledger, bool]:
    """The daemon's ledger, and whether it had to be recovered: from `damage`, or any that opening finds."""
    if not file_size(path) and backups.newest_first(taken_by_hand=True):
        damage = f"the ledger {path} is empty or gone"
    if damage is None:
        try:
            return Ledger(path, busy_seconds=busy_seconds), False
        except DamagedLedgerError as error:
            damage = str(error)
    notice = backups.recover(damage)
    log.critical("%s", notice)
    ledger = Ledger(path, busy_seconds=busy_seconds)
    ledger.state.put("site", RECOVERY, {"time": time.time(), "notice": notice})
    return ledger, True
