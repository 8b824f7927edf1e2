import json
import math
import random
import struct
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from agent.metering.integrator import Integrator
from drivers.model.reading import Count, Reading
from tariffs.model.intervals import Quality

CHICAGO = ZoneInfo("America/Chicago")
NOON = int(datetime(2026, 7, 15, 12, tzinfo=CHICAGO).timestamp())
HOUR = 3600


class Bench:
    """A meter, a clock that can be stepped, and a ledger of what the integrator gives out."""

    def __init__(self, poll=10, wh=1_000_000.0, resolution=1.0, start=NOON, shows=None):
        self.poll, self.wh, self.resolution = poll, wh, resolution
        self.shows = shows or (lambda wh: wh // resolution * resolution)
        self.wall, self.monotonic = float(start), 0.0
        self.integrator = Integrator(poll, "meter")
        self.ledger = {}

    def read(self, wh=None, kw=None, rollover=None, **counters):
        counters = {name: Count(value, 1) for name, value in counters.items()}
        if wh is not None:
            counters["import_wh"] = Count(wh, self.resolution, rollover)
        integrator = self.integrator
        integrator.add(self.wall, self.monotonic, Reading({} if kw is None else {"kw": kw}, counters))
        if integrator.retracted_from is not None:
            self.ledger = {s: i for s, i in self.ledger.items() if s < integrator.retracted_from}
            integrator.retracted_from = None
        for interval in integrator.closed:
            assert interval.start not in self.ledger, "an interval was overwritten"
            self.ledger[interval.start] = interval
        integrator.closed.clear()

    def wait(self, seconds, kw=0.0):
        self.wall += seconds
        self.monotonic += seconds
        self.wh += kw * seconds / 3.6

    def series(self, *counts, **more):
        for count in counts:
            self.read(count, **more)
            self.wait(self.poll)

    def run(self, seconds, kw, power=True):
        self.read(self.shows(self.wh), kw if power else None)
        for _ in range(round(seconds / self.poll)):
            self.wait(self.poll, kw)
            self.read(self.shows(self.wh), kw if power else None)

    def restart(self, identity="meter"):
        self.integrator = Integrator(self.poll, identity, json.loads(json.dumps(self.integrator.saved())))
        self.monotonic = 0.0

    @property
    def intervals(self):
        return list(self.ledger.values())

    @property
    def total(self):
        return sum(interval.wh for interval in self.intervals) + self.integrator.open_interval.wh

    @property
    def peak(self):
        return max(interval.kw for interval in [*self.intervals, self.integrator.open_interval])


def test_a_steady_load_gives_clock_aligned_measured_intervals():
    bench = Bench(poll=7)
    bench.run(HOUR + 7, kw=4)
    assert [(i.start - NOON, i.quality) for i in bench.intervals] == [
        (900 * n, Quality.MEASURED) for n in range(4)
    ]
    assert [i.wh for i in bench.intervals] == pytest.approx([1000] * 4, abs=1)


@pytest.mark.parametrize("phase", [2, 5, 8])
def test_a_load_that_switches_between_the_polls_at_a_boundary_keeps_its_peak(phase):
    bench = Bench(start=NOON - phase)
    for before, after in [(36, 360), (360, 36)]:
        bench.read(bench.wh, before)
        bench.wait(phase, before)
        bench.wait(10 - phase, after)
        bench.run(890, after)
    assert bench.peak == pytest.approx(360, abs=0.01)


def test_the_first_interval_is_an_estimate_when_metering_began_within_it():
    bench = Bench(start=NOON + 450)
    bench.run(1350, kw=4)
    assert [(i.wh, i.quality) for i in bench.intervals] == [
        (pytest.approx(500, abs=1), Quality.ESTIMATED),
        (pytest.approx(1000, abs=1), Quality.MEASURED),
    ]


@pytest.mark.parametrize(
    ("counts", "wh"),
    [
        pytest.param([3737, None, 0, 3746], 9, id="a zero after no reply"),
        pytest.param([3737, *[0] * 200, 3746, 3746], 9, id="zeros while the meter starts up"),
        pytest.param([3737, 0, 1, 2, 3, 3746, 3747], 10, id="another series for a moment"),
        pytest.param([1_000_000, None, None, 1_000_100, 1_000_100], 100, id="values that were dropped"),
        pytest.param([5000, 5010, 9e9, 5020], 20, id="one absurd reading"),
        pytest.param([5000, 5010, 9e9, 9e9, 9e9, 9e9, 5020], 20, id="an absurd reading that sticks"),
        pytest.param([5000, 5010, 55_000, 5020, 5030], 30, id="one wild but possible reading"),
        pytest.param([5000, 5010, 5040, 5020, 5030, 5050], 50, id="one slightly high reading"),
        pytest.param([2_636_000, 0, 1000, 2000, 2000], 2000, id="a reset"),
        pytest.param([2_636_000, 700_000, 700_010, 700_020, 700_030], 30, id="a used meter, lower"),
        pytest.param([2_636_000, 9e7, 9e7 + 10, 9e7 + 20, 9e7 + 30], 30, id="a used meter, higher"),
    ],
)
def test_glitches_and_resets_add_only_what_was_used(counts, wh):
    bench = Bench()
    totals = []
    for count in counts:
        bench.series(count, kw=0.0)
        totals.append(bench.integrator.import_wh)
    assert bench.total == wh
    assert totals == sorted(totals)


def test_a_wild_reading_after_a_gap_is_ignored():
    bench = Bench()
    bench.series(5000, 5010, kw=4.0)
    bench.wait(10 * HOUR)
    bench.series(90_000, 45_000, 45_010, 45_020, kw=4.0)
    assert bench.total == 40_020


def test_a_counter_wraps():
    bench = Bench()
    bench.series(4_294_967_290, 4, rollover=2**32, kw=3.6)
    assert bench.total == 10


def test_a_zero_on_a_short_counter_is_not_a_wrap():
    bench = Bench()
    bench.series(3737, 0, 3746, 3750, rollover=2**16, kw=1.0)
    assert bench.total == 13


def test_a_meter_reset_during_an_outage_keeps_what_it_has_counted_since():
    bench = Bench()
    bench.series(2_636_000, 2_636_010, kw=4.0)
    bench.wait(2 * HOUR)
    bench.series(5000, 5010, 5020, kw=4.0)
    assert (bench.total, bench.integrator.restarts) == (10 + 5020, 1)


@pytest.mark.parametrize(
    ("counts", "wh"),
    [
        pytest.param([0, 0, 0, 60_040, 60_050], 50, id="zeros as it starts up, close to the wrap"),
        pytest.param([30_000, 60_040, 60_050], 50, id="a low reading that looks like a wrap"),
        pytest.param([60_040, 64_000, 60_050, 60_060], 60, id="a high reading after a true one"),
        pytest.param([100, 110], 5646, id="a true wrap"),
    ],
)
def test_a_short_counter_after_a_gap(counts, wh):
    bench = Bench()
    bench.series(60_000, rollover=2**16, kw=1.0)
    bench.wait(10 * HOUR)
    bench.series(*counts, rollover=2**16, kw=1.0)
    assert bench.total == wh


def test_a_false_zero_as_the_very_first_count():
    bench = Bench()
    bench.series(0, 150_000, 150_010, 150_020, kw=4.0)
    assert bench.total <= 20


def test_a_fresh_series_that_passes_the_old_count_in_a_gap_is_still_the_fresh_one():
    bench = Bench()
    bench.series(20_000, 5, 15, 25, kw=4.0)
    bench.wait(10 * HOUR)
    bench.series(40_000, 40_010, kw=4.0)
    assert bench.total == 40_010


def test_a_wild_reading_just_after_a_reset():
    bench = Bench()
    bench.series(2_636_000, 5, 15, 50_000, 35, 45, 55, kw=4.0)
    assert bench.total == 55


@pytest.mark.parametrize("days", [0.5, 10])
def test_a_reset_during_a_power_cut_and_a_clock_that_missed_the_cut(days):
    bench = Bench(wh=50_000_000.0)
    bench.run(HOUR, kw=4)
    bench.wh = 96_000 * days
    bench.restart()
    bench.run(90, kw=4)
    bench.wall += days * 24 * HOUR
    bench.run(HOUR, kw=4)
    assert bench.total == pytest.approx(8100 + 96_000 * days, abs=1)
    assert bench.peak <= 4.05


def test_a_load_far_above_any_seen_is_followed_without_power_readings():
    bench = Bench()
    bench.run(1800, kw=5, power=False)
    bench.run(1800, kw=500, power=False)
    assert [interval.kw for interval in bench.intervals] == pytest.approx([5, 5, 500, 500], rel=0.04)


def reactive_run(bench, seconds, counted=True):
    for _ in range(seconds // bench.poll):
        bench.wait(bench.poll, kw=3.6)
        bench.read(bench.wh, 3.6, **({"import_varh": bench.wh} if counted else {}))


def test_a_step_backwards_makes_no_reactive_peak():
    bench = Bench()
    reactive_run(bench, HOUR)
    bench.wall -= 3 * HOUR
    reactive_run(bench, 4 * HOUR)
    assert max(interval.varh for interval in bench.intervals) == 900


def test_a_reactive_counter_that_is_late_back_makes_no_peak():
    bench = Bench()
    reactive_run(bench, HOUR)
    bench.wait(5 * HOUR, kw=3.6)
    reactive_run(bench, 60, counted=False)
    reactive_run(bench, HOUR)
    assert max(interval.varh for interval in bench.intervals) == 900


def test_counters_that_settle_in_turn_do_not_hold_each_other_up():
    bench = Bench()
    reactive_run(bench, 60)
    bench.wait(HOUR, kw=3.6)
    bench.read(None, 3.6, import_varh=bench.wh)
    reactive_run(bench, 40)
    assert bench.integrator.position.time == bench.wall


def float32(wh):
    return struct.unpack("f", struct.pack("f", wh / 1000))[0] * 1000


@pytest.mark.slow
@pytest.mark.parametrize("phase", [0, 333, 900])
@pytest.mark.parametrize(
    "meter",
    [
        pytest.param({"resolution": 1000}, id="steps of 1 kWh"),
        pytest.param({"resolution": 125, "shows": float32}, id="float32 above 1,048,576 kWh"),
        pytest.param({"shows": lambda wh: wh // 1000 * 1000}, id="steps that the profile does not declare"),
        pytest.param({"shows": lambda wh: wh // 100 * 100}, id="a counter refreshed once a minute"),
    ],
)
def test_a_coarse_counter_gives_true_demand(meter, phase):
    bench = Bench(poll=1, wh=1_100_000_000 + phase, **meter)
    bench.run(3 * HOUR, kw=6)
    assert bench.peak <= 6.03
    assert [interval.kw for interval in bench.intervals[1:]] == pytest.approx([6] * 11, rel=0.005)
    assert bench.total == pytest.approx(18_000, abs=1000)


def test_biased_power_readings_do_not_carry_the_ledger_away_from_the_counter():
    bench = Bench(poll=10, resolution=1000)
    for _ in range(24 * 360):
        bench.read(bench.shows(bench.wh), kw=6.6)
        bench.wait(10, kw=6)
    assert bench.total == pytest.approx(144_000, abs=1000)


def test_a_frozen_counter_that_catches_up_makes_no_peak():
    bench = Bench()
    bench.run(900, kw=4)
    frozen = bench.shows(bench.wh)
    for _ in range(400):
        bench.wait(10, kw=4)
        bench.read(frozen, kw=4)
    bench.run(1800, kw=4)
    assert bench.total == pytest.approx(4 * 6700 / 3.6, abs=12)
    assert bench.peak <= 4.05


@pytest.mark.parametrize("restart", [False, True])
def test_a_gap_is_spread_evenly(restart):
    bench = Bench()
    bench.run(900, kw=1)
    bench.wait(2 * HOUR - 10, kw=4)
    if restart:
        bench.restart()
    bench.run(10, kw=4)
    assert [(i.quality, round(i.kw, 1)) for i in bench.intervals[1:]] == [(Quality.ESTIMATED, 4.0)] * 8
    assert bench.total == pytest.approx(250 + 8000, abs=1)


def test_reactive_energy_of_a_gap_is_spread_with_the_rest():
    bench = Bench()
    bench.series(5000, 5000, kw=0.0, import_varh=100)
    bench.wait(2 * HOUR - 20)
    bench.series(5000, 5000, 5000, kw=0.0, import_varh=8100)
    assert [interval.varh for interval in bench.intervals] == pytest.approx([1000] * 8, abs=11)


def test_a_meter_with_no_counter_leaves_a_gap_empty():
    bench = Bench()
    bench.series(None, None, kw=0.0)
    bench.wait(10 * HOUR)
    bench.series(*[None] * 181, kw=0.7)
    assert bench.total == pytest.approx(350, abs=1)
    assert [(i.start - NOON) // 900 for i in bench.intervals] == [0, 40, 41]
    assert [i.quality for i in bench.intervals] == [Quality.ESTIMATED, Quality.ESTIMATED, Quality.MEASURED]


def test_export_is_recorded_and_never_netted():
    bench = Bench()
    bench.series(*[None] * 91, kw=-2.0)
    assert (bench.intervals[0].wh, bench.intervals[0].export_wh) == (0, 500)


def test_a_pulse_counter_gives_power_from_its_slope():
    bench = Bench(poll=1, resolution=10)
    bench.run(300, kw=36, power=False)
    assert bench.integrator.kw == pytest.approx(36, rel=0.02)
    bench.run(300, kw=0, power=False)
    assert bench.integrator.kw < 0.2


@pytest.mark.parametrize(("day", "count"), [((2026, 11, 1), 100), ((2027, 3, 14), 92)])
def test_the_days_when_the_clocks_change(day, count):
    year, month, date = day
    start, end = (datetime(year, month, date + n, tzinfo=CHICAGO).timestamp() for n in (0, 1))
    bench = Bench(poll=30, start=start)
    bench.run(end - start, kw=4)
    assert len(bench.intervals) == count
    assert bench.peak == pytest.approx(4, abs=0.005)


@pytest.mark.parametrize("off_for", [60, 6 * HOUR + 30, 6 * HOUR + 840, 9 * HOUR, 30 * 24 * HOUR])
@pytest.mark.parametrize("error", [6 * HOUR, NOON])
def test_booting_with_a_slow_clock(off_for, error):
    bench = Bench()
    bench.run(HOUR, kw=4)
    before = bench.intervals
    bench.wait(off_for, kw=4)
    bench.restart()
    bench.wall -= error
    bench.run(90, kw=4)
    bench.wall += error
    bench.run(HOUR, kw=4)
    assert bench.intervals[:4] == before
    assert bench.total == pytest.approx(4 * (2 * HOUR + off_for + 90) / 3.6, abs=2)
    assert [interval.wh for interval in bench.intervals] == pytest.approx(
        [1000] * len(bench.intervals), abs=12
    )
    assert bench.peak <= 4.05


def test_a_new_peak_during_a_restart_of_the_daemon_alone_is_kept():
    bench = Bench()
    bench.run(25 * HOUR, kw=4)
    monotonic = bench.monotonic
    bench.restart()
    bench.monotonic = monotonic
    bench.wait(890, kw=9)
    bench.run(10, kw=9)
    assert bench.peak == pytest.approx(9, abs=0.01)


def test_a_slow_clock_that_is_never_put_right_makes_no_peak():
    bench = Bench()
    bench.run(HOUR, kw=4)
    bench.wait(6 * HOUR, kw=4)
    bench.restart()
    bench.wall -= 6 * HOUR - 30
    bench.run(2 * HOUR, kw=4)
    assert bench.total == pytest.approx(4 * 9000, abs=2)
    assert bench.peak <= 4.01


def test_a_first_start_in_1970_loses_nothing():
    bench = Bench(start=20)
    bench.run(90, kw=4)
    assert bench.integrator.open_interval is None
    bench.wall = NOON
    bench.run(900, kw=4)
    assert (bench.intervals[0].start, bench.total) == (NOON, pytest.approx(1100, abs=1))
    assert bench.peak <= 4.01


@pytest.mark.parametrize("step", [5, 100, 1000, 3 * HOUR])
def test_a_step_backwards(step):
    bench = Bench()
    bench.run(HOUR + 300, kw=4)
    bench.wall -= step
    bench.run(4 * HOUR, kw=4)
    assert bench.total == pytest.approx(4 * (5 * HOUR + 300) / 3.6, abs=2)
    assert bench.peak <= 4.02


def test_a_leap_into_the_future_is_taken_back():
    bench = Bench()
    bench.run(HOUR, kw=4)
    bench.wall += 40 * 24 * HOUR
    bench.run(600, kw=4)
    bench.wall -= 40 * 24 * HOUR
    bench.run(1200, kw=4)
    assert [interval.wh for interval in bench.intervals] == pytest.approx([1000] * 6, abs=12)


def test_a_new_multiplier_starts_a_new_series():
    bench = Bench()
    bench.series(5000, 5010, kw=4.0)
    bench.restart(identity="meter x 40")
    bench.series(200_400, 200_800, 201_200, kw=144.0)
    assert bench.total == 10 + 800


@pytest.mark.parametrize("seed", range(20))
def test_intervals_always_add_up_to_the_counter(seed):
    dice = random.Random(seed)
    bench = Bench(poll=dice.choice([1, 10, 60]))
    first = bench.wh
    bench.poll, poll = 60, bench.poll
    bench.run(25 * HOUR, kw=15)
    bench.poll = poll
    for _ in range(60):
        kw = dice.uniform(0, 20)
        bench.run(dice.randint(3, 40) * bench.poll, kw)
        fault = dice.choice(["outage", "restart", "glitch", "step", "none"])
        if fault == "glitch":
            bench.read(dice.choice([0, 1e12, bench.wh + 40_000, bench.wh / 2]), kw)
        if fault == "step":
            bench.wall += dice.uniform(-HOUR, HOUR)
        if fault in ("outage", "restart"):
            bench.wait(dice.uniform(0, 3 * HOUR), kw)
        if fault == "restart":
            bench.restart()
    bench.run(3 * bench.poll, kw=0)
    assert bench.total == math.floor(bench.wh) - first
    assert bench.peak <= 20.1
