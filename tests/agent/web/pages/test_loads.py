"""`/loads`, and the button that a shed load has on the Now page."""

import re
from contextlib import ExitStack

import pytest

from agent.ledger.lock import daemon_lock
from tests.agent.web.served import EVENT, HEATER
from tests.rig import iso


@pytest.fixture
def running(visited, monkeypatch):
    """A site that answers the page's requests, as the daemon's loop would while the page waits."""

    def start(*given, **named):
        def wait_until(condition, _seconds):
            site.run(2, kw=2)
            return bool(condition())

        site = visited(*given, **named)
        stack.enter_context(daemon_lock(site.config.ledger_path))
        for module in ("ledger.daemon_requests", "control.manual.override"):
            monkeypatch.setattr(f"agent.{module}.wait_until", wait_until)
        return site

    with ExitStack() as stack:
        yield start


def in_event(running, more=HEATER, **named):
    site = running("2020-07-15 13:59", more=more, **named)
    site.send("accounts/main/event/set", EVENT)
    site.run("2020-07-15 14:30", kw=2)
    return site


def overrides(site):
    return [action.reason for action in site.ledger.actions.latest() if action.action == "override"]


def test_a_shed_load_is_let_run_from_the_now_page_once(running):
    site = in_event(running)
    assert "Shed Let it run for an hour" in site.words("loads")
    for _ in range(2):
        page = site.post("/loads/override", load="water_heater", minutes=60, back="now")
        assert page.words("result") == "Done Water heater may run until 3:30 pm."
    assert page.words("loads").endswith("Allowed to run, until 3:30 pm Running")
    assert site.broker.last("heater") == "ON"
    assert overrides(site) == ["run for 60 minutes, by the page at 127.0.0.1"]


def test_an_override_is_lengthened_and_ended(running):
    site = in_event(running)
    site.post("/loads/override", load="water_heater", minutes=60)
    site.run(600, kw=2)
    assert "until 3:40 pm" in site.post("/loads/override", load="water_heater", minutes=60).words("result")
    assert "Back to automatic" in site.words(path="/loads")
    for _ in range(2):
        page = site.post("/loads/override", load="water_heater", minutes=0)
    assert "Shed Critical-peak event, until 6 pm" in page.words("load-water_heater")
    assert "Override: ended, by the page at 127.0.0.1" in page.words("load-water_heater")
    assert (site.broker.last("heater"), len(overrides(site))) == ("OFF", 3)


@pytest.mark.parametrize("minutes", ["", "soon", "-1", "nan", "inf", "10081"])
def test_minutes_that_make_no_sense_are_refused(running, minutes):
    site = running(more=HEATER)
    page = site.post("/loads/override", load="water_heater", minutes=minutes)
    assert page.words("result") == "Not done Give the minutes that it may run, up to 10,080."
    assert site.post("/loads/override", load="pool", minutes=60).status == 404
    assert not site.ledger.state.all("request")


def test_it_says_when_the_load_cannot_be_reached(running):
    site = in_event(running)
    site.broker.connected = False
    assert "stays off until it can" in site.post("/loads/override", load="water_heater", minutes=60).words()


def test_a_request_waits_for_an_agent_that_is_held_up_and_is_left_once(running, monkeypatch):
    site = in_event(running)
    with monkeypatch.context() as patch:
        patch.setattr(site, "run", lambda *_, **__: None)
        assert "has not answered yet" in site.post("/loads/override", load="water_heater", minutes=60).words()
        site.post("/loads/override", load="water_heater", minutes=60)
    site.run(5, kw=2)
    assert (site.broker.last("heater"), len(overrides(site))) == ("ON", 1)


def test_with_actions_off_the_facts_stay_and_the_buttons_go(running):
    site = in_event(running, actions=False)
    assert "Shed Critical-peak event, until 6 pm Sheds today 1 Hours shed today 0.5" in site.words(
        path="/loads"
    )
    assert "<form" not in site.html(path="/loads") + site.html()
    assert site.post("/loads/override", load="water_heater", minutes=60).status == 403


def test_todays_sheds_stand_against_the_limits(running):
    site = in_event(running, f"{HEATER}\nmax_sheds_per_day = 3\nmax_shed_hours_per_day = 4")
    assert "Sheds today 1 of at most 3 Hours shed today 0.5 of at most 4" in site.words(path="/loads")


def test_a_load_that_can_be_turned_down_shows_its_level(running):
    site = running(more='[loads.car]\nkw = 7.2\ntopic = "car"\nlevel_topic = "amps"\nmin_kw = 1.44')
    site.run(60, kw=8)
    assert "Level 7.20 of 7.20 kW" in site.words("load-car", "/loads")


@pytest.fixture
def garage(running):
    """With the rider PEV, power is cheapest from 9 pm to 5 am."""
    car = '[loads.car]\nkw = 6\ntopic = "car"\nneeds_kwh = 12\nready_by = "07:00"\nshed_on = ["event"]'
    site = running("2026-07-15 19:30", 'tariff = "FD"\nriders = ["PEV"]', car)
    site.run(120, kw=1)
    return site


def test_a_plan_is_told_in_words_and_drawn(garage):
    spans = (("2026-07-15 21:00", "2026-07-15 22:00"), ("2026-07-16 03:00", "2026-07-16 04:00"))
    runs = [{"start": iso(start), "end": iso(end), "kwh": 6} for start, end in spans]
    garage.site.publisher.latest["loads/car/plan"] |= {"runs": runs, "cost": 1.5}
    words = garage.words("load-car", "/loads")
    assert "Waiting Waiting for its planned run, until" in words
    assert "Sheds today 0 Hours shed today 0.0" in words
    assert (
        "12 kWh by 7 am tomorrow It runs from 9 pm to 10 pm, and 3 am to 4 am tomorrow, for about $1.50"
        in words
    )
    # The chart runs for 11 h 28 min from 7:32 pm, so 9 pm is 88/688 of the way, and an hour 60/688.
    assert re.search(r'<rect x="12.79%" \S+ width="8.72%"', garage.html(path="/loads"))


def test_the_ready_by_time_is_changed_once(garage):
    for _ in range(2):
        page = garage.post("/loads/plan", load="car", ready_by="22:00", needs_kwh="12")
        assert page.words("result") == "Done Car is to have 12 kWh by 10 pm."
    assert garage.broker.last("loads/car/plan")["ready_by"] == iso("2026-07-15 22:00")
    changes = [action.reason for action in garage.ledger.actions.latest() if action.action == "plan"]
    assert changes == ["12 kWh by 2026-07-15 22:00, by the page at 127.0.0.1"]
    page = garage.post("/loads/plan", load="car", ready_by="22:00", needs_kwh="40")
    assert page.words("result").endswith("40 kWh by 10 pm. It will not be ready in time.")


@pytest.mark.parametrize(
    ("ready_by", "kwh", "cause"), [("25:00", "9", "24-hour clock"), ("06:00", "-3", "a number from 0")]
)
def test_a_refused_change_keeps_what_was_typed(garage, ready_by, kwh, cause):
    page = garage.post("/loads/plan", load="car", ready_by=ready_by, needs_kwh=kwh)
    assert (page.status, cause in page.words("result")) == (400, True)
    assert f'name="ready_by" value="{ready_by}"' in page.text
    assert f'name="needs_kwh" value="{kwh}"' in page.text
    assert garage.broker.last("loads/car/plan")["ready_by"] == iso("2026-07-16 07:00")


def test_a_load_is_reached_only_through_its_own_account(running):
    site = running(more=f'{HEATER}\n[accounts.barn]\ntariff = "FD"')
    assert 'action="loads/override?account=main"' in site.html(path="/loads")
    assert "no loads to switch" in site.words(path="/loads?account=barn")
    assert site.post("/loads/override?account=barn", load="water_heater", minutes=60).status == 404
    assert (
        "may run until" in site.post("/loads/override?account=main", load="water_heater", minutes=60).words()
    )
