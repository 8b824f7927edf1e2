"""A real daemon polling a real Modbus server, both on one fast clock."""

import sqlite3
import time
from contextlib import closing

from agent.ledger.database import Ledger
from agent.ledger.intervals import Source
from agent.metering.integrator import open_interval_of
from drivers.model.clock import FastClock
from drivers.simulator import RecordedLoad, SimulatedMeter, Simulator
from tests.broker import eventually
from tests.rig import Agent, at, iso

START = "2026-06-29 12:00"
KW = 4
METER = Source("meter", "main")


class Plant:
    """A steady load, on a meter that counts whole Wh."""

    def __init__(self, folder, speed, poll=60):
        self.anchor = time.time()
        self.clock = FastClock(at(START), speed, self.anchor)
        self.load = RecordedLoad(at(START), 86400, [24_000 * KW] * 4000, initial_wh=5_000_000)
        self._server = Simulator(
            "tcp://127.0.0.1:0", {1: SimulatedMeter("schneider-pm5000", self.load, self.clock)}
        )
        self.config, self.ledger, self._poll = folder / "meter-agent.toml", folder / "ledger.db", poll

    def __enter__(self):
        url = self._server.__enter__().url
        self.config.write_text(
            f'[meters.main]\nprofile = "schneider-pm5000"\nurl = "{url}"\naccount = "main"\n'
            f'poll_seconds = {self._poll}\n[accounts.main]\ntariff = "FD"\n[backup]\nkeep = 3\n'
        )
        return self

    def __exit__(self, *details):
        self._server.__exit__(*details)

    def agent(self):
        return Agent(self.config, "--start", iso(START), "--speed", self.clock.speed, "--anchor", self.anchor)

    def reached(self, path=None):
        """The time of the last count that was saved."""
        try:
            with closing(sqlite3.connect(f"file:{path or self.ledger}?mode=ro", uri=True)) as db:
                query = "SELECT value ->> '$.last[0]' FROM state WHERE kind = 'meter'"
                return (db.execute(query).fetchone() or [0])[0] or 0
        except sqlite3.Error:  # it is being made, or replaced
            return 0

    def wait_until_saved(self, seconds_ahead=0):
        wanted = self.clock.time() + seconds_ahead
        eventually(lambda: self.reached() > wanted, 120, "the daemon to save a count")

    def first_count(self, path=None):
        """The ledger is intact, and this is the meter's last saved count less all the ledger's energy.

        It stays the same for as long as not one Wh is lost or made up.
        """
        with Ledger(path or self.ledger, create=False) as ledger:
            assert ledger.db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            saved = ledger.state.get("meter", "main")
            intervals = list(ledger.intervals.between(METER))
            assert list(ledger.intervals.between(Source("account", "main"))) == intervals
        intervals.append(open_interval_of(saved))
        assert [each.start for each in intervals] == list(range(intervals[0].start, intervals[-1].end, 900))
        count = saved["channels"][0]["raw"]
        assert 5_000_000 <= count <= self.load.state(self.clock.time()).import_wh + 1
        return count - sum(each.wh for each in intervals)
