"""Overrides, dry runs, repeats, restarts and outages."""

import sqlite3
from contextlib import closing

import pytest

from tests.agent.control.premises import DAY, load
from tests.rig import iso

OVERRIDE = "loads/heater/override/set"


def in_an_event(premises, *more, **settings):
    site = premises(load("heater", 4.5, **settings), *more)
    site.event("10:00", "11:00", "shed")
    site.until("10:01")
    return site


def reconnect(site):
    site.broker.connected = True
    site.site.connected()
    site.site.step()


def test_an_event_that_has_begun_is_shed_for_before_its_prices_are_published(premises):
    site = premises(load("heater", 4.5), start="13:59")
    site.until("14:00")
    site.broker.sent.clear()
    site.event("14:00", "15:00")
    topics = [sent.topic.removeprefix("meter-agent/test/accounts/main/") for sent in site.broker.sent]
    assert [topic for topic in topics if topic in ("cmnd/heater", "price")] == ["cmnd/heater", "price"]


def test_an_override_outranks_everything_until_it_ends(premises):
    site = in_an_event(premises, min_shed_minutes=30)
    site.send(OVERRIDE, {"run_minutes": 10})
    state = site.state("heater")
    assert (state["state"], state["override"], state["until"]) == ("running", True, iso(f"{DAY} 10:11"))
    site.until("10:15")
    assert site.switches("heater") == [("10:00", "OFF"), ("10:01", "ON"), ("10:11", "OFF")]
    assert site.actions("heater")[1:3] == [
        ("override", "run for 10 minutes, by MQTT"),
        ("restore", "override"),
    ]


def test_an_override_of_no_minutes_ends_one(premises):
    site = in_an_event(premises)
    site.send(OVERRIDE, {"run_minutes": 10})
    site.send(OVERRIDE, {"run_minutes": 0})
    assert site.switches("heater")[-1] == ("10:01", "OFF")


def test_an_override_outlasts_a_restart(premises):
    site = in_an_event(premises)
    site.send(OVERRIDE, {"run_minutes": 10})
    site.stop()
    site.start()
    site.until("10:15")
    assert site.switches("heater")[1:] == [("10:01", "ON"), ("10:11", "OFF")]


@pytest.mark.parametrize("minutes", ['"10"', "true", "-1", "NaN", "1e999", "10081", "null", "{"])
def test_a_bad_override_is_logged_and_ignored(premises, caplog, minutes):
    site = in_an_event(premises)
    site.send(OVERRIDE, f'{{"run_minutes": {minutes}}}')
    assert site.state("heater")["state"] == "shed"
    assert "override/set was ignored" in caplog.text


@pytest.mark.parametrize(
    ("tables", "settings"), [(["[control]\ndry_run = true"], {}), ([], {"dry_run": True})]
)
def test_a_dry_run_records_and_announces_but_never_commands(premises, tables, settings):
    site = in_an_event(premises, *tables, **settings)
    assert (site.state("heater")["state"], site.state("heater")["dry_run"]) == ("shed", True)
    site.kill()
    site.start()
    site.until("11:05")
    assert site.commands("heater") == []
    actions = [(action.action, action.dry_run) for action in site.ledger.actions.latest()]
    assert actions == [("shed", True), ("shed", True), ("restore", True)]


def test_only_the_shed_command_is_repeated_and_the_ledger_has_it_once(premises):
    site = premises(load("heater", 4.5), "[control]\nrepeat_seconds = 120")
    site.event("10:00:30", "10:05", "shed")
    site.until("10:15")
    repeats = [("10:00:30", "OFF"), ("10:02:30", "OFF"), ("10:04:30", "OFF")]
    assert site.commands("heater") == [*repeats, ("10:05", "ON")]
    assert len(site.actions("heater")) == 2


def test_a_shed_missed_in_an_outage_is_not_sent_late(premises):
    site = premises(load("heater", 4.5))
    site.event("10:05", "10:10", "shed")
    site.broker.connected = False
    site.until("10:15")
    reconnect(site)
    assert (site.commands("heater"), site.actions("heater")) == ([], [])


def test_a_restore_missed_in_an_outage_is_sent_and_its_minimum_run_counted_from_then(premises):
    site = in_an_event(premises, min_run_minutes=10)
    site.event("11:30", "12:00", "shed")
    site.broker.connected = False
    site.until("11:35")
    reconnect(site)
    site.until("11:50")
    assert site.switches("heater") == [("10:00", "OFF"), ("11:35", "ON"), ("11:45", "OFF")]


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_restart_restores_and_keeps_to_the_minimum_run(premises, ending):
    site = in_an_event(premises, min_run_minutes=10)
    getattr(site, ending)()
    site.start()
    site.until("10:15")
    assert site.switches("heater") == [("10:00", "OFF"), ("10:01", "ON"), ("10:11", "OFF")]
    assert site.actions("heater")[1] == (
        "restore",
        f"the agent {'stopped' if ending == 'stop' else 'started'}",
    )


@pytest.mark.parametrize("ending", ["stop", "kill"])
@pytest.mark.parametrize(
    ("keys", "again"),
    [({}, "10:30"), ({"min_run_minutes": 0}, "10:30"), ({"max_shed_minutes": 37.5}, "10:42")],
)
def test_after_a_restart_an_event_waits_only_for_a_share_of_the_rest(premises, ending, keys, again):
    site = in_an_event(premises, **keys)
    site.until("10:30")
    for until in ("10:30", "10:45"):  # The second restart must not cut the run short either.
        getattr(site, ending)()
        site.start()
        site.until(until)
    assert site.switches("heater")[:2] == [("10:00", "OFF"), ("10:30", "ON")]
    assert site.switches("heater")[-1] == (again, "OFF")


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_an_agent_that_keeps_restarting_gives_the_load_its_minimum_run(premises, ending):
    site = in_an_event(premises)
    for until in ("10:02", "10:03", "10:04", "10:05", "10:06", "10:20"):
        getattr(site, ending)()
        site.start()
        site.until(until)
    blips = [(time, command) for time in ("10:01", "10:02", "10:03", "10:04") for command in ("ON", "OFF")]
    assert site.switches("heater") == [("10:00", "OFF"), *blips, ("10:05", "ON"), ("10:15", "OFF")]


def test_the_rest_after_the_longest_shed_outlasts_a_restart(premises):
    site = in_an_event(premises, max_shed_minutes=20)
    site.until("10:21")
    site.kill()
    site.start()
    site.until("10:40")
    assert site.switches("heater") == [("10:00", "OFF"), ("10:20", "ON"), ("10:35", "OFF")]


@pytest.mark.parametrize("new", [load("other", 1), load("heater", 4.5, topic="elsewhere")])
def test_a_load_is_restored_though_the_config_has_changed(premises, new):
    site = in_an_event(premises)
    site.kill()
    site.config.path.write_text(site.config.path.read_text().replace(load("heater", 4.5), new))
    site.broker.connected = False
    site.start()
    site.clock.advance(10)
    reconnect(site)
    assert site.switches("heater") == [("10:00", "OFF"), ("10:01:10", "ON")]


@pytest.mark.slow
def test_with_the_ledger_locked_loads_come_back_but_none_is_shed(premises):
    site = in_an_event(premises, load("pump", 1, shed_on=["price"], max_price=0.15))
    site.ledger.db.execute("PRAGMA busy_timeout = 0")
    with closing(sqlite3.connect(site.config.ledger_path)) as other:
        other.execute("BEGIN IMMEDIATE")
        site.until("12:01")
    assert site.switches("heater") == [("10:00", "OFF"), ("11:00", "ON")]
    assert site.commands("pump") == []
    site.until("12:02")
    assert site.state("pump")["state"] == "shed"
