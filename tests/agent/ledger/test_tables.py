import gzip
import sqlite3
from pathlib import Path

import pytest

from agent.ledger.backup import copy_ledger
from agent.ledger.database import Ledger
from agent.ledger.tables import Action, ClosedBill, EventRecord
from tariffs.model.events import Event

ACTION = Action(1.5, "heater", "shed", "peak", dry_run=True, cause="peak", kwh=0.5)
BILL = ClosedBill(0, 900, {"total": "1.10"})
EVENT = EventRecord(Event("007", "critical", 900, 1800))


@pytest.fixture
def ledger(tmp_path):
    with Ledger(tmp_path / "ledger.db") as ledger:
        yield ledger


def write_one_of_each(ledger):
    ledger.actions.write(ACTION)
    ledger.bills.close("main", BILL, 1000)
    ledger.events.write("main", EVENT)


def contents(ledger):
    return [*ledger.actions.latest(), *ledger.bills.closed("main"), *ledger.events.records("main")]


def test_rows_reach_other_readers_only_with_their_transaction(ledger):
    with Ledger(ledger.path) as other:
        with ledger.transaction():
            write_one_of_each(ledger)
            assert contents(other) == []
        assert contents(other) == [ACTION, BILL, EVENT]


def test_a_failed_transaction_takes_back_every_write(ledger):
    ledger.bills.close("main", BILL, 1000)
    with pytest.raises(sqlite3.IntegrityError), ledger.transaction():
        ledger.bills.reopen("main", 0)
        write_one_of_each(ledger)
        ledger.bills.close("main", BILL, 2000)
    assert contents(ledger) == [BILL]


def test_version_0_1_can_still_write_actions_and_their_causes_are_read(ledger):
    for reason in ("peak-price event", "price above $0.2/kWh", "demand would pass the target of 9.0"):
        ledger.db.execute("INSERT INTO actions VALUES (NULL, 1, 'heater', 'shed', ?, 0)", [reason])
    assert [action.cause for action in ledger.actions.latest()] == ["event", "price", "peak"]


@pytest.fixture
def released(tmp_path):
    """A ledger that version 0.1 wrote. Its one action is a shed for an event."""
    packed = Path(__file__).with_name("formats") / "1.db.gz"
    (tmp_path / "old.db").write_bytes(gzip.decompress(packed.read_bytes()))
    return tmp_path / "old.db"


def details(ledger):
    return [(action.cause, action.kwh) for action in ledger.actions.latest()]


def test_causes_are_kept_once_a_disk_that_was_full_at_the_upgrade_has_room(released, monkeypatch):
    def connect_to_a_full_disk(*args, connect=sqlite3.connect, **keys):
        connection = connect(*args, **keys)
        connection.execute("PRAGMA max_page_count = 1")
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", connect_to_a_full_disk)
        daemon = Ledger(released)
    with daemon:
        assert details(daemon) == [("event", None)]
        daemon.db.execute("PRAGMA max_page_count = 1000")
        daemon.actions.write(ACTION)
    with Ledger(released, create=False) as later:
        assert details(later) == [("event", None), ("peak", 0.5)]


def test_reading_a_released_ledger_writes_nothing(released):
    before = released.read_bytes()
    with Ledger(released, create=False) as reader:
        assert details(reader) == [("event", None)]
    assert released.read_bytes() == before


def test_backups_and_readers_have_the_details_from_when_there_are_any(released, tmp_path):
    with Ledger(released) as daemon, Ledger(released, create=False) as reader:
        daemon.actions.prune()
        copy_ledger(released, tmp_path / "without.db")
        assert details(reader) == [("event", None)]
        daemon.actions.write(ACTION)
        copy_ledger(released, tmp_path / "with.db")
        assert details(reader) == [("event", None), ("peak", 0.5)]
    with Ledger(tmp_path / "without.db") as older, Ledger(tmp_path / "with.db") as newer:
        assert details(older) == [("event", None)]
        assert details(newer) == [("event", None), ("peak", 0.5)]


@pytest.mark.parametrize(("keep", "kept"), [(0, []), (1, [("plan", None)])])
def test_a_pruned_action_leaves_no_details_for_a_later_one(ledger, keep, kept):
    ledger.actions.write(ACTION)
    ledger.actions.write(ACTION._replace(cause="plan", kwh=None))
    ledger.actions.prune(keep)
    ledger.db.execute("INSERT INTO actions VALUES (NULL, 2, 'heater', 'restore', 'by 0.1', 0)")
    assert details(ledger) == [*kept, (None, None)]


def test_a_missing_table_is_an_error_and_is_not_created(ledger):
    ledger.db.execute("DROP TABLE bills")
    with pytest.raises(sqlite3.OperationalError, match="no such table: bills"):
        ledger.bills.closed("main")
    with pytest.raises(sqlite3.OperationalError, match="no such table: bills"):
        ledger.bills.close("main", BILL, 1000)
