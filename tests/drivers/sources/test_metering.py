"""A source's readings through the real site, on a hand-moved clock."""

import logging
import math

import pytest

from benchmarks.sources import CASES, HOME, measure
from drivers.sources.source import Sending
from tariffs.model.intervals import Quality
from tests.drivers.sources.fakes import fake_meter
from tests.rig import ManualClock, MemoryBroker, at
from tests.source_rig import SourceRig


class House:
    """Its meter sends power and counts, each at its own pace. A test changes what it sends."""

    def __init__(self, folder, start="2026-07-15 23:30", power=5, counts=60, broker=False, **meter):
        self.clock = ManualClock(at(start))
        self.rig = SourceRig(folder, self.clock, MemoryBroker(self.clock) if broker else None)
        self.rig.configure({"profile": "tasmota", "topic": "one"})
        self.power_seconds, self.count_seconds, self._meter = power, counts, meter
        self.imported, self.exported = 2_000_000.0, 300_000.0
        self.show_power = lambda kw: [("kw", 0, kw)]
        self.show_counts = lambda: [("import_wh", 0, math.floor(self.imported), 1)]
        self._last_sent = {}

    def count_daily(self, wh):
        """Its counter is one that restarts, and stands at `wh`."""
        self.zero = self.imported - wh
        self.show_counts = lambda: [("import_wh", 0, math.floor(self.imported - self.zero), 1, True)]

    def restart_counter(self):
        self.zero = self.imported

    def start(self):
        self._last_sent = {}
        self.rig.start(fake_meter(**self._meter))

    def run(self, seconds, kw):
        for _ in range(seconds):
            if self.rig.site:
                self._send(kw)
                self.rig.poll_if_due()
            self.clock.advance(1)
            self.imported += max(kw, 0) / 3.6
            self.exported += max(-kw, 0) / 3.6

    def _send(self, kw):
        now = self.clock.now
        samples = self.show_power(kw) if self.power_seconds and now % self.power_seconds == 0 else []
        samples += self.show_counts() if self.count_seconds and now % self.count_seconds == 0 else []
        if self.rig.meter.source.sending is Sending.ON_CHANGE:
            samples = [each for each in samples if self._last_sent.get(each[:2]) != each]
            self._last_sent |= {each[:2]: each for each in samples}
        if samples:
            self.rig.meter.source.send(*samples)

    def totals(self):
        """The ledger's import and export, once the meter has had time to send its last counts."""
        self.run(2 * max(self.count_seconds, 60) + 5, kw=0)
        intervals = self.rig.intervals()
        return sum(each.wh for each in intervals), sum(each.export_wh for each in intervals)

    @property
    def closed(self):
        return self.rig.intervals()[:-1]


@pytest.fixture
def house(tmp_path):
    made = []

    def make(**given):
        made.append(House(tmp_path, **given))
        return made[0]

    yield make
    made[0].rig.kill()


def doubts(caplog):
    records = (each for each in caplog.records if each.levelno >= logging.WARNING)
    return [each.getMessage() for each in records if each.name.startswith(("drivers", "agent.metering"))]


def near(wh, step=1):
    return pytest.approx(wh, abs=step)


@pytest.mark.parametrize("sending", [Sending.REGULARLY, Sending.ON_CHANGE])
def test_a_counter_that_restarts_at_midnight_and_at_boot_is_routine(house, caplog, sending):
    home = house(sending=sending)
    home.count_daily(30_000)
    home.start()
    home.run(1799, kw=6)
    home.restart_counter()
    home.run(631, kw=6)
    home.restart_counter()
    home.run(1170, kw=6)
    assert home.totals() == (near(6000), 0)
    assert [each.wh for each in home.closed] == [near(1500, 5)] * 4
    # Metering began in the first.
    assert [each.quality for each in home.closed[1:]] == [Quality.MEASURED] * 3
    assert doubts(caplog) == []


@pytest.mark.parametrize("end", ["stop", "kill"])
@pytest.mark.parametrize("down", [(-400, -200), (-100, 200), (20, 100), (70, 300)], ids=str)
def test_nothing_is_lost_or_doubled_when_the_agent_is_down_around_midnight(house, caplog, end, down):
    home = house(start="2026-07-15 23:40", power=10)
    home.count_daily(30_000)
    home.start()
    events = {0: home.restart_counter, down[0]: getattr(home.rig, end), down[1]: home.start}
    for second in range(-1200, 600, 10):
        events.get(second, lambda: None)()
        home.run(10, kw=6)
    assert home.totals() == (near(3000), 0)
    assert max(each.kw for each in home.closed) == pytest.approx(6, rel=0.01)
    assert doubts(caplog) == []


def test_a_restart_in_a_long_stop_loses_only_what_came_before_it(house):
    home = house(start="2026-07-15 22:50", power=60)
    home.count_daily(30_000)
    home.start()
    home.run(601, kw=6)
    home.rig.stop()
    home.run(3599, kw=6)
    home.restart_counter()
    home.run(1800, kw=6)
    home.start()
    home.run(600, kw=6)
    assert home.totals() == (near(1000 + 3000 + 1000), 0)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("shown", [lambda wh: 0, lambda wh: wh - 160_000, lambda wh: 2**48], ids=range(3))
def test_a_counter_that_strays_and_returns_is_billed_once(house, restarts, shown):
    home = house(power=10)
    sound = home.show_counts = lambda: [("import_wh", 0, math.floor(home.imported), 1, restarts)]
    home.start()
    home.run(630, kw=6)
    home.show_counts = lambda: [("import_wh", 0, shown(math.floor(home.imported)), 1, restarts)]
    home.run(600, kw=6)
    home.rig.kill()
    home.start()
    home.run(300, kw=6)
    home.show_counts = sound
    home.run(1170, kw=6)
    assert home.totals() == (near(4500), 0)
    assert max(each.kw for each in home.closed) == pytest.approx(6, rel=0.02)


def test_one_leg_that_is_zeroed_costs_nothing(house, caplog):
    home = house(counts=10, power=10)
    zero = 0
    home.show_counts = lambda: [("import_wh", n, home.imported / 2 - n * zero, 1) for n in (0, 1)]
    home.start()
    home.run(605, kw=6)
    zero = home.imported / 2
    home.run(595, kw=6)
    assert home.totals() == (near(2000), 0)
    (doubt,) = doubts(caplog)
    assert "channel 1 fell from 1,000,500 to 4" in doubt


@pytest.mark.parametrize("power", ["signed", "clipped", "none"])
def test_a_net_counter_is_split_whatever_the_power_shows(house, caplog, power):
    home = house(power=0 if power == "none" else 10, counts=30)
    home.show_counts = lambda: [("net_wh", 0, math.floor(home.imported - home.exported), 1)]
    if power == "clipped":
        home.show_power = lambda kw: [("kw", 0, max(kw, 0))]
    home.start()
    home.run(600, kw=3)
    home.run(900, kw=-4)
    home.rig.kill()
    home.run(300, kw=-4)
    home.start()
    home.run(600, kw=-4)
    home.run(600, kw=3)
    assert home.totals() == (near(1000, 2), near(2000, 2))
    assert doubts(caplog) == []


@pytest.mark.parametrize(("net_phases", "totals"), [(None, (500, 0)), (False, (1500, 1000))])
def test_legs_that_are_counted_apart_are_netted(house, net_phases, totals):
    home = house(net_phases=net_phases, power=10)
    home.show_counts = lambda: [
        *[("import_wh", 0, round(3 * home.imported), 1), ("export_wh", 0, 0, 1)],
        *[("import_wh", 1, 0, 1), ("export_wh", 1, round(2 * home.imported), 1)],
    ]
    home.start()
    home.run(1800, kw=1)
    assert home.totals() == tuple(near(wh, 2) for wh in totals)


def test_a_counter_that_first_comes_after_the_power_does_not_bring_its_past(house):
    home = house(start="2026-07-15 12:00:05")
    home.show_counts = lambda: [("import_wh", 0, round(home.imported), 1), ("export_wh", 0, 300_000, 1)]
    home.start()
    home.run(115, kw=0)
    home.run(600, kw=6)
    assert home.totals() == (near(1000), 0)


@pytest.mark.parametrize(
    ("power", "counts", "sending"),
    [
        (300, 10, Sending.REGULARLY),
        (300, 300, Sending.REGULARLY),
        (3600, 30, Sending.ON_CHANGE),
        (0, 30, Sending.REGULARLY),
        (10, 0, Sending.ON_CHANGE),
    ],
)
def test_a_load_between_two_power_readings_is_still_demand(house, power, counts, sending):
    home = house(start="2026-07-15 12:00", power=power, counts=counts, sending=sending, pace=counts or 10)
    home.start()
    home.run(1800 + 630, kw=0.6)
    home.run(240, kw=9.6)
    home.run(400, kw=0.6)
    assert [each.kw for each in home.closed][-1] == pytest.approx(0.6 + 9 * 240 / 900, rel=0.01)


def test_a_jump_is_still_no_demand_on_a_slow_source(house):
    home = house(start="2026-07-15 12:00", power=60, pace=60)
    home.start()
    home.run(1200, kw=2)
    home.imported += 7000
    home.run(900, kw=2)
    assert home.closed[1].wh == near(7500, 40)
    assert home.closed[1].kw == pytest.approx(2, rel=0.1)


def test_a_counter_that_comes_every_twenty_minutes_is_followed_by_power(house):
    home = house(start="2026-07-15 12:00", power=10, counts=1200, sending=Sending.ON_CHANGE)
    home.start()
    home.run(3600, kw=2)
    home.run(900, kw=8)
    home.run(1800, kw=2)
    assert [each.kw for each in home.closed][3:] == pytest.approx([2, 8, 2], rel=0.02)
    assert home.totals() == (near(5000), 0)


def test_the_gap_the_guard_and_home_assistant_follow_the_pace(house):
    home = house(start="2026-07-15 12:00", power=300, counts=300, pace=10, broker=True)

    def waits():
        site = home.rig.site
        meter = home.rig.broker.last("meter-agent--test--meters--main/config")["components"]["power"]
        settle = site.pipelines["main"].signals.settle_seconds
        page = home.rig.outline.meters["main"].poll_seconds
        return site.meters["main"].integrator.gap_seconds, settle, meter["expire_after"], page

    home.start()
    home.rig.site.connected()
    assert waits() == (60, 23, 60, 10)
    home.run(901, kw=2)
    home.rig.errors.clear()
    home.run(2090, kw=2)
    assert waits() == (750, 603, 1200, 300)
    assert (home.rig.errors, home.closed[-1].quality) == ([], Quality.MEASURED)
    assert home.rig.site.meters["main"].is_fresh(home.clock.monotonic())
    home.rig.stop()
    home.start()
    home.rig.site.connected()
    assert waits() == (750, 603, 1200, 300)


@pytest.mark.slow
@pytest.mark.skipif(not HOME.exists(), reason="it needs the reference loads")
@pytest.mark.parametrize(
    ("name", "poll_seconds"),
    [
        *[(name, None) for name in ("home-assistant", "shelly-gen1-mqtt", "tasmota-mqtt-10s")],
        *[(name, None) for name in ("vue-utility", "zigbee2mqtt")],
        # These are asked less often than usual, because their requests take most of the time.
        *[("eagle", 30), ("emu2", 30), ("shelly-gen2-http", 30), ("ieee2030.5", 60)],
    ],
)
def test_two_hours_of_the_benchmark(name, poll_seconds):
    result = measure(name, "2024-07-08 18:30", hours=2, seed=2, poll_seconds=poll_seconds)
    assert result.keeps_energy(CASES[name]), result
    assert result.keeps_peak, result
    assert result.warnings == []


@pytest.mark.slow
@pytest.mark.skipif(not HOME.exists(), reason="it needs the reference loads")
def test_two_hours_of_the_benchmark_on_a_counter_that_restarts_at_boot():
    result = measure("emporia-no-solar", "2024-07-08 18:30", hours=2, seed=2)
    # What was used just before the boot is known only from the power, so it misses the counter's step.
    # Power comes every 5 s, in which this house's 14 kW at most would use 20 Wh.
    assert abs(result.import_error_wh) <= 20
    assert (result.keeps_peak, result.warnings) == (True, [])


def test_power_that_comes_before_the_first_count_does_not_make_the_counter_look_frozen(house, caplog):
    home = house(power=10, counts=240)
    home.start()
    home.run(600, kw=2)
    assert doubts(caplog) == []
