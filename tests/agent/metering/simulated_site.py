"""A simulated site, for the tests of metering."""

import json
from types import SimpleNamespace

from agent.metering.meter_state import LiveMeter
from drivers.model.reading import Count, Reading
from drivers.net_counter import NetSplitter
from drivers.polling import Poll

NOON = 1_800_014_400
HOUR, DAY = 3600, 86400


class Site:
    """A load, a meter with its quirks, and a daemon that saves only when it is asked to."""

    def __init__(
        self, poll=10, count=5e6, step=1, refresh=0, stale_power=False, nets=False, net=False, phase=3
    ):
        self.poll, self.step, self.refresh, self.stale_power = poll, step, refresh, stale_power
        self.meter = SimpleNamespace(
            pace_seconds=poll,
            has_net_counter=net,
            scale_identity="meter",
            nets_phases=nets,
            warning=None,
        )
        self.counts = {"import_wh": count, "export_wh": 0.0 if net else 4e4, "import_varh": 1e5}
        self.seconds, self.boot, self.clock_error, self.phase = 0, 0, 0, phase
        self.shown_counts, self.shown_kw = dict(self.counts), None
        self.frozen, self.power_factor = None, 1
        self.ledger, self.published, self.problems, self.saved = {}, [], set(), None
        self.start()

    def start(self):
        self.live = LiveMeter(
            "main", self.meter, json.loads(json.dumps(self.saved)), self.seconds - self.boot
        )
        self.splitter = NetSplitter()

    def stop(self, seconds, kw, how="stop", opposed=0):
        if how == "stop":
            self.commit()
        self.run(seconds, kw, opposed, polled=False)
        if how == "reboot":
            self.boot = self.seconds - 20
        self.start()

    def run(self, seconds, kw, opposed=0, polled=True):
        """`opposed` kW go out on one phase and come in on another, on top of the net `kw`."""
        for _ in range(seconds):
            self.seconds += 1
            self.counts["import_wh"] += (max(kw, 0) + opposed) / 3.6
            self.counts["export_wh"] += (max(-kw, 0) + opposed) / 3.6
            self.counts["import_varh"] += max(kw, 0) / 7.2
            refreshed = not self.refresh or self.seconds % self.refresh == 0
            if refreshed and not self.frozen:
                self.shown_counts = dict(self.counts)
            if self.shown_kw is None or ((refreshed or not self.stale_power) and self.frozen != "all"):
                self.shown_kw = kw * self.power_factor
            if polled and self.seconds % self.poll == self.phase % self.poll:
                self.read()

    def silence(self, hours, kw):
        """The daemon runs, but the meter does not answer."""
        for _ in range(hours):
            self.run(HOUR, kw, polled=False)
            time = NOON + self.seconds + self.clock_error
            self.live.take(Poll("main", time, self.seconds - self.boot, None, "no reply"))
            if self.live.must_save:
                self.commit()

    def read(self):
        shown, monotonic = self.shown_counts, self.seconds - self.boot
        if self.meter.has_net_counter:
            shown = {"net_wh": shown["import_wh"] - shown["export_wh"]}
        counts = {name: Count(wh // self.step * self.step, self.step) for name, wh in shown.items()}
        values = {"kw": self.shown_kw, "kvar": self.shown_kw / 2}
        reading = Reading(values, counts if self.counts["import_wh"] >= 0 or "net_wh" in shown else {})
        self.splitter.split(reading, monotonic)
        live = self.live
        live.take(Poll("main", NOON + self.seconds + self.clock_error, monotonic, reading, None))
        self.published.append((live.integrator.import_wh, live.integrator.export_wh))
        self.problems |= {live.problem} - {None}
        if live.must_save or live.integrator.closed:
            self.commit()

    def commit(self):
        integrator = self.live.integrator
        if integrator.retracted_from is not None:
            self.ledger = {s: i for s, i in self.ledger.items() if s < integrator.retracted_from}
        for interval in integrator.closed:
            assert interval.start not in self.ledger, "an interval was overwritten"
            self.ledger[interval.start] = interval
        self.saved = json.loads(json.dumps(integrator.saved()))
        self.live.committed(self.seconds - self.boot)

    @property
    def intervals(self):
        return [*self.ledger.values(), self.live.integrator.open_interval]

    @property
    def kwh(self):
        return sum(interval.wh for interval in self.intervals) / 1000

    @property
    def export_kwh(self):
        return sum(interval.export_wh for interval in self.intervals) / 1000

    @property
    def peak(self):
        return max(interval.kw for interval in self.intervals)

    def assert_totals_never_fell(self):
        for column in zip(*self.published, strict=True):
            totals = [round(wh, 2) for wh in column if wh is not None]
            assert totals == sorted(totals)
