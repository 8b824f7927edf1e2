import sqlite3

import pytest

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


def test_a_missing_table_is_an_error_and_is_not_created(ledger):
    ledger.db.execute("DROP TABLE bills")
    with pytest.raises(sqlite3.OperationalError, match="no such table: bills"):
        ledger.bills.closed("main")
    with pytest.raises(sqlite3.OperationalError, match="no such table: bills"):
        ledger.bills.close("main", BILL, 1000)
