"""The ledger's smaller tables: events, hourly prices, closed bills, load actions and saved state."""

import json
import sqlite3
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from sqlite_utils import Database

from tariffs.model.events import Event

Json = dict[str, Any]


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


class Events(_Table):
    def records(self, account: str, since: int = 0) -> list[EventRecord]:
        return self._select("account = ? AND end > ? ORDER BY start, id", account, since)

    def effective(self, account: str, since: int = 0) -> list[Event]:
        return [event for record in self.records(account, since) if (event := record.effective)]

    def find(self, account: str, event_id: str) -> EventRecord | None:
        return next(iter(self._select("account = ? AND id = ?", account, event_id)), None)

    def write(self, account: str, record: EventRecord) -> None:
        self._db.execute(
            "INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?)",
            (account, *record.event, record.cancelled_at),
        )

    def _select(self, condition: str, *values: object) -> list[EventRecord]:
        rows = self._db.execute(
            f"SELECT id, kind, start, end, cancelled_at FROM events WHERE {condition}", values
        )
        return [EventRecord(Event(*row[:4]), row[4]) for row in rows]


class HourlyPrices(_Table):
    def since(self, account: str, start: int) -> dict[int, Decimal]:
        rows = self._db.execute(
            "SELECT start, price FROM prices WHERE account = ? AND start >= ?", (account, start)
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
        rows = self._db.execute(
            "SELECT start, end, bill FROM bills WHERE account = ? ORDER BY start DESC LIMIT ?",
            (account, latest),
        )
        return [ClosedBill(start, end, _parse(bill)) for start, end, bill in rows][::-1]

    def close(self, account: str, closed: ClosedBill, now: float) -> None:
        """Fails, rather than overwrite, if that bill is closed already."""
        self._db.execute(
            "INSERT INTO bills VALUES (?, ?, ?, ?, ?)",
            (account, closed.start, closed.end, int(now), json.dumps(closed.bill)),
        )

    def reopen(self, account: str, ending_after: int) -> None:
        self._db.execute("DELETE FROM bills WHERE account = ? AND end > ?", (account, ending_after))


class Action(NamedTuple):
    time: float
    load: str
    action: str
    reason: str
    dry_run: bool = False


class Actions(_Table):
    def write(self, action: Action) -> None:
        self._db.execute("INSERT INTO actions VALUES (NULL, ?, ?, ?, ?, ?)", action)

    def latest(self, limit: int = -1) -> list[Action]:
        """Oldest first."""
        rows = self._db.execute(
            "SELECT time, load, action, reason, dry_run FROM actions ORDER BY id DESC LIMIT ?", (limit,)
        )
        return [Action(time, load, action, reason, bool(dry)) for time, load, action, reason, dry in rows][
            ::-1
        ]


StateKind = Literal[
    "meter", "running_bill", "open_from", "retracted", "load", "override", "discovery", "site"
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
        """Commands leave word for the daemon in counters such as these."""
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
RECOVERY = "recovery"
"""When a backup last took over, and why."""
