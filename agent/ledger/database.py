"""Opening the ledger, and its transactions."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Self

from sqlite_utils import Database

from agent.ledger.intervals import Intervals
from agent.ledger.marks import Marks
from agent.ledger.migrations import APPLICATION_ID, FORMAT, migrations
from agent.ledger.tables import Actions, Bills, Events, HourlyPrices, State

BUSY_SECONDS = 10


class LedgerError(ValueError):
    pass


class DamagedLedgerError(LedgerError):
    pass


def is_damage(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Ledger:
    def __init__(self, path: Path | None, create: bool = True, busy_seconds: float = BUSY_SECONDS) -> None:
        """With no path it is an empty ledger in memory."""
        path = path or Path(":memory:")
        if not create and not path.exists():
            raise LedgerError(f"there is no ledger at {path} yet: `run` or `import` starts one")
        if not create and not path.stat().st_size:
            # Laying out a new ledger in it would hide the loss from the daemon, which has the backups.
            raise DamagedLedgerError(f"the ledger {path} is empty: `run` puts the newest backup in its place")
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path = path
        try:
            # No implicit transactions: one left open would lock the ledger, and lose what went into it.
            connection = sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None)
            self.db = Database(connection, execute_plugins=False)
        except sqlite3.Error as error:
            raise LedgerError(f"cannot open the ledger {path}: {error}") from error
        try:
            self._prepare()
            if create:
                self._index_actions()
        except BaseException as error:
            self.db.close()
            if isinstance(error, sqlite3.Error) and is_damage(error):
                raise DamagedLedgerError(f"the ledger {path} is damaged: {error}") from error
            if isinstance(error, sqlite3.OperationalError):
                raise LedgerError(f"cannot open the ledger {path}: {error}") from error
            raise
        # Bytes that are not text get as far as tables.py, which reports a garbled value as damage.
        self.db.conn.text_factory = partial(str, errors="replace")
        self._busy_seconds = busy_seconds
        self._wait_at_most(busy_seconds)
        self.intervals = Intervals(self.db)
        self.events = Events(self.db)
        self.prices = HourlyPrices(self.db)
        self.bills = Bills(self.db)
        self.actions = Actions(self.db)
        self.state = State(self.db)
        self.marks = Marks(self.state)
        self._data_version = self._pragma("data_version")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.db.close()

    @contextmanager
    def transaction(self, patient: bool = False) -> Iterator[None]:
        """All or nothing. IMMEDIATE waits its turn, where `Database.atomic` fails against another writer.

        `patient` waits as long as a command would, for what cannot be tried again later.
        """
        if patient:
            self._wait_at_most(BUSY_SECONDS)
        try:
            self.db.execute("BEGIN IMMEDIATE")
        finally:
            if patient:
                self._wait_at_most(self._busy_seconds)
        try:
            yield
            self.db.commit()
        except BaseException:
            self.db.rollback()
            self.intervals.forget_sources()
            raise

    def changed_by_another(self) -> bool:
        """Whether another process has committed since this was last asked."""
        before, self._data_version = self._data_version, self._pragma("data_version")
        return before != self._data_version

    def _prepare(self) -> None:
        found = self._pragma("user_version")
        if self._pragma("application_id") != APPLICATION_ID and self.db.table_names():
            # Read again, as another process may have created the ledger between the two questions.
            found = self._pragma("user_version")
            if self._pragma("application_id") != APPLICATION_ID:
                raise LedgerError(f"{self.path} is some other program's database, not a ledger")
        if found > FORMAT:
            raise LedgerError(
                f"the ledger {self.path} has format {found}, and this version reads up to {FORMAT}: "
                "upgrade meter-agent"
            )
        if self.db.journal_mode != "wal":
            self.db.execute("PRAGMA journal_mode = WAL")
        # FULL, so that a shed load is on record before its command goes out, power cut or not.
        for pragma in ("synchronous = FULL", "cache_size = -128", "journal_size_limit = 4194304"):
            self.db.execute(f"PRAGMA {pragma}")
        if found < FORMAT:
            self.db.execute("BEGIN IMMEDIATE")
            migrations.apply(self.db)
            self.db.commit()

    def _index_actions(self) -> None:
        """The index only saves time, so it needs no new format, and a full disk is no reason to stop."""
        with suppress(sqlite3.OperationalError):
            self.db.execute("CREATE INDEX IF NOT EXISTS actions_by_time ON actions (time)")

    def _wait_at_most(self, seconds: float) -> None:
        self.db.execute(f"PRAGMA busy_timeout = {round(seconds * 1000)}")

    def _pragma(self, name: str) -> int:
        return int(self.db.execute(f"PRAGMA {name}").fetchone()[0])
