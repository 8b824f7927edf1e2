"""The ledger's tables, as migrations. A released migration is never edited: add another."""

from sqlite_utils import Database
from sqlite_utils.migrations import Migrations

FORMAT = 1
"""Kept in `PRAGMA user_version`, so that an older program can refuse a newer ledger."""
APPLICATION_ID = int.from_bytes(b"mtra")

migrations = Migrations("meter-agent")


@migrations()
def format_1(db: Database) -> None:
    # Instants are Unix seconds. Prices are text, because sqlite-utils would store a Decimal as a float.
    # WITHOUT ROWID and numbered sources keep an interval to about 25 bytes, with no second index to write.
    for table in (
        """sources (
            id INTEGER PRIMARY KEY, kind TEXT NOT NULL, name TEXT NOT NULL, UNIQUE (kind, name)
        )""",
        """intervals (
            source INTEGER, start INTEGER, wh INTEGER NOT NULL, export_wh INTEGER NOT NULL, varh INTEGER,
            quality INTEGER NOT NULL, untimed_wh INTEGER NOT NULL, revision INTEGER NOT NULL,
            provisional INTEGER NOT NULL, imported INTEGER NOT NULL, PRIMARY KEY (source, start)
        ) WITHOUT ROWID""",
        """outbox (
            source INTEGER, start INTEGER, revision INTEGER NOT NULL, PRIMARY KEY (source, start)
        ) WITHOUT ROWID""",
        """events (
            account TEXT, id TEXT, kind TEXT NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL,
            cancelled_at INTEGER, PRIMARY KEY (account, id)
        ) WITHOUT ROWID""",
        """prices (
            account TEXT, start INTEGER, price TEXT NOT NULL, PRIMARY KEY (account, start)
        ) WITHOUT ROWID""",
        """bills (
            account TEXT, start INTEGER, end INTEGER NOT NULL, closed_at INTEGER NOT NULL,
            bill TEXT NOT NULL, PRIMARY KEY (account, start)
        )""",
        """actions (
            id INTEGER PRIMARY KEY, time REAL NOT NULL, load TEXT NOT NULL, action TEXT NOT NULL,
            reason TEXT NOT NULL, dry_run INTEGER NOT NULL
        )""",
        "state (kind TEXT, name TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, name))",
    ):
        db.execute(f"CREATE TABLE {table}")
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute("PRAGMA user_version = 1")
