"""Loads that would be left off, or never shed, with nothing said."""

from datetime import datetime

import pytest
from jinja2 import StrictUndefined, Template

from agent.ledger.tables import EventRecord
from agent.mqtt.ha_entities import _agent
from tariffs.model.events import Event
from tests.agent.control.premises import DAY, load
from tests.rig import CHICAGO, at, iso


def health(site, part):
    return site.broker.last("health")[part]["heater"]


@pytest.mark.parametrize(
    ("settings", "said", "words", "commands"),
    [
        ({}, "", "so it will not be shed: it has state_topic stat", []),
        ({}, "unavailable", "says unavailable", []),
        ({"state_key": "POWR"}, '{"POWER": "ON"}', "state_key POWR", []),
        ({}, '{"POWER": "ON"}', "no state_key", ["OFF", "ON"]),
        ({}, "Online", "has not said off", ["OFF", "ON"]),
    ],
)
def test_a_state_that_is_not_heard_or_understood_is_a_fault(premises, settings, said, words, commands):
    site = premises(load("heater", 4.5, state_topic="stat", **settings))
    site.send("/stat", said)
    site.event("10:00", "10:10", "shed")
    site.until("10:15")
    assert words in health(site, "loads")
    assert [payload for _, payload in site.switches("heater")] == commands
    site.send("/stat", '{"POWR": "OFF"}' if settings else "OFF")
    site.until("10:16")
    assert health(site, "loads") is None


@pytest.mark.parametrize(
    ("settings", "reload_error", "flag"),
    [
        ({}, None, "OFF"),
        ({}, "a typo", "ON"),
        ({"state_topic": "x"}, None, "ON"),
        ({"max_price": 0}, None, "ON"),
    ],
)
def test_home_assistants_problem_flag_shows_them(premises, settings, reload_error, flag):
    site = premises(load("heater", 4.5, **settings))
    site.site.config_problem = reload_error
    site.until("10:01")
    template = Template(_agent()["problem"]["value_template"], undefined=StrictUndefined)
    assert template.render(value_json=site.broker.last("health")) == flag


def test_a_thermostat_that_reports_only_its_mode_is_no_fault(premises):
    site = premises(load("heater", 3, state_topic="stat", shed_payload=80, restore_payload=75))
    site.send("/stat", "cool")
    site.event("10:00", "11:00", "shed")
    site.until("10:15")
    assert (site.state("heater")["state"], health(site, "loads")) == ("shed", None)


def test_under_a_limit_below_every_price_a_load_runs_off_peak(premises, caplog):
    site = premises(load("heater", 4.5, max_price=0.01), start="18:00", poll=300)
    site.until("21:30")
    assert site.switches("heater") == [("18:00", "OFF"), ("21:00", "ON")]
    assert "at $0.114317/kWh" in health(site, "load_warnings")  # 8.1128 and 2.8792 cents, with 4% tax
    assert caplog.text.count("above its max_price") == 1


def test_on_a_rate_with_no_periods_it_is_never_shed(premises):
    site = premises(load("heater", 4.5, max_price=0.01), account='tariff = "FD"')
    site.until("10:05")
    assert site.commands("heater") == [] and health(site, "load_warnings")


def send_prices(site, first, prices):
    def stamp(hours):
        return datetime.fromtimestamp(at(first) + 3600 * hours, CHICAGO).isoformat()

    slots = [{"start": stamp(n), "end": stamp(n + 1), "value": price} for n, price in enumerate(prices)]
    site.send("accounts/main/prices/set", slots)
    assert site.broker.last("prices/result")["accepted"]


@pytest.fixture
def hourly(premises):
    return premises(load("heater", 4.5, max_price=0.2), account='tariff = "RTP"', poll=900)


def test_it_does_not_wait_days_for_a_price_under_the_limit(hourly):
    send_prices(hourly, f"{DAY} 10:00", [0.5, 0.5, 0.4] + [0.5] * 35 + [0.01] * 24)
    hourly.until("14:00")
    assert hourly.switches("heater") == [("10:00", "OFF"), ("12:00", "ON"), ("13:00", "OFF")]


@pytest.mark.parametrize(("first", "prices"), [("10:00", [0.5, 0.4, 0.5]), ("00:00", [0.01] + [0.5] * 23)])
def test_a_few_dear_hours_are_no_reason_to_pass_the_limit(hourly, first, prices):
    send_prices(hourly, f"{DAY} {first}", prices)
    hourly.until("12:30")
    assert (hourly.switches("heater"), health(hourly, "load_warnings")) == ([("10:00", "OFF")], None)


def test_with_rising_prices_an_hour_ahead_it_runs_at_yesterdays_cheapest_time(hourly):
    send_prices(hourly, "2026-07-14 00:00", [0.5] * 11 + [0.4] + [0.5] * 12 + [0.6] * 11)
    for hour in (11, 12):
        send_prices(hourly, f"{DAY} {hour}:00", [0.7])
        hourly.until(f"{hour}:15")
    assert hourly.switches("heater") == [("10:00", "OFF"), ("11:00", "ON"), ("12:00", "OFF")]


def test_a_shed_event_until_2062_is_refused_and_one_on_record_ends_after_31_days(premises):
    site = premises(load("heater", 4.5))
    start, end = "2026-06-14 10:05", "2062-06-14 12:00"
    site.send("accounts/main/event/set", {"kind": "shed", "start": iso(start), "end": iso(end)})
    assert site.broker.last("event/result")["reason"] == "a shed event lasts at most 31 days"
    site.ledger.events.write("main", EventRecord(Event("slip", "shed", at(start), at(end))))
    site.kill()
    site.start()
    site.until("10:10")
    assert site.switches("heater") == [("10:00", "OFF"), ("10:05", "ON")]
