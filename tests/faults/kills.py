"""SIGKILL at random moments, on a clock so fast that the daemon is nearly always committing."""

import random
import shutil
import sqlite3
import time
from collections import Counter
from contextlib import closing

from agent.ledger.database import Ledger
from tests.faults.plant import METER, Plant
from tests.faults.world import QUARTER


def kill_at_random(folder, kills):
    dice, tally = random.Random(0), Counter()
    with Plant(folder, speed=50_000, poll=300) as plant:
        least_wh = _true_wh(plant)
        with plant.agent():
            plant.wait_until_saved()
        first = plant.first_count()
        assert least_wh - 1 <= first <= _true_wh(plant), "the first count is not one that the meter showed"
        for _ in range(kills):
            with plant.agent() as agent:
                if dice.random() < 0.2:  # while it starts, recovers the log, or fills the gap
                    time.sleep(dice.uniform(0.2, 1.5))
                else:
                    plant.wait_until_saved()
                    time.sleep(dice.uniform(0, 0.1))
                    tally["kills_aimed_at_an_open_transaction"] += dice.random() < 0.6 and _catch_it_writing(
                        plant
                    )
                assert agent.process.poll() is None, agent.log
            assert "LEDGER" not in agent.log and "Traceback" not in agent.log, agent.log
            # A copy is checked, so that it is the next daemon that has to recover the log.
            copy = folder / "copy.db"
            for file in {*folder.glob("ledger.db"), *folder.glob("ledger.db-wal")}:
                shutil.copy(file, copy.with_suffix(file.suffix))
            assert plant.first_count(copy) == first
            tally["kills_by_SIGKILL"] += 1
        _check_against_the_meter(plant, first)
    return tally


def _true_wh(plant):
    return plant.load.state(plant.clock.time()).import_wh


def _check_against_the_meter(plant, first):
    """A count that the agent saved could be as wrong as its intervals, so the meter has the last word."""
    least_wh = _true_wh(plant) - first
    with plant.agent():
        plant.wait_until_saved(seconds_ahead=QUARTER)
    with Ledger(plant.ledger, create=False) as ledger:
        held_wh = sum(interval.wh for interval in ledger.intervals.between(METER))
    assert least_wh - 1 <= held_wh <= _true_wh(plant) - first + 1, "the ledger is not what the meter counted"


def _catch_it_writing(plant):
    """Return as soon as the daemon holds the write lock."""
    deadline = time.monotonic() + 1
    with closing(sqlite3.connect(plant.ledger, timeout=0, isolation_level=None)) as db:
        while time.monotonic() < deadline:
            try:
                db.execute("BEGIN IMMEDIATE")
                db.execute("ROLLBACK")
            except sqlite3.OperationalError:
                return True
            time.sleep(0.0005)
    return False
