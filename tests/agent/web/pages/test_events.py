"""`/events`. XFDT's summer on-peak hours are noon to 7 pm on weekdays, and 15 July 2020 is a Wednesday."""

import base64
import re
from html import unescape

import pytest

from tests.agent.web.served import EVENT, HEATER, PASSWORD, steady
from tests.rig import at, iso
from tests.tariffs.helpers import tariff_file

TOMORROW = {"kind": "critical-peak", "start": "2020-07-16T14:00", "end": "2020-07-16T18:00"}


def offers(site):
    """The fields of each one-tap form, by its button's words."""
    forms = re.findall(
        r'<form [^>]*>(.*?)<button class="wide">(.*?)<', site.html("enter", "/events"), re.DOTALL
    )
    return {
        " ".join(words.split()): dict(re.findall(r'name="(\w+)" value="(.*?)"', unescape(fields)))
        for fields, words in forms
    }


def stored(site):
    return [(event.start, event.end) for event in site.ledger.events.effective("main")]


def test_the_usual_event_is_one_tap_and_reaches_the_daemon(visited):
    site = visited()
    assert list(offers(site)) == ["Today, 2 pm to 6 pm", "Tomorrow, 2 pm to 6 pm"]
    page = site.post("/events", **offers(site)["Tomorrow, 2 pm to 6 pm"])
    assert page.words("result") == "Done The critical-peak event from 2 pm to 6 pm tomorrow is entered."
    assert "116 event hours left this year Thu Jul 16, 2 pm to 6 pm" in page.words("coming")
    assert list(offers(site)) == ["Today, 2 pm to 6 pm"]
    site.run(60, kw=1)
    assert site.broker.last("accounts/main/event")["start"] == iso("2020-07-16 14:00")


def test_a_double_tap_enters_and_records_it_once(visited):
    site = visited()
    site.post("/events", **TOMORROW)
    assert "was entered already" in site.post("/events", **TOMORROW).words("result")
    assert stored(site) == [(at("2020-07-16 14:00"), at("2020-07-16 18:00"))]
    (action,) = site.ledger.actions.latest()
    assert action.reason.endswith("added, by the page at 127.0.0.1")


def test_it_offers_nothing_that_is_over_or_that_the_tariff_forbids(visited):
    assert offers(visited("2020-07-17 18:30")) == {}  # It is Friday evening.


def test_it_offers_the_tariffs_own_hours_where_the_afternoon_is_not_allowed(visited, tmp_path):
    tariff_file(
        tmp_path,
        """name = "Mornings"
        events.critical-peak = { during = "on-peak", max_hours = 3 }
        calendar.seasons.all-year = { weekdays = { on-peak = "05:00-09:00" }, other_hours = "off-peak" }
        [prices.2020-01]
        energy = [
            { period = "critical-peak", cents = 50 },
            { period = "on-peak", cents = 20 },
            { period = "off-peak", cents = 10 },
        ]""",
    )
    assert list(offers(visited(account='tariff = "own.toml"'))) == ["Tomorrow, 5 am to 8 am"]


def test_it_offers_the_hours_that_the_site_has_had_most(visited):
    site = visited()
    for day, start, end in (("07", 15, 19), ("08", 15, 19), ("09", 13, 16)):
        site.post("/events", start=f"2020-07-{day} {start}:00", end=f"2020-07-{day} {end}:00")
    assert list(offers(site)) == ["Today, 3 pm to 7 pm", "Tomorrow, 3 pm to 7 pm"]


def test_a_rate_with_no_events_of_its_own_offers_a_shed(visited):
    site = visited(account='tariff = "FD"')
    assert offers(site)["Tomorrow, 2 pm to 6 pm"]["kind"] == "shed"


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ({"start": "2020-07-17T13:00", "end": "2020-07-17T19:00"}, "lasts at most 5 h"),
        ({"start": "2020-07-18T14:00", "end": "2020-07-18T18:00"}, "must be wholly on-peak"),
        ({"start": "2020-07-16T15:00", "end": "2020-07-16T17:00"}, "overlaps another critical-peak event."),
        ({"start": "2020-07-17T18:00", "end": "2020-07-17T14:00"}, "end is not after its start"),
        ({"start": "2020-07-17T14:00", "end": ""}, "needs a start and an end"),
        ({"start": '"><b>soon', "end": "2020-07-17T14:00"}, "'\"><b>soon' is not a time"),
        ({"start": "9" * 70, "end": "2020-07-17T14:00"}, "The start cannot be read"),
    ],
)
def test_a_refusal_names_the_cause_and_keeps_what_was_typed(visited, typed, cause):
    site = visited()
    site.post("/events", **TOMORROW)
    page = site.post("/events", **typed)
    assert (page.status, len(stored(site))) == (400, 1)
    assert cause in page.words("result")
    fields = re.findall(r'type="datetime-local" name="(\w+)" value="([^"<]*)"', page.text)
    assert {name: unescape(value) for name, value in fields} == typed


def test_a_script_enters_one_with_the_password(visited):
    site = visited()
    script = site.server.app.test_client()
    login = {"Authorization": "Basic " + base64.b64encode(f"me:{PASSWORD}".encode()).decode()}
    assert script.post("/events", data=TOMORROW).status_code == 401
    assert script.post("/events", data=TOMORROW | {"kind": "fire"}, headers=login).status_code == 400
    assert stored(site) == []
    assert script.post("/events", data=TOMORROW, headers=login).status_code == 200
    assert stored(site) == [(at("2020-07-16 14:00"), at("2020-07-16 18:00"))]


def test_cancelling_keeps_what_has_elapsed_unless_it_was_a_mistake(visited):
    site = visited("2020-07-15 15:00")
    site.send("accounts/main/event/set", EVENT | {"id": '<i>"one"'})
    assert "<i>" not in site.html(path="/events")
    page = site.post("/events/cancel", id='<i>"one"')
    assert "is cancelled; the part that has elapsed is still billed" in page.words("result")
    assert "2 pm to 3 pm Critical-peak event, ended early" in page.words("earlier")
    assert "is already cancelled" in site.post("/events/cancel", id='<i>"one"').words("result")
    assert stored(site) == [(at("2020-07-15 14:00"), at("2020-07-15 15:00"))]
    assert "Cancelled" in site.post("/events/cancel", id='<i>"one"', erase="yes").words("earlier")
    assert (stored(site), len(site.ledger.actions.latest())) == ([], 2)
    assert site.post("/events/cancel", id="two").words("result") == "Not done There is no such event."


def test_a_past_event_shows_its_saving_here_and_by_month(visited):
    site = visited("2020-07-15 13:45", more=HEATER, history=steady("2020-06-20 00:00", "2020-07-15 13:45", 3))
    assert "Nothing yet" in site.words(path="/savings")
    site.post("/events", start="2020-07-15T14:00", end="2020-07-15T15:00")
    site.run("2020-07-15 14:00", kw=3)
    site.run("2020-07-15 15:00", kw=1)
    site.run("2020-07-15 15:20", kw=3)
    site.post("/events", **TOMORROW)
    # 2 kWh at the critical-peak price of 32.90¢. Made up on-peak, at 15.40¢, they save 2 × 17.50¢.
    assert re.search(
        r"1.00 kWh used, against a usual 3.00. .* is \$0.35. Saved \$0.66 Likely \$0.\d\d to \$0.\d\d",
        site.words("earlier", "/events"),
    )
    month = site.words("month-2020-07", "/savings")
    assert "Events 2.00 kWh less in 1 event, made up later $0.35" in month
    assert "Water heater was off for 1.0 h, in 1 cycle (event 1.0 h)." in month


def test_older_events_are_a_page_further(visited, monkeypatch):
    monkeypatch.setattr("agent.web.pages.events.PAST_A_PAGE", 2)
    site = visited()
    for day in (7, 8, 9):
        site.post("/events", start=f"2020-07-0{day} 14:00", end=f"2020-07-0{day} 18:00")
    assert re.findall(r"Jul (\d+)", site.words("earlier", "/events")) == ["9", "8"]
    assert 'href="events?older=2"' in site.html(path="/events")
    assert re.findall(r"Jul (\d+)", site.words("earlier", "/events?older=2")) == ["7"]


def test_with_actions_off_it_shows_the_events_and_takes_none(visited):
    site = visited(actions=False)
    site.send("accounts/main/event/set", EVENT)
    assert "Wed Jul 15, 2 pm to 6 pm" in site.words("coming", "/events")
    assert "<form" not in site.html(path="/events")
    assert (site.post("/events", **TOMORROW).status, len(stored(site))) == (403, 1)
