"""Events, prices, limits and preparing. XFDT is on-peak from 12:00 to 19:00, at 15.3961¢ with CPP."""

import pytest

from tests.agent.control.premises import DAY, load
from tests.rig import iso

THERMOSTAT = {"prepare_payload": 71, "shed_payload": 80, "restore_payload": 75}


def test_a_load_is_shed_for_an_event_and_no_longer(premises):
    site = premises(load("heater", 4.5), load("pump", 1, shed_on=["peak"]), start="13:50")
    site.event("14:00", "15:00")
    assert site.broker.last("event")["state"] == "pending"
    site.until("14:30")
    state = site.state("heater")
    assert (state["state"], state["cause"], state["until"]) == ("shed", "event", iso(f"{DAY} 15:00"))
    site.until("15:05")
    assert site.switches("heater") == [("14:00", "OFF"), ("15:00", "ON")]
    assert site.actions("heater") == [("shed", "critical-peak event"), ("restore", "event over")]
    assert (site.state("heater")["state"], site.state("heater")["reason"]) == ("running", None)
    assert site.commands("pump") == []


def test_a_cancelled_event_restores_at_once(premises):
    site = premises(load("heater", 4.5), start="14:00")
    site.event("14:00", "15:00")
    site.until("14:10")
    site.send("accounts/main/event/set", {"id": "14:00", "cancel": True})
    assert site.switches("heater") == [("14:00", "OFF"), ("14:10", "ON")]


def test_one_event_after_another_is_one_shed(premises):
    site = premises(load("heater", 4.5), start="13:55")
    site.event("14:00", "14:10", "shed")
    site.event("14:10", "15:10")
    site.until("14:20")
    assert site.switches("heater") == [("14:00", "OFF")]
    assert site.state("heater")["reason"] == "critical-peak event"


def test_a_load_is_shed_while_the_price_is_above_its_limit(premises):
    on_peak = 0.21874632  # 18.1541 cents and 2.8792 for fuel, with 4% tax
    site = premises(
        load("heater", 4.5, max_price=0.2), load("pump", 1, max_price=on_peak), start="11:50", poll=60
    )
    site.until("19:10")
    assert site.switches("heater") == [("12:00", "OFF"), ("19:00", "ON")]
    assert site.actions("heater")[0] == ("shed", "price above $0.2/kWh")
    assert site.commands("pump") == []


def test_an_event_outranks_the_price_and_hands_back_to_it(premises):
    site = premises(load("heater", 4.5, max_price=0.15), start="13:50")
    site.event("14:00", "14:10", "shed")
    site.until("14:20")
    price = "price above $0.15/kWh"
    assert site.actions("heater") == [("shed", price), ("hold", "shed event"), ("hold", price)]
    assert site.switches("heater") == [("13:50", "OFF")]


def test_loads_come_back_in_turn_and_say_what_they_wait_for(premises):
    site = premises(load("a", 1), load("b", 1, priority=2), load("c", 1, priority=3))
    site.event("10:00", "10:05", "shed")
    site.until("10:05:10")
    waiting = site.state("a")
    assert (waiting["state"], waiting["reason"], waiting["until"]) == (
        "shed",
        "event over; waiting its turn",
        None,
    )
    site.until("10:10")
    assert [site.switches(name)[1] for name in "cba"] == [
        ("10:05", "ON"),
        ("10:05:10", "ON"),
        ("10:05:20", "ON"),
    ]


def test_the_minimum_times_outrank_an_event(premises):
    site = premises(load("chiller", 9, min_shed_minutes=5, min_run_minutes=10))
    site.event("10:00", "10:01", "shed")
    site.event("10:07", "10:30", "shed")
    site.until("10:02")
    assert site.state("chiller")["reason"] == "event over; waiting for min_shed_minutes"
    site.until("10:20")
    assert site.switches("chiller") == [("10:00", "OFF"), ("10:05", "ON"), ("10:15", "OFF")]


@pytest.mark.parametrize(("limits", "again"), [({"min_run_minutes": 5}, "10:25"), ({}, "10:35")])
def test_the_longest_shed_outranks_an_event_and_is_followed_by_a_run(premises, limits, again):
    site = premises(load("freezer", 2, max_shed_minutes=20, **limits))
    site.event("10:00", "11:00", "shed")
    assert site.state("freezer")["until"] == iso(f"{DAY} 10:20")
    site.until("10:40")
    assert site.switches("freezer") == [("10:00", "OFF"), ("10:20", "ON"), (again, "OFF")]
    assert site.actions("freezer")[1] == ("restore", "max_shed_minutes reached")


def test_loads_due_back_together_are_staggered_within_their_limit(premises):
    site = premises(load("a", 2, max_shed_minutes=20), load("b", 2, max_shed_minutes=20))
    site.event("10:00", "11:00", "shed")
    site.until("10:21")
    assert [site.switches(name)[1] for name in "ab"] == [("10:19:50", "ON"), ("10:20", "ON")]


def test_a_step_of_the_clock_does_not_cut_a_minimum_time_short(premises):
    site = premises(load("chiller", 9, min_shed_minutes=5))
    site.event("10:00", "10:30", "shed")
    site.clock.now += 3600
    site.until("11:10")
    assert site.switches("chiller") == [("10:00", "OFF"), ("11:05", "ON")]


def test_a_house_is_cooled_ahead_of_an_event_by_its_set_point(premises):
    site = premises(load("cooling", 3.5, **THERMOSTAT), start="12:50", poll=60)
    site.event("14:00", "15:00")
    site.until("13:30")
    state = site.state("cooling")
    assert (state["state"], state["reason"]) == ("running", "ahead of a critical-peak event")
    site.until("15:05")
    assert site.switches("cooling") == [("13:00", "71"), ("14:00", "80"), ("15:00", "75")]
    assert [action for action, _ in site.actions("cooling")] == ["prepare", "shed", "restore"]


@pytest.mark.parametrize("ending", ["cancel", "override", "stop", "crash"])
def test_a_prepared_set_point_is_put_back(premises, ending):
    site = premises(load("cooling", 3.5, **THERMOSTAT), start="13:30")
    site.event("14:00", "15:00")
    if ending == "cancel":
        site.send("accounts/main/event/set", {"id": "14:00", "cancel": True})
    elif ending == "override":
        site.send("loads/cooling/override/set", {"run_minutes": 10})
    elif ending == "stop":
        site.stop()
    else:
        site.kill()
        site.start()
    assert site.switches("cooling")[:2] == [("13:30", "71"), ("13:30", "75")]


def test_the_default_minimum_times_hold_for_a_price_and_not_for_an_event(premises):
    site = premises(load("heater", 4.5, max_price=0.2), start="11:54", poll=60)
    site.event("11:54", "11:55", "shed")
    site.event("11:56", "11:57", "shed")
    site.until("12:08")
    assert [time for time, _ in site.switches("heater")] == ["11:54", "11:55", "11:56", "11:57", "12:07"]


@pytest.mark.parametrize(
    ("limits", "back"),
    [({}, "19:04"), ({"min_shed_minutes": 0}, "19:00"), ({"max_shed_minutes": 3}, "19:02")],
)
def test_a_price_shed_lasts_five_minutes_unless_the_load_says_otherwise(premises, limits, back):
    site = premises(load("heater", 4.5, max_price=0.2, **limits), start="18:59", poll=60)
    site.until("19:05")
    assert site.switches("heater") == [("18:59", "OFF"), (back, "ON")]


def test_the_hours_shed_are_limited_for_each_local_day(premises):
    site = premises(load("freezer", 2, max_shed_hours_per_day=0.5), start="23:00", poll=300)
    site.send(
        "accounts/main/event/set",
        {"kind": "shed", "id": "a", "start": iso(f"{DAY} 23:00"), "end": iso("2026-07-16 02:00")},
    )
    assert site.state("freezer")["until"] == iso(f"{DAY} 23:30")
    site.until("23:50")
    assert site.state("freezer")["reason"] == "max_shed_hours_per_day reached"
    site.until("2026-07-16 00:40")
    assert site.switches("freezer") == [("23:00", "OFF"), ("23:30", "ON"), ("00:00", "OFF"), ("00:30", "ON")]


@pytest.mark.parametrize("ending", ["stop", "kill"])
@pytest.mark.parametrize(
    ("key", "limit", "back"), [("max_sheds_per_day", 2, "10:40"), ("max_shed_hours_per_day", 0.25, "10:25")]
)
def test_a_daily_limit_outlasts_a_restart(premises, ending, key, limit, back):
    site = premises(load("freezer", 2, **{key: limit}), poll=300)
    for start, end in ("10:00", "10:10"), ("10:20", "10:40"), ("10:45", "11:00"):
        site.event(start, end, "shed")
    site.until("10:05")
    site.until("10:10") if ending == "stop" else site.clock.advance(300)
    getattr(site, ending)()
    site.start()
    site.until("10:50")
    assert site.switches("freezer") == [("10:00", "OFF"), ("10:10", "ON"), ("10:20", "OFF"), (back, "ON")]
    assert (site.state("freezer")["state"], site.state("freezer")["reason"]) == ("running", f"{key} reached")


def test_no_shed_begins_that_the_day_has_too_little_time_left_for(premises):
    site = premises(load("freezer", 2, max_price=0.2, max_shed_hours_per_day=0.2), start="11:30", poll=60)
    site.event("11:30", "11:40", "shed")
    site.until("12:02")
    assert site.switches("freezer") == [("11:30", "OFF"), ("11:40", "ON")]
    assert site.state("freezer")["reason"] == "max_shed_hours_per_day reached"
