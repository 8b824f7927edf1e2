"""Jumps, freezes, rollbacks and opposed phases. Each expectation comes from the load that was simulated."""

import random

import pytest

from drivers.polling import Poll
from tariffs.model.intervals import Quality
from tests.agent.metering.simulated_site import DAY, HOUR, NOON, Site


@pytest.mark.parametrize("at", [1200, 1795], ids=["within", "on a boundary"])
@pytest.mark.parametrize(
    ("poll", "kwh"), [(1, 0.2), (10, 0.2), (60, 0.2), (10, 7), (300, 7), (900, 7), (10, 700), (300, 700)]
)
def test_a_jump_is_billed_and_is_no_demand(poll, kwh, at):
    site = Site(poll)
    site.run(at, 40)
    site.counts["import_wh"] += 1000 * kwh
    site.counts["import_varh"] += 1000 * kwh
    site.run(4504 - at, 40)
    assert site.kwh == pytest.approx(50 + kwh, abs=0.04)
    assert site.peak == pytest.approx(40, abs=0.05)
    assert max(interval.varh for interval in site.intervals) == pytest.approx(5000, abs=15)
    assert sum(each.untimed_wh for each in site.intervals) == pytest.approx(1000 * kwh, abs=5)
    assert "is not counted as demand" in site.live.problem
    site.run(HOUR, 40)
    assert site.live.problem is None


@pytest.mark.parametrize("how", ["stop", "kill", "reboot"])
@pytest.mark.parametrize("when", ["before", "during", "after"])
def test_a_jump_around_a_short_stop_is_no_demand(how, when):
    site = Site()
    site.run(2000, 40)
    site.counts["import_wh"] += 7000 * (when == "before")
    site.run(10, 40)
    site.counts["import_wh"] += 7000 * (when == "during")
    site.stop(60, 40, how)
    site.run(10, 40)
    site.counts["import_wh"] += 7000 * (when == "after")
    site.run(1524, 40)
    assert site.kwh == pytest.approx(47, abs=0.02)
    assert site.peak == pytest.approx(40, abs=0.05)
    assert site.problems


QUIRKS = [
    {},
    {"poll": 300},
    {"step": 1000},
    {"refresh": 60},
    {"refresh": 300},
    {"refresh": 280},
    {"refresh": 300, "stale_power": True},
    {"refresh": 170, "stale_power": True},
]


@pytest.mark.parametrize("quirks", QUIRKS, ids=str)
@pytest.mark.parametrize("at", [1800, 2000, 2650])
def test_a_true_surge_is_demand_and_no_fault(quirks, at):
    site = Site(**quirks)
    site.run(at, 10)
    site.run(4000 - at, 200)
    site.run(1500, 10)
    assert site.peak == pytest.approx(200, rel=0.01)
    assert not site.problems


@pytest.mark.parametrize("refresh", [170, 300])
@pytest.mark.parametrize("at", [1900, 2150, 2390])
def test_a_short_surge_is_not_drawn_out_by_power_that_is_refreshed_rarely(refresh, at):
    site = Site(refresh=refresh, stale_power=True)
    site.run(at, 10)
    site.run(305, 200)
    site.run(1500, 10)
    # The moment of each refresh is known only to a poll, which is 2.2 kW at either end.
    assert site.peak == pytest.approx(10 + 190 * 305 / 900, abs=4.4)


def test_a_surge_that_the_power_reading_shows_late_is_demand():
    site = Site()
    site.run(1800, 10)
    site.power_factor = 0.05
    site.run(60, 200)
    site.power_factor = 1
    site.run(850, 200)
    assert site.peak == pytest.approx(200, rel=0.01)
    assert site.live.problem is None


def test_a_surge_that_came_and_went_before_a_kill_is_demand():
    site = Site()
    site.run(1900, 10)
    site.run(450, 100)
    site.run(100, 10)
    site.stop(10, 10, "kill")
    site.run(400, 10)
    assert site.peak == pytest.approx(55, abs=0.1)


@pytest.mark.parametrize("factor", [0, -1, 0.001, 0.5])
@pytest.mark.parametrize("poll", [10, 60])
def test_power_that_is_wrong_for_good_is_set_aside(factor, poll):
    site = Site(poll)
    site.power_factor = factor
    site.run(HOUR + 10, 100)
    assert [each.kw for each in site.ledger.values()] == pytest.approx([100] * 4, rel=0.01)
    assert "demand is taken from the counter alone" in site.live.problem
    site.power_factor = 1
    site.run(2 * HOUR, 100)
    assert site.live.problem is None


def test_a_jump_stays_untimed_when_power_is_set_aside_just_after_it():
    site = Site()
    site.run(1000, 100)
    site.counts["import_wh"] += 200_000
    site.power_factor = 0.5
    site.run(HOUR, 100)
    assert site.peak < 110


@pytest.mark.parametrize("stop", [None, "within", "at the end"])
@pytest.mark.parametrize("how", ["kill", "reboot"])
@pytest.mark.parametrize(("kw", "frozen"), [(10, "all"), (10, "counter"), (0, "all"), (0.03, "all")])
def test_a_freeze_is_a_gap(kw, frozen, how, stop):
    site = Site()
    site.run(1000, kw)
    site.frozen = frozen
    site.run(1500, 40)
    if stop == "within":
        site.stop(30, 40, how)
    site.run(1300, 40)
    if kw == 10:
        assert "stand still" in site.live.problem
        assert not site.live.is_fresh(site.seconds - site.boot)
        assert len(site.ledger) == 1
    if stop == "at the end":
        site.stop(30, 40, how)
    site.frozen = None
    site.run(5404 - site.seconds, 40)
    assert site.kwh == pytest.approx((997 * kw + 4403 * 40) / HOUR, abs=0.01)
    # With next to no load, the count last moved long before the freeze.
    spread_kw = 40 if kw else 40 * 2800 / 3800
    assert [(each.quality, each.kw) for each in site.intervals[2:4]] == [
        (Quality.ESTIMATED, pytest.approx(spread_kw, rel=0.04))
    ] * 2
    assert site.peak <= 40.05
    assert site.live.problem is None


@pytest.mark.parametrize("quirks", [{}, {"step": 1000}, {"refresh": 300, "stale_power": True}], ids=str)
@pytest.mark.parametrize("idle_kw", [0, 0.02])
def test_an_idle_site_is_no_fault(quirks, idle_kw):
    site = Site(**quirks)
    site.run(900, 5)
    site.run(3 * HOUR, idle_kw)
    site.run(HOUR, 40)
    assert not site.problems
    assert {each.quality for each in site.intervals[2:]} == {Quality.MEASURED}


@pytest.mark.parametrize("how", [None, "stop", "kill", "reboot"])
@pytest.mark.parametrize("kwh", [3, 150, 1e6])
@pytest.mark.parametrize("fall", ["rollback", "reset"])
def test_a_fall_is_a_reset_only_if_the_count_fits_one(fall, kwh, how):
    site = Site(count=1000 * kwh)
    site.run(904, 6)
    site.counts["import_wh"] = 0 if fall == "reset" else site.counts["import_wh"] - 1500
    if how:
        site.stop(600, 6, how)
    site.run(2704 - site.seconds, 6)
    # A rollback loses what was used before its first count was read: 1 kWh in the stop.
    assert site.kwh == pytest.approx(3.5 if how and fall == "rollback" else 4.5, abs=0.03)
    assert ("fits a reset" if fall == "reset" else "fits no reset") in site.live.problem
    site.assert_totals_never_fell()


COUNTERS = [{}, {"step": 100}, {"refresh": 60}, {"poll": 60}]


@pytest.mark.parametrize("quirks", COUNTERS, ids=str)
@pytest.mark.parametrize(("kw", "opposed"), [(1, 2), (-1, 2), (10, 30)])
@pytest.mark.parametrize("gap", [0, 300, 2 * HOUR])
def test_opposed_phases_cancel(quirks, kw, opposed, gap):
    site = Site(nets=True, **quirks)
    site.run(HOUR, kw, opposed)
    if gap:
        site.stop(gap, kw, "kill", opposed)
    site.run(HOUR + 4, kw, opposed)
    hours = 2 + gap / HOUR
    assert (site.kwh, site.export_kwh) == pytest.approx((max(kw, 0) * hours, max(-kw, 0) * hours), abs=0.25)
    assert site.peak == pytest.approx(max(kw, 0), abs=0.45)
    assert not site.problems
    site.assert_totals_never_fell()


@pytest.mark.parametrize("quirks", [{}, {"step": 100}, {"refresh": 60}, {"refresh": 120}], ids=str)
def test_import_in_one_minute_and_export_in_the_next_are_both_kept(quirks):
    site = Site(nets=True, **quirks)
    for _ in range(60):
        site.run(60, 3)
        site.run(60, -2)
    site.run(200, 0)
    assert (site.kwh, site.export_kwh) == pytest.approx((3, 2), abs=0.21)


def test_phases_that_are_not_netted_are_no_contradiction():
    site = Site(refresh=60)
    site.run(HOUR + 14, 10, opposed=20)
    assert (site.kwh, site.export_kwh, site.peak) == pytest.approx((30, 20, 30), abs=0.1)
    assert not site.problems


def test_netting_carries_on_from_a_state_that_was_saved_without_it():
    site = Site()
    site.run(1804, 1, opposed=2)
    site.commit()
    del site.saved["freeze"], site.saved["netter"]
    for channel in site.saved["channels"]:
        for key in ("withheld", "witness", "watts", "behind", "seen"):
            del channel[key]
    imported, exported = site.published[-1]
    site.meter.nets_phases = True
    site.start()
    site.run(HOUR, 1, opposed=2)
    assert site.published[-1] == pytest.approx((imported + 1000, exported), abs=3)


@pytest.mark.parametrize("count", [-5e4, 500, 1e5, 1e9])
@pytest.mark.parametrize("kw_in_stop", [4, -4])
@pytest.mark.parametrize("how", ["stop", "kill", "reboot"])
def test_a_net_counter_across_a_restart(count, kw_in_stop, how):
    site = Site(count=count, net=True)
    site.run(HOUR, 4)
    site.run(HOUR + 4, -4)
    site.stop(900, kw_in_stop, how)
    site.run(HOUR, -4)
    site.run(HOUR, 4)
    expected = (9, 8) if kw_in_stop > 0 else (8, 9)
    assert (site.kwh, site.export_kwh) == pytest.approx(expected, abs=0.05)
    site.assert_totals_never_fell()


@pytest.mark.parametrize("meter", [{}, {"count": -1e9}, {"net": True}, {"nets": True}], ids=str)
def test_the_totals_never_fall_after_a_kill(meter):
    """A negative count stands for a meter with no counter."""
    site = Site(**meter)
    site.run(1000, 6)
    site.run(300, -6)
    site.run(400, 6)
    site.stop(20, 6, "kill")
    site.run(1000, 6)
    site.run(1000, -6)
    site.assert_totals_never_fell()
    assert None not in site.published[-1]


@pytest.mark.parametrize("silent_days", [2.4, 5])
def test_a_leap_that_is_put_right_while_the_meter_is_silent_is_taken_back(silent_days):
    site = Site(poll=900, phase=0)
    site.run(2 * HOUR, 4)
    site.clock_error = 3 * DAY
    site.run(2 * HOUR, 2)
    site.clock_error = 0
    site.run(round(silent_days * DAY), 4, polled=False)
    site.run(DAY, 4)
    assert {each.kw for each in site.ledger.values() if each.quality is Quality.MEASURED} == {4}
    assert min(each.kw for each in site.ledger.values()) > 3.8


@pytest.mark.parametrize("how", ["kill", "reboot"])
def test_a_restart_does_not_forget_that_a_leap_was_put_right_while_the_meter_was_silent(how):
    site = Site(poll=900, phase=0)
    site.run(2 * HOUR, 4)
    site.clock_error = 26 * HOUR
    site.run(2 * HOUR, 4)
    site.clock_error = 0
    site.silence(6, 4)  # The ledger is then only 20 hours ahead, as a slow clock could explain.
    site.stop(900, 4, how)
    site.run(HOUR, 4)
    site.run(HOUR, 9)
    assert [each.kw for each in site.ledger.values()] == pytest.approx([4] * 44 + [9] * 4, abs=0.01)


def test_a_clock_that_is_days_slow_for_a_moment_at_a_reboot_takes_nothing_back():
    site = Site(poll=900, phase=0)
    site.run(HOUR, 4)
    site.clock_error = 3 * DAY  # This step is right: the clock had been slow.
    site.run(HOUR, 9)
    before = dict(site.ledger)
    site.stop(900, 4, "reboot")
    site.live.take(Poll("main", NOON + DAY, 20, None, "no reply"))
    site.run(HOUR, 4)
    assert before.items() < site.ledger.items()


@pytest.mark.parametrize("seed", range(30))
def test_no_false_peak_and_no_true_peak_lost(seed):
    dice = random.Random(seed)
    quirks = dice.choice([{}, {}, {"step": 100}, {"refresh": 60}, {"nets": True}])
    site = Site(poll=dice.choice([5, 10, 30, 60]), phase=dice.randrange(60), **quirks)
    usual = dice.uniform(5, 300)
    surge = usual * dice.uniform(1.2, 8)
    surge_at = dice.randrange(1, 8)
    site.run(1800, usual)
    for turn in range(8):
        if turn == surge_at:
            site.run(1900, surge)
        kw = usual * dice.uniform(0.1, 1)
        site.run(dice.randint(400, 900), kw)
        fault = dice.choice(["jump", "freeze", "rollback", "none"])
        if fault == "jump":
            site.counts["import_wh"] += 1000 * usual * dice.choice([0.01, 0.2, 5])
        elif fault == "rollback":
            site.counts["import_wh"] -= dice.uniform(200, 5000)
        elif fault == "freeze":
            site.frozen = dice.choice(["all", "counter"])
            site.run(dice.randint(30, 3000), usual)
        if dice.random() < 0.4:
            site.stop(dice.randint(5, 200), kw, dice.choice(["stop", "kill", "reboot"]))
            if fault == "rollback":  # What neither the meter nor the ledger had saved is gone.
                site.assert_totals_never_fell()
                site.published.clear()
        site.frozen = None
        site.run(400, kw)
    assert site.peak == pytest.approx(surge, rel=0.01, abs=0.8)
    site.assert_totals_never_fell()
