"""`/loads`, and the button that a shed load has on the Now page."""

from contextlib import ExitStack

import pytest

from agent.ledger.lock import daemon_lock
from tests.agent.web.served import EVENT, HEATER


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
