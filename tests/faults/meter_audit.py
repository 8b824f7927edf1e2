"""The invariants of one meter. The ledger and the broker are only looked at: what is right is the world's."""

from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

from agent.ledger.intervals import Source
from agent.metering.integrator import open_interval_of
from tariffs.model.intervals import Quality
from tests.faults.record import Leeway
from tests.faults.world import KVAR_PER_KW, QUARTER, quarter_of

# Of the five quarter hours that follow each storm, this many must be measured.
MEASURED_AFTER_STORM = 4
# A step of the clock by this much is too small to notice.
SLEW_SECONDS = 0.5


def when(time):
    return f"{datetime.fromtimestamp(time, UTC):%F %T}"


class Look(NamedTuple):
    """How the ledger stood against the meter at a time when all was calm."""

    time: float
    short: dict[str, float]
    """By counter, the Wh that the ledger lacked."""


class MeterAudit:
    def __init__(self, gateway, name):
        """It begins after the fault-free opening, which therefore counts for nothing."""
        self._gateway = gateway
        self._name = name
        self._meter = gateway.meters[name]
        self._record = gateway.records[name]
        self._source = Source("meter", name)
        self._looks = [self._look()]
        self._published = None
        self._forgot = False

    def after_storm(self, recovered):
        last, now = self._looks[-1], self._look()
        self._looks.append(now)
        self._energy(last, now)
        self._energy(self._looks[0], now)
        self._intervals(last.time, now.time)
        self._total_never_falls(last.time, now.time)
        intervals = self._gateway.ledger.intervals.between(self._source, recovered)
        measured = sum(interval.quality is Quality.MEASURED for interval in intervals)
        assert measured >= MEASURED_AFTER_STORM, (
            f"{self._name}: only {measured} intervals were measured after the storm, from {when(recovered)}"
        )

    def at_the_end(self, first_fault):
        """Check the intervals as they finally stand. Return how many measured ones came after a fault."""
        spans = pairwise(self._looks)
        return sum(start >= first_fault for a, b in spans for start in self._intervals(a.time, b.time))

    def _look(self):
        short = {counter: self._owed(counter) - self._held(counter) for counter in self._counters}
        return Look(self._gateway.time, short)

    @property
    def _counters(self):
        return ["import_wh", *["export_wh"] * self._meter.make.solar]

    def _owed(self, counter):
        """Return what the meter has counted, or for a netted one, what the utility's meter would have."""
        meter, now = self._meter, self._gateway.time
        if not meter.make.netted:
            return meter.counted(now, counter)
        steps = [change.wh for change in self._record.changes(0, now) if change.is_ahead]
        return meter.load.used(now, counter) + (sum(steps) if counter == "import_wh" else 0)

    def _held(self, counter):
        """Return the energy that a bill would show: that of the closed intervals and the open one."""
        ledger = self._gateway.ledger
        column = counter.removeprefix("import_")
        source = "SELECT id FROM sources WHERE name = ? AND kind = 'meter'"
        query = f"SELECT total({column}) FROM intervals WHERE source = ({source})"
        closed_wh = ledger.db.execute(query, [self._name]).fetchone()[0]
        return closed_wh + getattr(open_interval_of(ledger.state.get("meter", self._name)), column)

    def _lead_wh(self, time):
        """Return how far the ledger may be ahead of a counter, by following power between its steps."""
        make = self._meter.make
        if make.netted:
            return 2 * make.step_wh + 1
        step_wh = make.step_wh if make.step_wh > 1 and make.power else 0
        flows = self._meter.load.flows(time - make.refresh, time)
        return step_wh + (max(flows) * make.refresh / QUARTER + 1 if make.refresh else 0)

    def _energy(self, before, now):
        """Between two looks the ledger gained what the meter counted, to the Wh, but for the excuses."""
        record = self._record
        netted = self._meter.make.netted
        lead = Leeway(self._lead_wh(before.time), self._lead_wh(now.time))
        if netted:
            lead += Leeway(lead.more, lead.less)
        short = {counter: now.short[counter] - before.short[counter] for counter in self._counters}
        lost = {counter: record.energy_leeway(before.time, now.time, counter) for counter in short}
        unnetted = record.netting_leeway(before.time, now.time)
        for counter in short:
            leeway = lead + lost[counter] + unnetted
            if netted:  # What one direction loses is not there to be set against the other.
                leeway += Leeway(more=sum(each.less for each in lost.values()))
            self._within(counter, short[counter], leeway, before)
        if netted:
            leeway = lead + Leeway(lost["import_wh"].less, lost["export_wh"].less)
            self._within("import less export", short["import_wh"] - short["export_wh"], leeway, before)

    def _within(self, what, short, leeway, since):
        assert -leeway.more <= short <= leeway.less, (
            f"{self._name}: the ledger's {what} is {abs(short):.0f} Wh {'short' if short > 0 else 'over'} "
            f"since {when(since.time)}; {leeway.less:.0f} short or {leeway.more:.0f} over is excused"
        )

    def _total_never_falls(self, start, end):
        """After a kill it may fall only by energy that neither the ledger nor the meter still knows of."""
        lost = self._record.energy_leeway(start, end, "import_wh") + self._record.netting_leeway(start, end)
        for entry in self._gateway.broker.totals:
            if entry is None:
                self._forgot = True
            elif entry[0] == self._name and entry[1] is not None:
                kwh = entry[1]
                excused_kwh = (lost.less + lost.more) / 1000 if self._forgot else 0
                assert self._published is None or kwh >= self._published - excused_kwh, (
                    f"{self._name}: import_kwh fell from {self._published} to {kwh}"
                )
                # A total that stands still after a kill may be one that the agent has yet to correct.
                self._forgot &= kwh == self._published
                self._published = kwh

    def _intervals(self, start, end):
        """Check the intervals that closed between two looks. Return the starts of those held to be exact."""
        gateway, load = self._gateway, self._meter.load
        # After a wrong clock, nothing but the site's highest load so far bounds the energy of a stop.
        since = 0 if gateway.clock_record.was_wrong(start, end) else start - QUARTER
        peak_wh = max(load.flows(since, end))
        checked = []
        for interval in gateway.ledger.intervals.between(self._source, quarter_of(start), quarter_of(end)):
            self._no_false_peak(interval, peak_wh)
            if interval.start in gateway.clock_record.misdated:
                continue
            self._no_lost_peak(interval)
            if interval.quality is Quality.MEASURED:
                self._near_the_truth(interval)
                checked.append(interval.start)
        return checked

    def _resolution_wh(self, start):
        """Two steps of the counter, a step of the clock too small to notice, and the age of a rare count."""
        make = self._meter.make
        seconds = SLEW_SECONDS + (self._gateway.kind.poll if make.refresh else 0)
        highest_wh = max(map(abs, self._meter.load.flows(start - QUARTER, start + QUARTER)))
        return 2 * make.step_wh + 1 + max(highest_wh, 250 * make.kw) * seconds / QUARTER

    def _blur_wh(self, start, seconds):
        """Return the error of not knowing, to within `seconds`, when the load changed at each end."""
        ends = [
            self._meter.load.flows(end - 2 * seconds, end + 2 * seconds) for end in (start, start + QUARTER)
        ]
        return sum(max(flows) - min(flows) for flows in ends) * min(1, seconds / QUARTER)

    def _no_false_peak(self, interval, peak_wh):
        start = interval.start
        most_wh = peak_wh + self._resolution_wh(start)
        if interval.wh - interval.untimed_wh > most_wh:
            most_wh += self._record.step_leeway(start)
            most_wh += self._record.netting_leeway(start - QUARTER, start + 2 * QUARTER).more
        assert interval.wh - interval.untimed_wh <= most_wh, (
            f"{self._describe(interval)} is above the true peak of {peak_wh} Wh"
        )
        assert (interval.varh or 0) <= KVAR_PER_KW * peak_wh + self._resolution_wh(start), (
            f"{self._describe(interval)} has a false kVA peak: {interval.varh} varh, and the true peak is "
            f"{KVAR_PER_KW * peak_wh:.0f}"
        )

    def _no_lost_peak(self, interval):
        """An interval that was being read at both ends counts as demand in full, whatever came between."""
        start, record, poll = interval.start, self._record, self._gateway.kind.poll
        if not all(record.was_read(end - poll, end + 1) for end in (start, interval.end)):
            return
        if record.lost_count(start) or self._gateway.clock_record.was_wrong(
            start - poll, interval.end + poll
        ):
            return
        least_wh = self._meter.load.flow(start) - self._resolution_wh(start) - self._blur_wh(start, poll / 2)
        least_wh -= record.netting_leeway(start, interval.end).less
        assert interval.wh - interval.untimed_wh >= least_wh, f"{self._describe(interval)} has lost demand"

    def _near_the_truth(self, interval):
        start, record = interval.start, self._record
        # The polls around a boundary can be as far apart as the longest time that is not a gap.
        seconds = max(60, 2.5 * self._gateway.kind.poll) / 2
        stale_seconds = record.stale_seconds(start)
        error_wh = self._resolution_wh(start) + self._blur_wh(start, seconds + stale_seconds)
        leeway = Leeway(error_wh + record.rolled_back_wh(start), error_wh + record.step_leeway(start))
        leeway += record.netting_leeway(start, interval.end)
        true_wh = max(0, self._meter.load.flow(start))
        timed_wh = interval.wh - interval.untimed_wh
        assert interval.wh >= true_wh - leeway.less and timed_wh <= true_wh + leeway.more, (
            f"{self._describe(interval)} is not near the truth"
        )

    def _describe(self, interval):
        true_wh = max(0, self._meter.load.flow(interval.start))
        return (
            f"{self._name}: the {interval.quality.name.lower()} interval of {when(interval.start)} "
            f"({interval.wh} Wh, {interval.untimed_wh} untimed, truly {true_wh})"
        )
