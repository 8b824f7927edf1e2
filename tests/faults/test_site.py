"""Faults of the clock and the counter, and late data, one at a time through the whole site."""

import time

import pytest

from agent.accounts.signals import PublishIntervals
from agent.ledger.intervals import Source
from drivers.model.reading import Count, Reading
from drivers.polling import Poll
from tariffs.model.intervals import Quality
from tests.faults.gateway import no_writes
from tests.rig import Rig, at, iso, write_config

pytestmark = pytest.mark.slow

HOUR, DAY = 3600, 86400
SLOW = PublishIntervals(600, 3600, DAY)
SECOND_METER = (
    '[meters.annex]\nprofile = "sunspec"\nurl = "tcp://127.0.0.1:2"\naccount = "main"\npoll_seconds = 60'
)
EVENING = """
format = 1
name = "Evening peak"
timezone = "America/Chicago"

[calendar.seasons.year]
dates = "Jan 1 - Dec 31"
weekends = { on-peak = "18:00-21:00" }
other_hours = "off-peak"

[prices.2026-01]
energy = [{ period = "on-peak", cents = 30 }, { period = "off-peak", cents = 10 }]
"""


def site(tmp_path, start, pace=SLOW, poll=60, **config):
    return Rig(write_config(tmp_path, poll=poll, **config), start, pace)


def entries(rig):
    return list(rig.ledger.intervals.entries(Source("account", "main")))


def intervals(rig):
    return [entry.interval for entry in entries(rig)]


def closed(rig):
    return [each.bill for each in rig.ledger.bills.closed("main")]


def switched_off(rig, seconds, kw, clock_error=None):
    """With a `clock_error` it is a reboot, and not just a restart."""
    rig.stop()
    rig.run(seconds, kw)
    if clock_error is not None:
        rig.clock.uptime = 20.0
        rig.clock.now += clock_error
    rig.start()


def show(rig, *counts, rollover=None, name="main"):
    for count in counts:
        reading = None if count is None else Reading({"kw": 1.0}, {"import_wh": Count(count, 1, rollover)})
        rig.site.take_poll(
            Poll(name, rig.clock.now, rig.clock.uptime, reading, None if reading else "no reply")
        )
        rig.site.step()
        rig.clock.advance(10)


@pytest.mark.parametrize(
    ("counts", "kwh"),
    [
        pytest.param([3737, None, 0, 3746], 0.009, id="a zero after no reply"),
        pytest.param([5000, 5010, 9e6, 5020], 0.02, id="a wild reading"),
        pytest.param([4_294_967_290, 4], 0.01, id="a wrap"),
        pytest.param([2_636_000, 0, 1000, 2000], 2, id="a reset"),
    ],
)
def test_the_bill_has_only_what_was_used(tmp_path, counts, kwh, caplog):
    with site(tmp_path, "2026-07-15 12:00", poll=10) as rig:
        show(rig, *counts, rollover=2**32)
        rig.stop()
        assert rig.broker.last("bill")["kwh"] == kwh
        totals = [usage["import_kwh"] for usage in rig.broker.payloads("usage")]
    assert totals == sorted(totals)
    assert ("was reset or replaced" in caplog.text) == (kwh == 2)


def test_frozen_readings_are_a_gap_that_the_health_names(tmp_path):
    with site(tmp_path, "2026-07-15 12:00", PublishIntervals(), poll=10) as rig:
        rig.run(840, kw=1)
        count = round(rig.wh["main"])
        show(rig, *[count] * 276)
        assert "stand still" in rig.broker.last("health")["meters"]["main"]
        assert rig.broker.last("demand")["headroom_kw"] is None
        assert not intervals(rig)
        rig.wh["main"] += 40 * 2760 / 3.6
        rig.run(900, kw=40)
        assert [(each.kw, each.quality) for each in intervals(rig)[1:4]] == [
            (pytest.approx(40, abs=0.01), Quality.ESTIMATED)
        ] * 3
        assert rig.broker.last("health")["meters"]["main"] is None
        assert not any(entry.provisional for entry in entries(rig))


def test_a_gap_is_billed_as_an_estimate_and_makes_no_peak(tmp_path):
    with site(tmp_path, "2026-07-15 12:00") as rig:
        rig.run(0, kw=4)
        rig.away.add("main")
        rig.run(2 * HOUR - 60, kw=4)
        rig.away.clear()
        rig.run(60, kw=4)
        rig.stop()
        bill = rig.broker.last("bill")
    assert (bill["kwh"], bill["estimated_kwh"], bill["max_kw"]) == (8, 8, 4)


@pytest.mark.parametrize(
    ("day", "after", "count"), [("2026-11-01", "2026-11-02", 100), ("2027-03-14", "2027-03-15", 92)]
)
def test_the_days_when_the_clocks_change(tmp_path, day, after, count):
    tariff = tmp_path / "evening.toml"
    tariff.write_text(EVENING)
    with site(
        tmp_path, f"{day} 00:00", PublishIntervals(600, 3600, 0), poll=900, account='tariff = "evening.toml"'
    ) as rig:
        slots = [slot for slot in rig.broker.last("forecast") if slot["start"].startswith(day)]
        assert len(slots) == count
        assert next(slot["start"] for slot in slots if slot["value"] == 0.3) == iso(f"{day} 18:00")
        for _ in range(count):
            assert rig.site.due == rig.clock.now + 900  # what the daemon sets its timer by
            rig.run(900, kw=4)
        assert rig.clock.now == at(f"{after} 00:00")
        assert [each["kw"] for each in rig.broker.payloads("interval")] == [4] * count
        assert next(each["time"] for each in rig.broker.payloads("price") if each["price"] == 0.3) == iso(
            f"{day} 18:00"
        )


@pytest.fixture
def host_zone(monkeypatch):
    def use(zone):
        monkeypatch.setenv("TZ", zone)
        time.tzset()

    yield use
    monkeypatch.undo()
    time.tzset()


def test_the_hosts_zone_changes_nothing(tmp_path, host_zone):
    said = []
    for number, zone in enumerate(["America/Chicago", "UTC", "Asia/Tokyo"]):
        host_zone(zone)
        (folder := tmp_path / str(number)).mkdir()
        with site(folder, "2026-06-30 10:00", poll=900) as rig:
            rig.run("2026-07-01 14:00", kw=4)
            assert [bill["kwh"] for bill in closed(rig)] == [14 * 4]
            said.append(rig.broker.sent)
    assert said[0] == said[1] == said[2]


@pytest.mark.parametrize("clock_error", [None, 0], ids=["restart", "reboot"])
def test_a_stop_over_the_end_of_june(tmp_path, clock_error, caplog):
    caplog.set_level("INFO")
    with site(tmp_path, "2026-06-30 23:00") as rig:
        rig.run("2026-06-30 23:50", kw=6)
        switched_off(rig, 1800, 6, clock_error)
        rig.run("2026-07-01 02:00", kw=6)
        switched_off(rig, 0, 6)
        rig.run("2026-07-01 03:00", kw=6)
        assert [(bill["billing_month"], bill["kwh"]) for bill in closed(rig)] == [("2026-06", 6)]
        rig.stop()
        assert rig.broker.last("bill")["kwh"] == 18
    assert caplog.text.count("closed main's bill") == 1


@pytest.mark.parametrize(
    "error", [-6 * HOUR, -700 * DAY, -at("2026-07-01 06:20")], ids=["6 hours", "2 years", "1970"]
)
def test_june_is_not_closed_by_a_slow_clock(tmp_path, error, caplog):
    caplog.set_level("INFO")
    with site(tmp_path, "2026-06-30 23:00", poll=30) as rig:
        rig.run("2026-06-30 23:50", kw=6)
        before = entries(rig)
        switched_off(rig, 6.5 * HOUR, 6, error)
        rig.run(90, kw=6)
        rig.clock.now -= error
        rig.run("2026-07-01 08:00", kw=6)
        assert entries(rig)[:3] == before
        assert [each.wh for each in intervals(rig)] == [1500] * 36
        assert [bill["kwh"] for bill in closed(rig)] == [6]
        assert max(each["kw"] for each in rig.broker.payloads("interval")) <= 6.01
    assert caplog.text.count("closed main's bill") == 1


def test_a_clock_from_years_ago_meets_years_of_ledger(tmp_path):
    with site(tmp_path, "2026-01-01 00:00", poll=900) as rig:
        for _ in range(2):
            rig.run(900, kw=4)
            rig.stop()
            rig.clock.advance(300 * DAY)
            rig.start()
        rig.run(1800, kw=4)
        switched_off(rig, 0, 4, clock_error=-1000 * DAY)
        rig.run(1800, kw=4)
        assert rig.broker.last("health")["clock"] == "it is behind the ledger"


def test_a_step_backwards_overwrites_nothing_and_makes_no_peak(tmp_path):
    with site(tmp_path, "2026-07-15 12:00") as rig:
        rig.run(2 * HOUR, kw=4)
        before = entries(rig)
        rig.clock.now -= HOUR
        rig.run(2 * HOUR, kw=4)
        assert entries(rig)[:8] == before
        assert sum(each.wh for each in intervals(rig)) == 16_000
        assert max(each.kw for each in intervals(rig)) <= 4.01


@pytest.mark.parametrize("days", [3, 30_000])
def test_a_leap_ahead_is_taken_back_hours_and_a_restart_later(tmp_path, days):
    with site(tmp_path, "2026-06-30 12:00") as rig:
        rig.run(HOUR, kw=4)
        rig.broker.connected = days == 3
        rig.clock.now += days * DAY
        rig.run(2 * HOUR, kw=4)
        assert closed(rig) and len(entries(rig)) < 401 * 96
        while rig.site.busy:
            rig.site.step()
        switched_off(rig, 0, 4)
        rig.clock.now -= days * DAY
        rig.run(2 * HOUR, kw=4)
        assert [each.wh for each in intervals(rig)] == [1000] * 20
        assert not closed(rig)
        if days == 3:  # subscribers hold the intervals that were taken back, at revision 1
            assert [entry.revision for entry in entries(rig)] == [1] * 4 + [2] * 16


@pytest.mark.parametrize("wrong", ["2024-03-05 08:00", "2036-01-01 00:00"])
def test_a_first_start_by_a_wrong_date_leaves_no_trace(tmp_path, wrong):
    with site(tmp_path, wrong) as rig:
        rig.run(1200, kw=3)
        rig.clock.now = at("2026-07-15 12:00")
        rig.run(2 * HOUR, kw=3)
        assert [each.start for each in intervals(rig)] == list(
            range(at("2026-07-15 12:00"), int(rig.clock.now), 900)
        )
        assert sum(each.wh for each in intervals(rig)) == 7000
        assert max(each.kw for each in intervals(rig)) == 3
        assert not closed(rig)


def test_a_clock_that_falls_to_1970_leaves_no_load_shed(tmp_path):
    with site(tmp_path, "2026-07-15 14:00", more='[loads.heater]\nkw = 4\ntopic = "relay"') as rig:
        rig.send(
            "accounts/main/event/set",
            {"kind": "shed", "start": iso("2026-07-15 14:00"), "end": iso("2026-07-15 15:00")},
        )
        rig.run(300, kw=4)
        assert rig.broker.last("relay") == "OFF"
        rig.clock.now = 100
        rig.run(300, kw=4)
        assert rig.broker.last("relay") == "ON"


def test_an_account_is_provisional_while_a_meter_is_away_and_is_then_corrected(tmp_path):
    with site(tmp_path, "2026-06-30 23:00", PublishIntervals(), more=SECOND_METER) as rig:
        rig.run("2026-06-30 23:30", kw=4)
        rig.away.add("annex")
        rig.run("2026-07-01 00:30", kw=4)
        assert rig.broker.last("bill")["provisional"] and rig.broker.last("demand")["headroom_kw"] is None
        assert not closed(rig)
        rig.away.clear()
        rig.run("2026-07-01 00:35", kw=4)
        told = [
            (each["kwh"], each["provisional"], each["revision"]) for each in rig.broker.payloads("interval")
        ]
        assert told == [(2, False, 1)] * 2 + [(1, True, 1)] * 4 + [(2, False, 2)] * 4
        assert not rig.broker.last("bill")["provisional"]
        assert [(bill["kwh"], bill["provisional"]) for bill in closed(rig)] == [(8, False)]


def test_a_meter_that_first_answers_late_leaves_nothing_provisional(tmp_path):
    with site(tmp_path, "2026-07-15 12:00", more=SECOND_METER) as rig:
        rig.away.add("annex")
        rig.run(HOUR + 300, kw=4)
        assert [entry.provisional for entry in entries(rig)] == [True] * 4
        rig.away.clear()
        rig.run(HOUR, kw=4)
        assert [(entry.provisional, entry.revision) for entry in entries(rig)] == [(False, 2)] * 4 + [
            (False, 1)
        ] * 4


def wait_days(rig, days):
    for _ in range(2 * days):
        rig.clock.advance(DAY / 2)
        rig.run(0, kw=0)


def test_a_bill_closes_without_a_meter_after_35_days_and_then_stands(tmp_path):
    with site(tmp_path, "2026-06-30 23:00", more=SECOND_METER) as rig:
        rig.run("2026-06-30 23:30", kw=4)
        rig.away.add("annex")
        rig.run("2026-07-01 02:00", kw=4)
        wait_days(rig, 34)
        assert not closed(rig)
        wait_days(rig, 1)
        (june,) = closed(rig)
        assert (june["kwh"], june["provisional"]) == (6, True)
        rig.away.clear()
        rig.run(300, kw=0)
        assert closed(rig)[0] == june
        assert [bill["billing_month"] for bill in closed(rig)] == ["2026-06", "2026-07"]


def test_a_month_with_no_data_is_closed_when_its_only_meter_returns(tmp_path):
    with site(tmp_path, "2026-06-30 23:00") as rig:
        rig.run("2026-06-30 23:30", kw=4)
        rig.away.add("main")
        wait_days(rig, 70)
        assert [(bill["billing_month"], bill["provisional"]) for bill in closed(rig)] == [("2026-06", True)]
        rig.away.clear()
        rig.wh["main"] += 70 * 24_000
        rig.run(300, kw=0)
        july = closed(rig)[1]
        assert july["kwh"] == july["estimated_kwh"] == pytest.approx(31 * 24, abs=0.01)


def test_a_bill_waits_for_its_hourly_prices(tmp_path):
    with site(tmp_path, "2026-06-30 23:00", account='tariff = "RTP"') as rig:
        rig.run("2026-07-01 02:00", kw=400)
        assert not closed(rig)
        hour = {"start": iso("2026-06-30 23:00"), "end": iso("2026-07-01 00:00"), "value": 0.05}
        rig.send("accounts/main/prices/set", [hour])
        assert [(bill["kwh"], bill["provisional"]) for bill in closed(rig)] == [(400, False)]


def test_intervals_wait_in_memory_while_the_disk_is_full(tmp_path):
    with site(tmp_path, "2026-07-15 12:00") as rig:
        rig.run(900, kw=4)
        with no_writes():
            rig.run(HOUR, kw=4)
        assert rig.broker.last("health")["ledger"] and len(entries(rig)) == 1
        rig.run(900, kw=4)
        assert [(each.wh, each.quality) for each in intervals(rig)] == [(1000, Quality.MEASURED)] * 6
        assert rig.broker.last("health")["ledger"] is None


@pytest.mark.parametrize(("meter", "is_logged"), [("", False), ("multiplier = 40", True)])
def test_the_log_says_when_new_settings_start_the_count_again(tmp_path, caplog, meter, is_logged):
    with site(tmp_path, "2026-07-15 10:00") as rig:
        rig.run(1000, kw=2)
        rig.stop()
        write_config(tmp_path, poll=60, meter=meter)
        rig.start()
    assert ("meter main has new settings" in caplog.text) == is_logged
