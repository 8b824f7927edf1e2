"""A bill closes once, whatever the clock does around its end."""

from tests.rig import Rig, at, write_config

DAY = 86400


def closed_kwh(rig):
    return [bill["kwh"] for bill in rig.broker.payloads("bill/closed")]


def test_a_leap_that_is_put_right_while_the_meter_is_silent_closes_no_bill(tmp_path):
    with Rig(write_config(tmp_path, 'tariff = "FD"', poll=600), "2025-06-30 20:00") as rig:
        rig.run(3600, kw=6)
        rig.clock.now += 2 * DAY
        rig.run(1200, kw=6)
        rig.away.add("main")
        rig.clock.now -= 2 * DAY
        rig.run("2025-07-03 06:00", kw=6)
        assert closed_kwh(rig) == []
        rig.away.clear()
        rig.run(3 * 3600, kw=6)
    assert closed_kwh(rig) == [24]  # 6 kW from 20:00 to midnight


def test_a_clock_that_goes_from_1970_to_days_ahead_is_given_its_hour(tmp_path):
    with Rig(write_config(tmp_path, 'tariff = "FD"', poll=60), "2025-06-30 20:00") as rig:
        rig.run(3600, kw=6)
        rig.kill()
        rig.clock.now = 30.0
        rig.start()
        rig.run(120, kw=6)
        rig.clock.now = at("2025-07-03 12:00")
        rig.run(1800, kw=6)
    assert closed_kwh(rig) == []
