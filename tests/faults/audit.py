"""The invariants, held against the world's own truth."""

import logging
import math
from bisect import bisect
from collections import Counter
from datetime import datetime

from agent.ledger.intervals import Source
from agent.metering.integrator import SLEW_SECONDS, open_interval_of
from tariffs.model.intervals import Quality
from tests.faults.world import DAY, KVAR_PER_KW, START

ACCOUNT = Source("account", "main")


class Audit(logging.Handler):
    def __init__(self, gateway):
        super().__init__()
        self.gateway = gateway
        self.forgotten = Counter()
        """By meter and counter, the most that a reset since the last look may have cost."""
        self.wrong_clock = []
        """Where the intervals begin and cease to be those of a wrong clock, in turn."""
        self.ahead_since = math.inf
        self.closings = Counter()
        self.lost_wh = self._demand_seen = self._shown = self._error = 0
        self._expected = {}
        self._bills = {}
        self._heard = {}
        self._sent_up_to = 0
        self._may_go_back = False
        self.note_counts()

    def emit(self, record):
        assert not record.exc_info, record.getMessage()
        if record.msg.startswith("closed "):
            # Nothing can tell a clock that has been ahead for an hour from one that is right.
            excused = self.gateway.time - self.ahead_since >= 3600
            self.closings[record.args[1]] += not excused

    def note_clock(self):
        gateway = self.gateway
        self._shown = max(self._shown, gateway.time + self._error)
        self._error = gateway.clock_error
        if bool(self._error) != len(self.wrong_clock) % 2:
            # What a fast clock has filed under a later time stays there, unless that is over a day away.
            edge = gateway.time if self._error else min(max(self._shown, gateway.time), gateway.time + DAY)
            if -4 * DAY < self._error < 0:  # and a slow one may be filling the time that it was off
                edge += self._error
            self.wrong_clock.append(max([edge, *self.wrong_clock[-1:]]))
            self._shown = 0
        self.ahead_since = min(self.ahead_since, gateway.time) if gateway.clock_error > 0 else math.inf
        self._may_go_back |= bool(gateway.clock_error)

    def note_counts(self):
        self._counts = {key: self._counted(*key) for key in self._counters()}

    def before_reset(self, name):
        """The meter's counts so far are owed, whatever it shows from now on."""
        for key in self._counters():
            if key[0] == name:
                self._expected[key] = self._expected.get(key, 0) + self._counted(*key)

    def after_reset(self, name):
        for key in self._counters():
            if key[0] == name:
                self._expected[key] -= self._counted(*key)

    def energy(self):
        """Ledger energy equals the meter's to the Wh, less only what a reset meter forgot."""
        ledger = self.gateway.ledger
        for name, counter in self._counters():
            key, make = (name, counter), self.gateway.meters[name].make
            column = counter.removeprefix("import_")
            saved = ledger.state.get("meter", name)
            source = "SELECT id FROM sources WHERE name = ? AND kind = 'meter'"
            query = f"SELECT total({column}) FROM intervals WHERE source = ({source})"
            held = ledger.db.execute(query, [name]).fetchone()[0]
            held += getattr(open_interval_of(saved), column)
            short = self._expected.get(key, 0) + self._counted(*key) - self._counts[key] - held
            # Between two counts of a coarse counter the ledger follows the power readings.
            ahead = make.step_wh if make.step_wh > 1 and make.power else 0
            allowed = self.forgotten.pop(key, 0)
            assert -ahead <= short <= allowed, (
                f"{name}: the ledger is {short} {column} short, not 0 to {allowed}"
            )
            if allowed:  # from now on it must be exact again
                channel = saved["channels"][counter == "export_wh"]
                lost = short + round(channel["level"]) - channel["raw"] - channel["offset"]
                self._expected[key] -= lost
                self.lost_wh += lost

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
                in_order = instant > self._sent_up_to or (self._may_go_back and told[0] > 1)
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
        assert self._demand_since(0) > 96 * len(meters), "next to nothing was measured"
        self._closed_once(intervals, end)

    def demand(self):
        self._demand_since(self._demand_seen)
        self._demand_seen = self.gateway.time - 2 * 900

    def _demand_since(self, start):
        ledger, meters = self.gateway.ledger, self.gateway.meters.items()
        return sum(
            self._demand(name, meter, ledger.intervals.between(Source("meter", name), int(start)))
            for name, meter in meters
        )

    def _demand(self, name, meter, intervals):
        """No peak above the true one of that day and its neighbours; and what is called measured is so."""
        make, truth = meter.make, meter.wh
        # The stated resolution: two steps of the counter, and a step of the clock too small to notice.
        slack = 2 * make.step_wh + 1 + make.kw * SLEW_SECONDS / 3.6
        blur = min(1, max(60, 2.5 * self.gateway.kind.poll) / 1800)
        measured = 0
        for interval in intervals:
            index = (interval.start - START) // 900
            peak = meter.peaks[index // 96]
            assert interval.wh - interval.untimed_wh <= peak + slack, (
                f"{name}: {interval} is above the true peak, {peak}"
            )
            assert (interval.varh or 0) <= KVAR_PER_KW * peak + slack, (
                f"{name}: {interval} has a false kVA peak"
            )
            if interval.quality is Quality.MEASURED and self._clock_was_right(interval.start):
                near = truth[max(0, index - 3) : index + 4]
                error = abs(interval.wh - truth[index])
                assert error <= slack + blur * (max(near) - min(near)), (
                    f"{name}: {interval} is not {truth[index]}"
                )
                measured += 1
        return measured

    def _clock_was_right(self, start):
        place = bisect(self.wrong_clock, start - 7 * 3600)
        return not place % 2 and place == bisect(self.wrong_clock, start + 3600)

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

    def _counters(self):
        meters = self.gateway.meters.items()
        return [
            (name, counter) for name, meter in meters for counter in meter.names if counter != "import_varh"
        ]

    def _counted(self, name, counter):
        return self.gateway.meters[name].counted(self.gateway.time, counter)
