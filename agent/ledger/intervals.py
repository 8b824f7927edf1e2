"""The intervals of each meter and each account, and which of them the broker has yet to take."""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import compress, takewhile
from typing import Any, Literal, NamedTuple

from sqlite_utils import Database

from tariffs.model.intervals import Interval, Quality, Usage
from tariffs.model.time_units import QUARTER_HOUR

END_OF_TIME = 2**62
_INTERVAL = "start, wh, export_wh, varh, quality, untimed_wh"
_ENTRY = f"{_INTERVAL}, intervals.revision, provisional, imported"
_ROW = "(?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
_QUALITIES = tuple(Quality)


class Source(NamedTuple):
    kind: Literal["meter", "account"]
    name: str


class Entry(NamedTuple):
    """An interval as the ledger holds it."""

    interval: Interval
    revision: int = 1
    provisional: bool = False
    """One of the account's meters has yet to report it."""
    imported: bool = False


class Intervals:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._ids: dict[Source, int] = {}

    def between(self, source: Source, start: int = 0, end: int = END_OF_TIME) -> Iterator[Interval]:
        return map(_interval, self._select(_INTERVAL, source, start, end))

    def usage(self, source: Source, start: int, end: int) -> Usage:
        """The intervals as columns. Every start of the daemon reads a year, so this takes a short cut.

        SQLite joins each column into one text. That is quicker than a tuple for each row, and does
        not set off the garbage collector, which stops every thread.
        """
        count, first, last, reactive, *columns = self._db.execute(
            "SELECT count(*), min(start), max(start), count(varh), group_concat(wh), group_concat(export_wh),"
            " group_concat(ifnull(varh, 0)), group_concat(quality), group_concat(untimed_wh)"
            " FROM (SELECT * FROM intervals WHERE source = ? AND start >= ? AND start < ? ORDER BY start)",
            (self._id(source), start, end),
        ).fetchone()
        if count and last - first == (count - 1) * QUARTER_HOUR:
            # A damaged value is left to the long way, which treats it as any other reader does.
            with suppress(ValueError, TypeError):
                wh, export_wh, varh, quality, untimed_wh = (json.loads(f"[{text}]") for text in columns)
                if len(wh) == len(export_wh) == len(varh) == len(quality) == len(untimed_wh) == count:
                    exports = export_wh if any(export_wh) else None
                    untimed = dict(compress(enumerate(untimed_wh), untimed_wh))
                    return Usage(first, wh, bytearray(quality), exports, varh if reactive else None, untimed)
        return Usage.of(self.between(source, start, end))

    def entries(self, source: Source, start: int = 0, end: int = END_OF_TIME) -> Iterator[Entry]:
        return map(_entry, self._select(_ENTRY, source, start, end))

    def span(self, source: Source) -> tuple[int, int] | None:
        """The start of the first interval and the end of the last."""
        # Two sub-queries, because SQLite seeks for one extreme but scans for both.
        first, last = self._db.execute(
            "SELECT (SELECT min(start) FROM intervals WHERE source = :id),"
            " (SELECT max(start) FROM intervals WHERE source = :id)",
            {"id": self._id(source)},
        ).fetchone()
        return None if first is None else (first, last + QUARTER_HOUR)

    def metered_span(self, source: Source) -> tuple[int, int] | None:
        """As `span`, leaving out what was imported."""
        query = "SELECT min(start), max(start) FROM intervals WHERE source = ? AND NOT imported"
        first, last = self._db.execute(query, (self._id(source),)).fetchone()
        return None if first is None else (first, last + QUARTER_HOUR)

    def write(self, source: Source, entries: Iterable[Entry]) -> None:
        source_id = self._id(source, create=True)
        self._db.conn.executemany(
            f"INSERT OR REPLACE INTO intervals VALUES {_ROW}", map(partial(_row, source_id), entries)
        )

    def stage(self, entries: Iterable[Entry]) -> None:
        """Set entries aside in a table of this connection's own, which keeps no other writer waiting."""
        self._db.execute("DROP TABLE IF EXISTS temp.staged")
        self._db.execute("CREATE TEMP TABLE staged AS SELECT * FROM intervals LIMIT 0")
        with self._db.atomic():  # Without it, each row would be a transaction of its own.
            self._db.conn.executemany(f"INSERT INTO staged VALUES {_ROW}", map(partial(_row, None), entries))

    def write_staged(self, source: Source) -> None:
        """Write what `stage` set aside, ten times as fast as `write`. One revised since is left alone."""
        columns = _ENTRY.replace("intervals.", "")
        staged = ", ".join(f"excluded.{column}" for column in columns.split(", "))
        self._db.execute(
            f"INSERT INTO intervals SELECT ?, {columns} FROM staged WHERE true ON CONFLICT (source, start)"
            f" DO UPDATE SET ({columns}) = ({staged}) WHERE excluded.revision > revision",
            (self._id(source, create=True),),
        )

    def provisional_starts(self, source: Source, start: int, end: int) -> list[int]:
        query = "SELECT start FROM intervals WHERE source = ? AND start >= ? AND start < ? AND provisional"
        return [row[0] for row in self._db.execute(f"{query} ORDER BY start", (self._id(source), start, end))]

    def provisional_before(self, source: Source, start: int) -> list[Entry]:
        """The unbroken run of provisional intervals that leads up to `start`."""
        query = f"SELECT {_ENTRY} FROM intervals WHERE source = ? AND start < ? ORDER BY start DESC"
        with closing(self._db.execute(query, (self._id(source), start))) as rows:
            return list(takewhile(lambda entry: entry.provisional, map(_entry, rows)))[::-1]

    def retract(self, source: Source, start: int, end: int = END_OF_TIME) -> tuple[int, int] | None:
        """Remove what meters gave in that time. Returns where it ended, and its highest revision."""
        span, values = "source = ? AND start >= ? AND start < ?", (self._id(source), start, end)
        metered = f"FROM intervals WHERE {span} AND NOT imported"
        last, revision = self._db.execute(f"SELECT max(start), max(revision) {metered}", values).fetchone()
        self._db.execute(f"DELETE FROM outbox WHERE {span} AND start IN (SELECT start {metered})", values * 2)
        self._db.execute(f"DELETE {metered}", values)
        return None if last is None else (last + QUARTER_HOUR, revision)

    def queue(self, source: Source, entries: Iterable[Entry]) -> None:
        source_id = self._id(source)
        self._db.conn.executemany(
            "INSERT OR REPLACE INTO outbox VALUES (?, ?, ?)",
            ((source_id, entry.interval.start, entry.revision) for entry in entries),
        )

    def queued(self, source: Source, limit: int) -> list[Entry]:
        rows = self._db.execute(
            f"SELECT {_ENTRY} FROM outbox CROSS JOIN intervals USING (source, start)"
            " WHERE source = ? ORDER BY outbox.start LIMIT ?",
            (self._id(source), limit),
        )
        return [_entry(row) for row in rows]

    def dequeue(self, source: Source, delivered: Iterable[tuple[int, int]]) -> None:
        """Strike off each (start, revision). A newer revision that was queued meanwhile stays."""
        source_id = self._id(source)
        self._db.conn.executemany(
            "DELETE FROM outbox WHERE source = ? AND start = ? AND revision <= ?",
            ((source_id, start, revision) for start, revision in delivered),
        )

    def forget_sources(self) -> None:
        """After a rollback, which may have undone the numbering of a new source."""
        self._ids.clear()

    def _select(self, columns: str, source: Source, start: int, end: int) -> Iterator[Any]:
        return self._db.execute(
            f"SELECT {columns} FROM intervals WHERE source = ? AND start >= ? AND start < ? ORDER BY start",
            (self._id(source), start, end),
        )

    def _id(self, source: Source, create: bool = False) -> int | None:
        if source not in self._ids:
            if create:
                self._db.execute("INSERT OR IGNORE INTO sources (kind, name) VALUES (?, ?)", source)
            row = self._db.execute("SELECT id FROM sources WHERE kind = ? AND name = ?", source).fetchone()
            if not row:
                return None
            self._ids[source] = row[0]
        return self._ids[source]


def _row(source_id: int | None, entry: Entry) -> tuple[int | None, ...]:
    # Plain ints, as sqlite3 looks for an adapter for any other type, at every row.
    (start, wh, export_wh, varh, quality, untimed_wh), revision, provisional, imported = entry
    return (
        source_id,
        start,
        wh,
        export_wh,
        varh,
        int(quality),
        untimed_wh,
        revision,
        int(provisional),
        int(imported),
    )


def _interval(row: Any) -> Interval:
    return Interval._make((row[0], row[1], row[2], row[3], _QUALITIES[row[4]], row[5]))


def _entry(row: Any) -> Entry:
    return Entry._make((_interval(row), row[6], row[7] == 1, row[8] == 1))
