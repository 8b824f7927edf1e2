"""The invariants of the site as a whole: its account, its messages, its bills and its loads."""

import logging
from collections import Counter
from datetime import datetime

from agent.ledger.intervals import Source
from tests.faults.world import DAY, HOUR

ACCOUNT = Source("account", "main")


class Audit(logging.Handler):
    def __init__(self, gateway):
        super().__init__()
        self.gateway = gateway
        self.closings = Counter()
        self._bills = {}
        self._heard = {}
        self._sent_up_to = 0

    def emit(self, record):
        assert not record.exc_info, record.getMessage()
        if record.msg.startswith("closed "):
            # Nothing can tell a clock that has been ahead for an hour from one that is right.
            excused = self.gateway.time - self.gateway.clock_record.ahead_since >= HOUR
            self.closings[record.args[1]] += not excused

    def loads_on_record(self):
        owed = self.gateway.ledger.state.all("load")
        for name, state in self.gateway.broker.relays.items():
            assert state == "ON" or name in owed, f"load {name} is shed, and the ledger does not know"

    def loads_running(self, *names):
        for name in names:
            assert self.gateway.broker.relays.get(name, "ON") == "ON", f"load {name} is left shed"

    def messages(self):
        """In order, and never two stories under one revision."""
        for message in self.gateway.broker.heard():
            start, told = (
                message["start"],
                (message["revision"], message["kwh"], message["kw"], message["provisional"]),
            )
            instant = int(datetime.fromisoformat(start).timestamp())
            old = self._heard.get(instant)
            if old is None:
                replaces = self.gateway.clock_record.was_wrong(0) and told[0] > 1
                in_order = instant > self._sent_up_to or replaces
                assert in_order, f"the interval of {start} came out of order"
                self._sent_up_to = instant
            else:
                assert told == old or told[0] > old[0], f"the interval of {start} came as {old}, then {told}"
            self._heard[instant] = told

    def bills_stand(self):
        for closed in self.gateway.ledger.bills.closed("main"):
            assert self._bills.setdefault(closed.start, closed) == closed, "a closed bill has changed"

    def at_the_end(self):
        ledger, meters = self.gateway.ledger, self.gateway.meters
        entries = list(ledger.intervals.entries(ACCOUNT))
        intervals = [entry.interval for entry in entries]
        first, end = int(self.gateway.began // 900 * 900), int(self.gateway.time // 900 * 900)
        assert [i.start for i in intervals] == list(range(first, end, 900)), "an interval is missing or extra"
        parts = [list(ledger.intervals.between(Source("meter", name))) for name in meters]
        sums = [sum(part.wh for part in quarter) for quarter in zip(*parts, strict=True)]
        assert [i.wh for i in intervals] == sums, "the account is not the sum of its meters"
        for interval, revision, provisional, _ in entries:
            assert not provisional, f"the interval at {interval.start} is still provisional"
            told = (revision, interval.wh / 1000, interval.kw, False)
            assert self._heard.get(interval.start) == told, (
                f"the broker lacks the interval at {interval.start}"
            )
        self._closed_once(intervals, end)

    def _closed_once(self, intervals, end):
        plan = self.gateway.config.plan("main")
        bills = self.gateway.ledger.bills.closed("main")
        closed_at = dict(self.gateway.ledger.db.execute("SELECT start, closed_at FROM bills").fetchall())
        cycle, first = plan.cycle_at(intervals[0].start), intervals[0].start
        for start, stop, bill in bills:
            month = bill["billing_month"]
            assert (start, stop) == (cycle.start, cycle.end), f"the bill before {month} was not closed"
            assert self.closings[month] <= 1, f"the bill for {month} was closed {self.closings[month]} times"
            own = intervals[max(0, start - first) // 900 : (stop - first) // 900]
            wh, kw = sum(i.wh for i in own), max(i.kw for i in own)
            if bill["provisional"]:
                assert closed_at[start] >= stop + 35 * DAY, f"the bill for {month} did not wait for its data"
                assert bill["kwh"] <= wh / 1000, f"the bill for {month} is more than its intervals"
            else:
                assert (bill["kwh"], bill["max_kw"]) == (wh / 1000, kw), (
                    f"the bill for {month} is not its intervals"
                )
            cycle = plan.cycle_at(stop)
        assert cycle.end > end - DAY, "the last bill was not closed"
