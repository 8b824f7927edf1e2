"""The ledger's smaller tables: events, hourly prices, closed bills, load actions and saved state.

Events and bills go a row at a time through sqlite-utils' table API. Inside `Ledger.transaction` its
writes are savepoints, so they commit or roll back with the rest. Prices and state keep to SQL: prices come
by the thousand, and state is saved at every interval, where the API's look-ups of the schema would add up.
Actions do too, as they span two tables.
"""

import json
import sqlite3
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from sqlite_utils import Database
from sqlite_utils.db import Table

from agent.ledger.intervals import END_OF_TIME
from tariffs.model.events import Event

Json = dict[str, Any]

# Over two years of five loads that are each shed and restored twelve times a day.
MAX_ACTIONS = 100_000


class EventRecord(NamedTuple):
    event: Event
    """As it was announced."""
    cancelled_at: int | None = None

    @property
    def effective(self) -> Event | None:
        """The part that counts: all of it, or what had elapsed when it was cancelled."""
        if self.cancelled_at is None:
            return self.event
        if self.cancelled_at <= self.event.start:
            return None
        return self.event._replace(end=min(self.event.end, self.cancelled_at))


def _parse(text: str) -> Any:
    """SQLite checks how a page is built but not what it says, so this is where such damage shows."""
    try:
        return json.loads(text)
    except (ValueError, TypeError) as error:
        damage = sqlite3.DatabaseError(f"a stored value is garbled: {error}")
        damage.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
        raise damage from error


class _Table:
    def __init__(self, db: Database) -> None:
        self._db = db

    def _table(self, name: Literal["events", "bills"]) -> Table:
        table = self._db.table(name)
        # sqlite-utils would read a missing table as empty, and create it without its key at the first write.
        if not table.exists():
            raise sqlite3.OperationalError(f"no such table: {name}")
        return table


class Events(_Table):
    def records(self, account: str, since: int = 0, until: int = END_OF_TIME) -> list[EventRecord]:
        return self._select("account = ? AND end > ? AND start < ?", account, since, until)

    def effective(self, account: str, since: int = 0, until: int = END_OF_TIME) -> list[Event]:
        return [event for record in self.records(account, since, until) if (event := record.effective)]

    def find(self, account: str, event_id: str) -> EventRecord | None:
        return next(iter(self._select("account = ? AND id = ?", account, event_id)), None)

    def write(self, account: str, record: EventRecord) -> None:
        row = {"account": account, **record.event._asdict(), "cancelled_at": record.cancelled_at}
        self._table("events").insert(row, replace=True)

    def _select(self, condition: str, *values: str | int) -> list[EventRecord]:
        rows = self._table("events").rows_where(condition, values, order_by="start, id")
        return [
            EventRecord(Event(row["id"], row["kind"], row["start"], row["end"]), row["cancelled_at"])
            for row in rows
        ]


class HourlyPrices(_Table):
    def since(self, account: str, start: int, until: int = END_OF_TIME) -> dict[int, Decimal]:
        rows = self._db.execute(
            "SELECT start, price FROM prices WHERE account = ? AND start >= ? AND start < ?",
            (account, start, until),
        )
        return {hour: Decimal(price) for hour, price in rows}

    def write(self, account: str, prices: dict[int, Decimal]) -> dict[int, Decimal]:
        """Returns those that are new or changed."""
        known = self.since(account, min(prices, default=0))
        changed = {hour: price for hour, price in prices.items() if known.get(hour) != price}
        self._db.conn.executemany(
            "INSERT OR REPLACE INTO prices VALUES (?, ?, ?)",
            ((account, hour, str(price)) for hour, price in changed.items()),
        )
        return changed


class ClosedBill(NamedTuple):
    start: int
    end: int
    bill: Json


class Bills(_Table):
    def closed(self, account: str, latest: int = -1) -> list[ClosedBill]:
        """Oldest first: all of them, or the `latest` few."""
        rows = self._table("bills").rows_where("account = ?", [account], order_by="start DESC", limit=latest)
        newest_first = [ClosedBill(row["start"], row["end"], _parse(row["bill"])) for row in rows]
        return newest_first[::-1]

    def between(self, account: str, start: float, end: float) -> list[ClosedBill]:
        """Those that begin in that time, oldest first."""
        condition = "account = ? AND start >= ? AND start < ?"
        rows = self._table("bills").rows_where(condition, (account, start, end), order_by="start")
        return [ClosedBill(row["start"], row["end"], _parse(row["bill"])) for row in rows]

    def first_start(self, account: str) -> int | None:
        query = "SELECT min(start) FROM bills WHERE account = ?"
        start: int | None = self._db.execute(query, (account,)).fetchone()[0]
        return start

    def close(self, account: str, closed: ClosedBill, now: float) -> None:
        """Fails, rather than overwrite, if that bill is closed already."""
        self._table("bills").insert(
            {
                "account": account,
                "start": closed.start,
                "end": closed.end,
                "closed_at": int(now),
                "bill": json.dumps(closed.bill),
            }
        )

    def reopen(self, account: str, ending_after: int) -> None:
        self._table("bills").delete_where("account = ? AND end > ?", (account, ending_after))


class Action(NamedTuple):
    time: float
    load: str
    action: str
    reason: str
    dry_run: bool = False
    cause: str | None = None
    """What the load is shed for from then on: "event", "peak", "price" or "plan"."""
    kwh: float | None = None
    """For the action "withheld", what a low level kept from the load in that quarter hour."""


# Version 0.1 writes to `actions` by position, so a new column there would stop users from going back to it.
# The first action that needs this table makes it, so that a ledger of 0.1 can be opened without a write.
_CREATE_DETAILS = "CREATE TABLE IF NOT EXISTS action_details (id INTEGER PRIMARY KEY, cause TEXT, kwh REAL)"
_NO_DETAILS = "(SELECT NULL AS id, NULL AS cause, NULL AS kwh)"
# Version 0.1 recorded no cause, but ended or began each reason with fixed words.
_READ_ACTIONS = """
    SELECT time, load, action, reason, dry_run, coalesce(cause, CASE
        WHEN action NOT IN ('shed', 'hold') THEN NULL
        WHEN reason GLOB '* event' THEN 'event'
        WHEN reason GLOB 'price above *' THEN 'price'
        WHEN reason GLOB 'demand would pass *' THEN 'peak'
    END), kwh FROM actions LEFT JOIN {details} USING (id)
"""


class Actions(_Table):
    def write(self, action: Action) -> None:
        *row, cause, kwh = action
        # It must begin with a write: one that follows a read would not wait for another writer.
        with self._db.atomic():
            row_id = self._db.execute("INSERT INTO actions VALUES (NULL, ?, ?, ?, ?, ?)", row).lastrowid
            if cause or kwh:
                self._db.execute(_CREATE_DETAILS)
                self._db.execute("REPLACE INTO action_details VALUES (?, ?, ?)", (row_id, cause, kwh))

    def latest(self, limit: int = -1) -> list[Action]:
        """Oldest first."""
        return self._select("ORDER BY id DESC LIMIT ?", limit)[::-1]

    def between(self, start: float, end: float) -> list[Action]:
        """In the order in which they were taken."""
        return self._select("WHERE time >= ? AND time < ? ORDER BY id", start, end)

    def complete_since(self) -> float:
        """The time of the oldest action if any before it have been pruned, and otherwise 0."""
        oldest = self._db.execute("SELECT id, time FROM actions ORDER BY id LIMIT 1").fetchone()
        row_id, time = oldest or (1, 0)
        return float(time) if row_id > 1 else 0.0

    def prune(self, keep: int = MAX_ACTIONS) -> None:
        """Drop the oldest. It goes by number and not by age, so that a wrong clock cannot empty the table."""
        self._db.execute("DELETE FROM actions WHERE id <= (SELECT max(id) FROM actions) - ?", [keep])
        if self._has_details():
            self._db.execute("DELETE FROM action_details WHERE id NOT IN (SELECT id FROM actions)")

    def _has_details(self) -> bool:
        return "action_details" in self._db.table_names()

    def _select(self, clauses: str, *values: float) -> list[Action]:
        details = "action_details" if self._has_details() else _NO_DETAILS
        rows = self._db.execute(_READ_ACTIONS.format(details=details) + clauses, values)
        return [
            Action(time, load, action, reason, bool(dry_run), cause, kwh)
            for time, load, action, reason, dry_run, cause, kwh in rows
        ]


StateKind = Literal[
    "meter",
    "running_bill",
    "open_from",
    "retracted",
    "load",
    "restored",
    "override",
    "plan",
    "request",
    "test",
    "level",
    "discovery",
    "site",
    "marks",
    "proposal",
]


class State(_Table):
    """JSON values that are replaced rather than added to."""

    def get(self, kind: StateKind, name: str) -> Any:
        row = self._db.execute("SELECT value FROM state WHERE kind = ? AND name = ?", (kind, name)).fetchone()
        return _parse(row[0]) if row else None

    def all(self, kind: StateKind) -> dict[str, Any]:
        rows = self._db.execute("SELECT name, value FROM state WHERE kind = ?", (kind,))
        return {name: _parse(value) for name, value in rows}

    def put(self, kind: StateKind, name: str, value: object) -> None:
        # An update in place writes one page; a REPLACE would write the index's too.
        self._db.execute(
            "INSERT INTO state VALUES (?, ?, ?)"
            " ON CONFLICT (kind, name) DO UPDATE SET value = excluded.value",
            (kind, name, json.dumps(value, separators=(",", ":"))),
        )

    def remove(self, kind: StateKind, name: str) -> None:
        self._db.execute("DELETE FROM state WHERE kind = ? AND name = ?", (kind, name))

    def count(self, name: str) -> int:
        return self.get("site", name) or 0

    def increment(self, name: str) -> int:
        """Add one to a counter by which a command signals to the daemon, such as `CHANGES`."""
        count = self.count(name) + 1
        self.put("site", name, count)
        return count


# The names of the site's own state.
CHANGES = "changes"
"""Counts the times that a command changed intervals, events, prices or bills."""
ASKED, ANSWERED = "asked", "answered"
"""Count the times that a command wanted the live state, and that the daemon saved it."""
LIVE = "live"
"""The daemon's time and latest messages, when it was last asked."""
NOTIFIED = "notified"
"""What notifications have said, so that a restart repeats none."""
LOAD_RATINGS = "load_ratings"
"""Each set of loads that the daemon has run with, and since when."""
RECOVERY = "recovery"
"""When a backup last took over, and why."""
