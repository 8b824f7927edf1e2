import sqlite3

import pytest

from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from tariffs.model.intervals import Interval, Quality, Usage

ACCOUNT = Source("account", "main")


@pytest.fixture
def ledger(tmp_path):
    with Ledger(tmp_path / "ledger.db") as ledger:
        yield ledger


@pytest.mark.parametrize(
    "intervals",
    [
        [],
        [Interval(900, 5), Interval(1800, 6)],
        [Interval(900, 5), Interval(3600, 6)],
        [Interval(900, 5), Interval(1800, 6, 2, 0, Quality.ESTIMATED, 3), Interval(2700, 0, 0, 4)],
    ],
)
def test_columns_are_the_same_as_intervals(ledger, intervals):
    ledger.intervals.write(ACCOUNT, map(Entry, intervals))
    assert ledger.intervals.usage(ACCOUNT, 0, 9000) == Usage.of(intervals)


def test_an_acknowledgement_does_not_strike_off_a_newer_revision(ledger):
    for revision in (1, 2):
        entries = [Entry(Interval(900, revision), revision)]
        ledger.intervals.write(ACCOUNT, entries)
        ledger.intervals.queue(ACCOUNT, entries)
    ledger.intervals.dequeue(ACCOUNT, [(900, 1)])
    assert ledger.intervals.queued(ACCOUNT, 10) == entries
    ledger.intervals.dequeue(ACCOUNT, [(900, 2)])
    assert ledger.intervals.queued(ACCOUNT, 10) == []


def test_retracting_spares_what_was_imported(ledger):
    entries = [Entry(Interval(900, 1)), Entry(Interval(1800, 2), imported=True), Entry(Interval(2700, 3), 4)]
    ledger.intervals.write(ACCOUNT, entries)
    ledger.intervals.queue(ACCOUNT, entries)
    assert ledger.intervals.retract(ACCOUNT, 1800) == (3600, 4)
    assert list(ledger.intervals.entries(ACCOUNT)) == entries[:2]
    assert ledger.db["outbox"].count == 2


def test_a_write_outside_a_transaction_is_kept(ledger):
    ledger.intervals.write(ACCOUNT, [Entry(Interval(900, 1))])
    with Ledger(ledger.path) as other:
        assert other.intervals.span(ACCOUNT) == (900, 1800)


def test_a_full_disk_undoes_the_whole_transaction(ledger):
    ledger.db.execute("PRAGMA max_page_count = 1")
    entries = [Entry(Interval(900 * n, n)) for n in range(1000)]
    with pytest.raises(sqlite3.OperationalError, match="full"), ledger.transaction():
        ledger.state.put("meter", "main", 1)
        ledger.intervals.write(ACCOUNT, entries)
    assert ledger.state.get("meter", "main") is None
    ledger.db.execute("PRAGMA max_page_count = 1000")
    ledger.intervals.write(Source("meter", "main"), entries[:1])  # it takes the number that was undone
    ledger.intervals.write(ACCOUNT, entries[1:])
    assert list(ledger.intervals.entries(ACCOUNT)) == entries[1:]
