"""The real daemon: killed, with its ledger damaged, and under a system clock that is wrong."""

import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from agent.ledger.daemon_requests import ask_for_live_state
from agent.ledger.database import DamagedLedgerError, Ledger
from agent.ledger.integrity import find_damage
from agent.metering.integrator import open_interval_of
from tests.agent.ledger.damage import DAMAGE
from tests.broker import PATIENCE, eventually
from tests.faults.kills import kill_at_random
from tests.faults.plant import KW, METER, Plant
from tests.needs import program
from tests.rig import Agent

pytestmark = pytest.mark.slow

DAY = 86400


@pytest.fixture
def plant(tmp_path):
    with Plant(tmp_path, speed=DAY / 2, poll=900) as plant:
        yield plant


def daily_backups(plant):
    return sorted((plant.ledger.parent / "backups").glob("ledger-????-??-??.db"))


def run_until_backed_up(plant):
    plant.wait_until_saved()
    eventually(lambda: any(map(plant.reached, daily_backups(plant))), what="a backup")
    plant.wait_until_saved()


def test_sigkill_loses_nothing(tmp_path):
    assert kill_at_random(tmp_path, 5)["kills_by_SIGKILL"] == 5


@pytest.mark.parametrize("running", [False, True], ids=["at start", "while running"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_backup_takes_over_and_the_counter_fills_the_gap(plant, damage, running):
    with plant.agent() as agent:
        run_until_backed_up(plant)
        first = plant.first_count(daily_backups(plant)[-1])
        if running:
            spoil(plant, damage)
            if damage == "header":
                eventually(lambda: is_set_aside_or_spoilt_again(plant), what="the damage to be found")
            recovers(plant, agent, first)
            return
        agent.stop()
    spoil(plant, damage)
    with plant.agent() as agent:
        recovers(plant, agent, first)


def spoil(plant, damage):
    # Pages that are still in the log would only heal the file.
    def locked_with_an_empty_log():
        db.rollback()
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        db.execute("BEGIN IMMEDIATE")
        return not Path(f"{plant.ledger}-wal").stat().st_size

    with closing(sqlite3.connect(plant.ledger)) as db:
        eventually(locked_with_an_empty_log)
        DAMAGE[damage](plant.ledger)


def is_set_aside_or_spoilt_again(plant):
    """A daemon that has the first page in its cache can write it anew, which heals the header."""
    try:
        find_damage(plant.ledger)
    except (DamagedLedgerError, sqlite3.OperationalError):
        return False
    if Path(f"{plant.ledger}.damaged-1").exists():
        return True
    spoil(plant, "header")
    return False


def recovers(plant, agent, first):
    agent.says("CRITICAL LEDGER SET ASIDE")
    plant.wait_until_saved()
    agent.stop()
    assert "has taken over" in agent.log
    assert Path(f"{plant.ledger}.damaged-1").exists()
    assert plant.first_count() == first


def test_daily_backups_rotate(plant):
    with plant.agent() as agent:
        oldest = eventually(lambda: daily_backups(plant))[0]
        eventually(lambda: not oldest.exists(), what="the oldest backup to go")
        agent.stop()
    assert len(daily_backups(plant)) in (3, 4)  # four, if it stopped between making one and dropping one
    assert {plant.first_count(file) for file in daily_backups(plant)} == {plant.first_count()}


def test_backup_while_running_and_the_documented_restore(plant, cli):
    with plant.agent() as agent:
        plant.wait_until_saved()
        asked = plant.clock.time()
        assert cli("backup", "saved.db").status == 0
        plant.wait_until_saved(DAY / 4)
        agent.kill()  # which leaves a log that must not meet the restored file
    folder = plant.ledger.parent
    first = plant.first_count(shutil.copy(folder / "saved.db", folder / "checked.db"))
    with Ledger(folder / "checked.db") as ledger:
        assert ledger.state.get("meter", "main")["last"][0] > asked - DAY / 2

    manual = (Path(__file__).parents[2] / "docs" / "ledger.md").read_text()
    steps = manual.split("## Restoring")[1].split("```sh\n")[1].split("```")[0].splitlines()
    script = [step for step in steps if "systemctl" not in step and not step.startswith("cd ")]
    script = "\n".join(script).replace("backups/ledger-2026-07-14.db", "saved.db")
    subprocess.run(["sh", "-ec", script], cwd=folder, check=True)
    with plant.agent() as agent:
        plant.wait_until_saved()
        agent.stop()
    assert "LEDGER" not in agent.log
    assert plant.first_count() == first


def refusal(plant):
    command = [sys.executable, "-m", "agent", "run", "--config", plant.config]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 2 and "Traceback" not in result.stderr, result.stderr
    return result.stderr


def test_a_second_daemon_is_refused_and_the_first_goes_on(plant):
    with plant.agent():
        plant.wait_until_saved()
        assert "another meter-agent is already running" in refusal(plant)
        plant.wait_until_saved()


@pytest.mark.parametrize(
    ("pragma", "words"),
    [("user_version = 99", "upgrade meter-agent"), ("application_id = 7", "some other program's database")],
)
def test_a_file_that_is_not_ours_to_write_is_refused_untouched(plant, pragma, words):
    with Ledger(plant.ledger) as ledger:
        ledger.db.execute(f"PRAGMA {pragma}")
    before = plant.ledger.read_bytes()
    assert words in refusal(plant)
    assert plant.ledger.read_bytes() == before


def test_a_slow_boot_and_a_step_backwards_of_the_system_clock(tmp_path):
    """In real time, with libfaketime moving the wall clock and leaving the monotonic one alone."""
    offset = tmp_path / "offset"
    preload = subprocess.check_output(
        [program("faketime"), "-m", "-f", "+0", "printenv", "LD_PRELOAD"], text=True
    )
    faked = os.environ | {
        "LD_PRELOAD": preload.strip(),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }

    def set_clock(seconds):
        offset.with_suffix(".new").write_text(f"{seconds:+d}\n")
        offset.with_suffix(".new").replace(offset)

    def polled_at(error):
        """`status` has the daemon save its count, which is stamped by the clock that it sees."""

        def seen():
            with Ledger(plant.ledger) as ledger:
                ask_for_live_state(ledger)
            return began < plant.reached() - error < time.time()

        began = time.time() + 1
        eventually(seen, what=f"a poll by a clock that is {error} s out")

    with Plant(tmp_path, speed=1, poll=0.2) as plant:
        with Agent(plant.config) as agent:
            agent.says("is online")
            polled_at(0)
        first = plant.first_count()
        set_clock(-6 * 3600)
        with Agent(plant.config, env=faked) as agent:
            agent.says("the clock is behind the ledger")
            for error in (-6 * 3600, 0, -3600, 0):
                set_clock(error)
                polled_at(error)
            agent.stop()
    assert plant.first_count() == first
    with Ledger(plant.ledger) as ledger:
        saved = ledger.state.get("meter", "main")
        intervals = [*ledger.intervals.between(METER), open_interval_of(saved)]
    assert len(intervals) <= 2
    # A few Wh either way are the rounding of counts and the delay of a poll.
    assert sum(each.wh - each.untimed_wh for each in intervals) <= KW * (time.time() - plant.anchor) / 3.6 + 3
