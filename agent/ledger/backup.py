"""Backups of the ledger, and recovering from one when the ledger is damaged."""

import logging
import os
import re
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from agent.ledger.database import DamagedLedgerError, Ledger
from agent.ledger.integrity import file_size, find_damage, read_only
from agent.ledger.tables import RECOVERY

log = logging.getLogger(__name__)


def copy_ledger(path: Path, target: Path) -> None:
    """A checked copy, which appears whole or not at all. The daemon can go on writing meanwhile."""
    find_damage(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.partial")
    partial.unlink(missing_ok=True)
    try:
        with read_only(path) as source, closing(sqlite3.connect(partial)) as copy:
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
        self._rotate(today)

    def _rotate(self, today: Path) -> None:
        daily = self.newest_first()
        up_to_today = [file for file in daily if file <= today]
        for old in up_to_today[self._keep :]:
            old.unlink()
        # A later date came from a wrong clock, or else it is today's clock that is wrong. So such a copy
        # stays until there is a full set of others, and the oldest of those holds as much energy.
        postdated = [file for file in daily if file > today]
        if postdated and len(up_to_today) >= self._keep:
            oldest_wh = _metered_wh(up_to_today[self._keep - 1])
            for file in postdated:
                if _metered_wh(file) <= oldest_wh:
                    file.unlink()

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
        with read_only(backup) as connection:
            return float(connection.execute(query).fetchone()[0])
    except (DamagedLedgerError, sqlite3.Error):
        return -1


def open_or_recover(
    path: Path, backups: Backups, busy_seconds: float, damage: str | None
) -> tuple[Ledger, bool]:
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
