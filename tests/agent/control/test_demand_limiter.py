"""The peak guard, in closed loop, under a target of 100."""

import random
from itertools import pairwise

import pytest

from drivers.model.reading import Reading
from tests.agent.control.premises import load

pytestmark = pytest.mark.slow

LPM = 'tariff = "LPM"\ndemand_target_kw = 100'
QUICK = {"min_run_minutes": 0, "min_shed_minutes": 0}
THREE = tuple(load(name, 10, priority=priority, **QUICK) for priority, name in enumerate("abc", 1))
RATCHET = 'tariff = "LPM"\npast_peaks = { "2026-06" = 100 }'


def test_nothing_is_shed_under_the_target(premises):
    site = premises(*THREE, account=LPM, kw=69.9)
    site.until("10:30")
    assert site.ledger.actions.latest() == []


@pytest.mark.parametrize(("fixed_kw", "shed"), [(75, "a"), (85, "ab"), (95, "abc")])
def test_loads_are_shed_by_priority_and_no_more_than_needed(premises, fixed_kw, shed):
    site = premises(*THREE, account=LPM, kw=fixed_kw, poll=1)
    site.until("10:01")
    assert {name: site.switches(name) for name in "abc" if site.commands(name)} == {
        name: [("10:00:01", "OFF")] for name in shed
    }
    assert site.actions("a") == [("shed", "demand would pass the target of 100.0")]


def test_a_load_with_no_minimum_times_goes_at_the_first_poll_and_is_back_once_there_is_room(premises):
    site = premises(load("heater", 20, **QUICK), account=LPM, kw=79.9, poll=1)
    site.until("10:05")
    site.until("10:05:10", fixed_kw=99)
    site.until("10:06", fixed_kw=50)
    # Each load begins just after a poll, so the poll a second later is the first to act on it.
    assert site.switches("heater") == [("10:05:01", "OFF"), ("10:05:11", "ON")]
    assert site.actions("heater")[1] == ("restore", "room under the target")


def test_a_short_spike_that_the_quarter_hour_can_absorb_sheds_nothing(premises):
    site = premises(*THREE, account=LPM, kw=20)
    site.until("10:10")
    site.until("10:14:50", fixed_kw=160)  # (50 × 10 + 190 × 5) / 15 = 96.7
    assert site.ledger.actions.latest() == []


def test_the_target_is_held_without_chatter_and_without_wasting_room(premises):
    site = premises(*THREE, account=LPM, kw=85)
    site.until("12:00:10")
    assert len(site.quarters()) == 8
    assert all(98 < kw <= 100 for kw in site.quarters())
    assert (
        sum(len(site.switches(name)) for name in "abc") <= 2 * 9
    )  # one load off and on in each quarter hour


def test_the_target_is_held_under_a_restless_load(premises):
    site, dice = premises(*THREE, account=LPM), random.Random(7)
    for minute in range(1, 181):
        site.until(f"{10 + minute // 60}:{minute % 60:02}", fixed_kw=dice.uniform(72, 92))
    assert max(site.quarters()) <= 100
    assert min(site.quarters()) > 96


def test_a_running_load_that_draws_nothing_is_passed_over_for_the_next(premises):
    site = premises(*THREE, account=LPM, kw=85, poll=1)
    site.draws["a"] = 0
    site.until("10:15:01")
    assert site.switches("a")[0] == ("10:00:01", "OFF")
    assert site.switches("b")[0] == ("10:00:06", "OFF")  # two polls and 3 s for the first to show
    assert site.commands("c") == []
    assert site.quarters()[0] <= 100


def test_a_load_that_may_not_be_shed_is_passed_over(premises):
    site = premises(*THREE, account=LPM, kw=75)
    site.send("loads/a/override/set", {"run_minutes": 30})
    site.until("10:01")
    assert [len(site.switches(name)) for name in "abc"] == [0, 1, 0]


def test_a_minimum_run_is_not_begun_where_it_would_spoil_the_next_quarter_hour(premises):
    site = premises(load("chiller", 40, min_run_minutes=20), account=LPM, kw=80)
    site.until("10:30")
    assert site.switches("chiller") == [("10:00:10", "OFF")]
    site.until("10:31", fixed_kw=50)
    assert site.switches("chiller")[1] == ("10:30:10", "ON")


def test_loads_with_a_longest_shed_take_turns(premises):
    limits = {"min_run_minutes": 10, "min_shed_minutes": 5, "max_shed_minutes": 30}
    site = premises(*(load(name, 10, **limits) for name in "abcd"), account=LPM, kw=82)
    site.until("13:00:10")
    assert max(site.quarters()) <= 100
    for name in "abcd":
        actions = [action for action in site.ledger.actions.latest() if action.load == name]
        assert len(actions) > 4
        for action, following in pairwise(actions):
            minutes = (following.time - action.time) / 60
            assert 5 <= minutes <= 30 if action.action == "shed" else minutes >= 10


def minutes_between_switches(site, name):
    """Those of a shed, a run, a shed, and so on."""
    times = [action.time for action in site.ledger.actions.latest() if action.load == name]
    return [(later - earlier) / 60 for earlier, later in pairwise(times)]


def test_by_default_a_shed_lasts_five_minutes_and_a_run_ten(premises):
    site = premises(load("compressor", 20), account=LPM, kw=99, poll=30)
    site.until("10:01")
    site.until("10:06", fixed_kw=50)
    site.until("10:17", fixed_kw=150)
    assert site.switches("compressor") == [("10:00:30", "OFF"), ("10:05:30", "ON"), ("10:15:30", "OFF")]


def test_loads_of_equal_priority_share_a_long_peak(premises):
    site = premises(*(load(name, 10) for name in "abc"), account=LPM, kw=79, poll=30)
    site.until("14:40")
    assert max(site.quarters()) <= 100
    for name in "abc":
        spans = minutes_between_switches(site, name)
        assert 60 <= sum(spans[::2]) <= 120  # a third of the 280 minutes is 93
        assert min(spans[::2]) >= 5 and min(spans[1::2]) >= 10


def test_a_load_too_large_for_a_whole_quarter_hour_still_gets_its_minimum_run(premises):
    site = premises(load("compressor", 40), account=LPM, kw=80, poll=30)
    site.until("11:00:30")
    assert max(site.quarters()) <= 100
    assert minutes_between_switches(site, "compressor")[1] >= 10


def test_the_default_target_lets_a_short_burst_pass(premises):
    site = premises(load("compressor", 40), account=RATCHET, kw=55, poll=30)
    site.until("10:03")
    site.until("10:15:30", fixed_kw=40)  # (95 × 3 + 80 × 12) / 15 = 83, under the ratchet of 90
    assert site.commands("compressor") == []


def test_the_default_target_gives_way_to_a_load_that_never_fits(premises):
    site = premises(load("heater", 20), account=RATCHET, kw=110, poll=300)
    site.until("13:30")
    assert site.actions("heater")[1] == ("restore", "the target cannot be held")
    assert site.switches("heater")[:2] == [("10:05", "OFF"), ("12:10", "ON")]
    assert site.broker.last("demand")["target_kw"] >= 110 + 20 * 5 / 15 - 0.01


def test_the_default_target_sheds_late_and_only_the_loads_that_it_needs(premises):
    site = premises(load("a", 20), load("b", 20), account=RATCHET, kw=55, poll=30)
    site.until("10:15:30")
    # 5 kW over for 15 minutes is 75 kW-minutes. 60% of 40 kW saves that in 3.1, and 2 are kept in hand.
    assert site.switches("a")[0] == ("10:10", "OFF")
    assert site.commands("b") == []
    assert site.quarters()[0] <= 90


def test_under_the_default_target_a_late_lull_does_not_start_a_minimum_run(premises):
    site = premises(load("compressor", 20), account=RATCHET, kw=95, poll=30)
    site.until("10:11")
    site.until("10:14", fixed_kw=40)
    site.until("10:30:30", fixed_kw=88)
    # A run begun in the lull would last over 6 minutes into the next quarter hour: 88 + 20 × 6 / 15 = 96.
    assert max(site.quarters()) <= 90


def test_other_loads_make_room_for_a_run_that_can_wait_no_longer(premises):
    site = premises(load("compressor", 60), load("heater", 15, priority=2), account=RATCHET, kw=69, poll=60)
    site.until("12:31")
    assert site.actions("compressor")[1] == ("restore", "the target cannot be held")
    # Five minutes of the compressor make 89 kW, so the heater must be off for nearly all of the 15.
    assert max(site.quarters()) <= 91


def test_a_load_that_never_fits_still_runs_each_day(premises):
    site = premises(load("heater", 20), account=LPM, kw=110, poll=300)
    site.until("2026-07-16 10:30")
    assert site.switches("heater") == [("10:05", "OFF"), ("10:05", "ON"), ("10:20", "OFF")]
    assert site.actions("heater")[1] == ("restore", "shed for a whole day")


def test_the_end_of_an_event_does_not_make_a_peak(premises):
    site = premises(load("heater", 30), account=LPM, kw=95)
    site.event("10:00", "10:15", "shed")
    site.until("10:20")
    assert site.switches("heater") == [("10:00", "OFF")]
    assert (site.state("heater")["cause"], site.actions("heater")[1][0]) == ("peak", "hold")


def test_a_lost_meter_ends_peak_sheds_and_no_others(premises):
    site = premises(
        load("a", 10, shed_on=["peak"], **QUICK), load("b", 10, shed_on=["event"]), account=LPM, kw=99
    )
    site.event("10:00", "11:00", "shed")
    site.until("10:02")
    site.away.add("main")
    site.until("10:10")
    assert site.switches("a")[1:] == [("10:02:20", "ON")]  # at the third poll that fails
    assert site.actions("a")[1] == ("restore", "meter lost")
    assert site.switches("b") == [("10:00", "OFF")]


def test_a_kva_schedule_is_guarded_in_kva(premises):
    site = premises(*THREE, account='tariff = "LPL"\ndemand_target_kw = 100', kw=65)
    site.kvar_per_kw = 0.75  # 95 kW is 118.75 kVA, and 100 kVA is 80 kW
    site.until("11:00:10")
    assert all(77 < kw <= 80 for kw in site.quarters())
    assert sum(len(site.switches(name)) for name in "abc") <= 4 * 4


def test_by_default_the_ratchet_is_the_target(premises):
    site = premises(*THREE, account=RATCHET, kw=65)
    site.until("10:15:10")
    assert site.broker.last("demand")["target_kw"] == 90
    assert 88 < site.quarters()[0] <= 90


def test_no_load_is_shed_for_a_peak_that_costs_nothing(premises):
    site = premises(*THREE, kw=500)
    site.until("10:20")
    assert site.ledger.actions.latest() == []


def test_a_dry_run_decides_as_if_it_were_obeyed(premises):
    site = premises(*THREE, "[control]\ndry_run = true", account=LPM, kw=85)
    site.until("10:14")
    # With a and b off, 95 kW leaves room for 11 kW and the reserve from about 10:08:40.
    assert [[action for action, _ in site.actions(name)] for name in "abc"] == [
        ["shed"],
        ["shed", "restore"],
        [],
    ]
    assert not any(site.commands(name) for name in "abc")


def test_a_pulse_counter_is_given_time_to_show_a_shed(premises, monkeypatch):
    monkeypatch.setattr("tests.rig.Reading", lambda _values, counters: Reading({}, counters))
    site = premises(*THREE, account=LPM, start="10:10", kw=50, poll=5)
    site.until("10:14")
    site.until("10:30:05", fixed_kw=77)
    assert [bool(site.switches(name)) for name in "abc"] == [True, False, False]
    assert site.quarters()[-1] <= 100
