import os
from pathlib import Path

import pytest

from agent.ledger.backup import Backups, copy_ledger, open_or_recover
from agent.ledger.database import DamagedLedgerError, Ledger, LedgerError, is_damage
from agent.ledger.integrity import find_damage
from agent.ledger.intervals import Entry, Source
from agent.ledger.lock import daemon_lock
from agent.ledger.tables import RECOVERY
from tariffs.model.intervals import Interval
from tests.agent.ledger.damage import DAMAGE
from tests.rig import at

METER = Source("meter", "main")
NOON, DAY = at("2026-07-01 12:00"), 86400


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ledger.db"


@pytest.fixture
def backups(path):
    return Backups(path, path.parent / "backups", keep=3)


def meter_days(path, days):
    with Ledger(path) as ledger, ledger.transaction():
        ledger.intervals.write(METER, (Entry(Interval(NOON + 900 * n, 100)) for n in range(96 * days)))


def three_days(path, backups):
    for day in (1, 2, 3):
        meter_days(path, day)
        backups.take(NOON + day * DAY)
    meter_days(path, 20)


def recover(path, backups):
    """As the daemon does. Returns the days that the ledger then holds, and the notice."""
    try:
        find_damage(path)
        damage = None
    except DamagedLedgerError as error:
        damage = str(error)
    ledger, recovered = open_or_recover(path, backups, 1, damage)
    with ledger:
        assert recovered
        return len(list(ledger.intervals.between(METER))) / 96, ledger.state.get("site", RECOVERY)["notice"]


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_ledger_is_set_aside_as_it_is_every_time(path, backups, damage, caplog):
    three_days(path, backups)
    damaged = []
    for _ in range(2):
        DAMAGE[damage](path)
        damaged.append(path.read_bytes())
        assert recover(path, backups)[0] == 3
    assert [Path(f"{path}.damaged-{number}").read_bytes() for number in (1, 2)] == damaged
    assert [record.levelname for record in caplog.records] == ["CRITICAL"] * 2


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_ledger_never_pushes_out_a_sound_backup(path, backups, damage):
    three_days(path, backups)
    before = backups.newest_first()
    DAMAGE[damage](path)
    with pytest.raises(DamagedLedgerError):
        backups.take(NOON + 4 * DAY)
    assert sorted(before[0].parent.iterdir(), reverse=True) == before


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_backup_is_passed_over(path, backups, damage):
    three_days(path, backups)
    for file in (path, backups.newest_first()[0]):
        DAMAGE[damage](file)
    assert recover(path, backups)[0] == 2


def test_with_no_backup_a_new_ledger_starts_and_says_so(path, backups):
    meter_days(path, 1)
    DAMAGE["header"](path)
    days, notice = recover(path, backups)
    assert days == 0 and "no sound backup" in notice


def test_a_ledger_that_is_gone_comes_back_from_its_backup(path, backups):
    """As after a power cut between setting one aside and copying the other."""
    three_days(path, backups)
    path.unlink()
    ledger, recovered = open_or_recover(path, backups, 1, None)
    with ledger:
        assert recovered and ledger.intervals.span(METER) == (NOON, NOON + 3 * DAY)


def test_a_backup_named_by_a_wrong_clock_does_not_pass_for_the_newest(path, backups):
    meter_days(path, 1)
    backups.take(NOON + 3650 * DAY)
    meter_days(path, 2)
    backups.take(NOON + 2 * DAY)
    DAMAGE["emptied"](path)
    assert recover(path, backups)[0] == 2


def test_a_backup_taken_by_hand_can_take_over_and_is_never_rotated_out(path, backups):
    meter_days(path, 1)
    copy_ledger(path, old := path.parent / "backups" / "ledger-2026-07-01T180000Z.db")
    three_days(path, backups)
    backups.take(NOON + 4 * DAY)
    meter_days(path, 21)
    copy_ledger(path, old.with_name("ledger-2026-07-22T180000Z.db"))
    DAMAGE["header"](path)
    assert recover(path, backups)[0] == 21
    assert old.exists()
    assert [file.name for file in backups.newest_first()] == [
        f"ledger-2026-07-0{day}.db" for day in (5, 4, 3)
    ]


def test_a_command_does_not_hide_an_emptied_ledger(path):
    meter_days(path, 1)
    os.truncate(path, 0)
    with pytest.raises(DamagedLedgerError, match="is empty"):
        Ledger(path, create=False)
    assert path.stat().st_size == 0


def test_garbled_text_in_a_sound_page_counts_as_damage(path):
    with Ledger(path) as ledger:
        ledger.state.put("meter", "main", {"position": 1})
    path.write_bytes(path.read_bytes().replace(b'{"position"', b"\xff\xfeposition\0"))
    with Ledger(path) as ledger, pytest.raises(Exception, match="garbled") as raised:
        ledger.state.get("meter", "main")
    assert is_damage(raised.value)


def dates(backups):
    return [file.stem.removeprefix("ledger-") for file in backups.newest_first()]


def test_backups_dated_in_the_future_push_out_no_real_ones_and_go_in_their_turn(path, backups):
    meter_days(path, 1)
    for day in range(4):
        backups.take(at("2036-01-01 12:00") + day * DAY)
    for day in (1, 2):
        meter_days(path, 1 + day)
        backups.take(NOON + day * DAY)
    assert dates(backups) == ["2036-01-04", "2036-01-03", "2036-01-02", "2026-07-03", "2026-07-02"]
    backups.take(NOON + 3 * DAY)
    assert dates(backups) == ["2026-07-04", "2026-07-03", "2026-07-02"]


def test_a_clock_that_is_behind_costs_no_real_backup(path, backups):
    three_days(path, backups)
    backups.take(at("2016-01-01 12:00"))
    assert dates(backups) == ["2026-07-04", "2026-07-03", "2026-07-02", "2016-01-01"]


def test_a_lock_file_that_is_a_link_is_not_followed(path):
    Path(f"{path}.lock").symlink_to(path.with_name("elsewhere"))
    with pytest.raises(LedgerError, match="is a link"), daemon_lock(path):
        pass
    assert not path.with_name("elsewhere").exists()
