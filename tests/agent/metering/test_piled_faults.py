"""One fault on top of another, or on a meter with a quirk. Expectations come from the simulated load."""

import pytest

from agent.metering.counter import Bounds, Counter
from drivers.model.reading import Count
from tariffs.model.intervals import Quality
from tests.agent.metering.simulated_site import HOUR, Site


def test_a_kill_does_not_forget_that_a_jump_was_contradicted():
    site = Site()
    site.run(900, 200)
    site.run(2 * HOUR + 20, 40)
    site.counts["import_wh"] += 7000  # The site's old peak would explain this in a gap, but not in a poll.
    site.run(300, 40)
    site.stop(20, 40, "kill")
    site.run(600, 40)
    assert site.intervals[9].kw == pytest.approx(40, abs=0.05)


def test_time_that_the_clock_has_only_skipped_explains_no_jump():
    site = Site()
    site.run(2000, 40)
    site.counts["import_wh"] += 200_000
    site.clock_error = 2 * HOUR
    site.run(1000, 40)
    assert site.peak == pytest.approx(40, abs=0.05)


def test_a_freeze_that_begins_in_a_stop_makes_no_peak():
    site = Site()
    site.run(1000, 40)
    site.run(100, 40, polled=False)
    site.frozen = "all"
    site.stop(HOUR, 40, "kill")
    site.run(HOUR, 40)
    site.frozen = None
    site.run(10804 - site.seconds, 40)
    assert site.kwh == pytest.approx(120, abs=0.01)
    assert site.peak == pytest.approx(40, abs=0.05)
    assert max(each.varh for each in site.intervals) == pytest.approx(5000, abs=15)


@pytest.mark.parametrize("frozen_seconds", [60, 240])
def test_a_freeze_that_begins_in_a_stop_loses_no_demand_if_both_are_in_one_interval(frozen_seconds):
    site = Site()
    site.run(1900, 40)
    site.frozen = "all"
    site.stop(200, 40)
    site.run(frozen_seconds, 40)
    site.frozen = None
    site.run(900, 40)
    assert site.intervals[2].kw == pytest.approx(40, abs=0.05)


@pytest.mark.parametrize("error", [1000, 6 * HOUR, 72 * HOUR])
def test_a_wrong_step_that_passed_for_a_correction_after_a_reboot_costs_no_peak(error):
    site = Site()
    site.run(1800, 40)
    site.stop(900, 40, "reboot")
    site.run(900, 40)
    site.run(900, 100)
    site.run(300, 40)
    site.clock_error = error
    site.run(1200, 40)
    site.clock_error = 0
    site.run(1300, 40)
    assert [each.kw for each in site.ledger.values()][1:] == pytest.approx(
        [40, 40, 40, 100, 40, 40, 40], abs=0.5
    )
    assert site.intervals[4].quality is Quality.MEASURED


def test_a_wild_export_count_does_not_end_a_freeze():
    site = Site(phase=0)
    site.run(1000, 40)
    site.frozen = "all"
    site.run(2 * HOUR, 40)
    export_wh = site.shown_counts["export_wh"]
    site.shown_counts["export_wh"] = 4e12
    site.run(50, 40)
    site.shown_counts["export_wh"] = export_wh
    site.run(HOUR, 40)
    site.frozen = None
    site.run(1000, 40)
    assert [each.kw for each in site.ledger.values()][1:] == pytest.approx([40] * 13, abs=0.05)


@pytest.mark.parametrize("jump_at", [2580, 2690])
def test_a_load_that_follows_export_does_not_bear_out_a_jump_during_it(jump_at):
    site = Site()
    site.run(1800, 15)
    site.run(jump_at - 1800, -4)
    site.counts["import_wh"] += 1000
    site.run(2700 - jump_at, -4)
    site.run(1000, 15)
    assert site.intervals[2].kw < 0.5
    assert site.peak == pytest.approx(15, abs=0.2)


def test_an_interval_at_whose_end_export_turns_to_import_is_measured():
    site = Site(poll=30, net=True, phase=1)
    site.run(1800, -4)
    site.run(100, 20)
    assert site.intervals[1].quality is Quality.MEASURED


def test_a_net_counter_that_stood_still_before_a_false_count_keeps_its_export():
    site = Site(poll=30, net=True, phase=0)
    site.run(900, -6)
    site.frozen = "counter"
    site.run(90, -6)
    site.shown_counts["import_wh"] = 4e12
    site.run(60, -6)
    site.frozen = None
    site.run(780, -6)
    assert site.export_kwh == pytest.approx(3, abs=0.002)


def test_an_interval_that_closes_in_a_short_freeze_is_an_estimate():
    site = Site()
    site.run(1740, 40)
    site.frozen = "counter"
    site.run(90, 40)
    site.frozen = None
    site.run(100, 40)
    assert [each.quality for each in site.ledger.values()] == [Quality.MEASURED, Quality.ESTIMATED]


def test_no_bill_closes_on_an_interval_that_a_freeze_may_take_back():
    site = Site()
    site.run(1790, 40)
    site.frozen = "all"
    site.run(60, 40)
    assert not site.live.is_settled(site.seconds)
    site.frozen = None
    site.run(30, 40)
    assert site.live.is_settled(site.seconds)


def test_a_jump_that_hid_in_a_long_gap_does_not_vouch_for_the_next():
    site = Site()
    site.run(2000, 40)
    site.counts["import_wh"] += 100_000
    site.stop(2 * HOUR, 40)
    site.run(11000 - site.seconds, 40)
    site.counts["import_wh"] += 3000
    site.stop(300, 40)
    site.run(500, 40)
    assert site.intervals[12].kw == pytest.approx(40, abs=0.05)


def counter_after(*counts):
    """A counter that wraps at 10 MWh, on a site that can use 100 Wh in a poll and 200 kWh in a day."""
    counter = Counter()
    for count in counts:
        counter.update(Count(count, 1, 10**7), Bounds(100, 100, 200_000, 100, 100, from_zero=100))
    return counter


def test_a_jump_through_the_wrap_is_billed():
    assert counter_after(9_990_000, 80_000, 80_050, 80_100).total == 10_080_100


def test_a_reset_does_not_become_a_wrap_when_the_clock_leaps():
    counter = counter_after(6_000_000, 30, 60, 90)
    counter.claim(plausible=5_000_000)
    assert counter.total == 6_000_090


@pytest.mark.parametrize("seconds", [100, 180, 300])
def test_a_load_that_nobody_saw_in_a_stop_is_no_demand_but_is_told_to_the_peak_guard(seconds):
    site = Site()
    site.run(1204, 60)
    site.stop(seconds, 110)
    site.run(30, 60)
    assert site.live.integrator.unseen_wh == pytest.approx(50 * seconds / 3.6, abs=2)
    site.run(900, 60)
    assert site.peak == pytest.approx(60, abs=0.05)
    assert site.live.integrator.unseen_wh == 0


def test_the_peak_guard_is_not_told_of_energy_that_the_site_could_not_have_drawn():
    site = Site()
    site.run(1004, 60)
    site.counts["import_wh"] += 50_000
    site.run(30, 60)
    assert site.live.integrator.unseen_wh == 0
    site.counts["import_wh"] += 50_000
    site.stop(100, 60)
    site.run(20, 60)
    assert site.live.integrator.unseen_wh == pytest.approx(2 * 60 * 120 / 3.6)


@pytest.mark.parametrize("fault", ["silence", "kill", "small jump", "large jump", "short freeze"])
@pytest.mark.parametrize("at", [2430, 2530, 2590])
@pytest.mark.parametrize("refresh", [170, 280])
def test_a_rare_counter_loses_no_demand_after_a_fault(refresh, at, fault):
    site = Site(refresh=refresh)
    site.run(600, 50)
    site.run(at - 600, 80)
    if fault == "silence":
        site.run(70, 80, polled=False)
    elif fault == "kill":
        site.stop(20, 80, "kill")
    elif fault == "short freeze":
        site.frozen = "counter"
        site.run(100, 80)
        site.frozen = None
    else:
        site.shown_counts["import_wh"] += (jump_wh := 100 if fault == "small jump" else 30_000)
        site.counts["import_wh"] += jump_wh
    site.run(4600 - site.seconds, 80)
    # The moment of a refresh is known to a poll, which is 0.9 kW.
    assert [each.kw for each in site.intervals[1:5]] == pytest.approx([80] * 4, abs=1)


def test_a_rollback_of_a_rare_counter_takes_nothing_from_later_intervals():
    site = Site(refresh=300)
    site.run(2080, 80)
    site.counts["import_wh"] -= 30_000
    site.run(620, 1)
    site.run(910, 40)
    assert site.intervals[3].kw == pytest.approx(40, abs=0.5)


def test_loads_can_be_shed_while_a_gap_waits_for_a_rare_count():
    site = Site(refresh=300)
    site.run(1210, 80)
    site.stop(20, 80)
    site.run(100, 80)
    assert site.live.is_fresh(site.seconds)


def test_a_rare_counter_at_an_idle_site_ends_a_gap_without_moving():
    site = Site(refresh=300)
    site.run(1000, 80)
    site.run(400, 0)
    site.stop(20, 0)
    site.run(1400, 0)
    assert len(site.ledger) == 3


def test_a_rare_counter_is_measured_through_changes_of_load():
    site = Site(poll=30, refresh=170, phase=13)
    for kw in [80, 80, 5, 80, 2, 80, 10, 80, 3, 80]:
        site.run(900, kw)
    assert {each.quality for each in site.intervals[1:]} == {Quality.MEASURED}


def test_a_load_that_stops_just_after_a_poll_leaves_no_doubt_for_when_it_starts_again():
    site = Site(poll=30, phase=29)
    site.run(899, 20)
    site.run(1801, 0)
    site.run(60, 7)
    assert [each.untimed_wh for each in site.intervals] == [0] * 4


@pytest.mark.parametrize("kw", [6, -6])
@pytest.mark.parametrize("stop_seconds", [0, 600])
def test_a_net_counter_is_reset_after_it_has_exported(kw, stop_seconds):
    site = Site(net=True)
    site.run(HOUR + 4, -6)
    site.counts["import_wh"] = site.counts["export_wh"]
    site.run(stop_seconds, kw, polled=False)
    site.run(HOUR - stop_seconds, kw)
    assert (site.kwh, site.export_kwh) == pytest.approx((6, 6) if kw > 0 else (0, 12), abs=0.005)
    assert "fits a reset" in site.live.problem


def test_what_a_net_counter_exported_in_a_stop_is_credited_once_a_slow_clock_is_put_right():
    site = Site(net=True)
    site.run(HOUR + 4, -6)
    site.clock_error = -HOUR
    site.stop(HOUR, -6, "reboot")
    site.run(600, -6)
    site.clock_error = 0
    site.run(3000, -6)
    assert (site.kwh, site.export_kwh) == pytest.approx((0, 18), abs=0.005)


def test_a_net_counter_that_shows_zero_while_it_exports_loses_nothing():
    site = Site(net=True, refresh=1)
    site.run(1804, -6)
    site.frozen = "counter"
    site.shown_counts = dict.fromkeys(site.counts, 0)
    site.run(30, -6)
    site.frozen = None
    site.run(1770, -6)
    assert (site.kwh, site.export_kwh) == pytest.approx((0, 6), abs=0.002)
    assert len(site.ledger) == 4


@pytest.mark.parametrize("jump_wh", [30, 4000])
def test_a_jump_of_a_netted_meter_cancels_no_export(jump_wh):
    site = Site(nets=True)
    site.run(904, 6)
    site.run(100, -6)
    site.counts["import_wh"] += jump_wh
    site.run(1100, -6)
    assert (1000 * site.kwh, 1000 * site.export_kwh) == pytest.approx((1500 + jump_wh, 2000), abs=4)


@pytest.mark.parametrize("quirks", [{}, {"step": 100}, {"refresh": 60}], ids=str)
@pytest.mark.parametrize("power_factor", [1, 0])
def test_netting_changes_nothing_for_a_meter_that_only_imports(quirks, power_factor):
    plain, netted = sites = [Site(nets=nets, **quirks) for nets in (False, True)]
    for site in sites:
        site.power_factor = power_factor
        site.run(850, 30)
        site.run(40, 0)
        site.counts["import_wh"] += 14
        site.run(1000, 0)
    assert netted.published == plain.published
    assert netted.intervals == plain.intervals
