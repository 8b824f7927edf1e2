"""An event that an OpenADR 3 server leaves out of its listing is not thereby cancelled."""

import pytest

from tests.agent.openadr.rig import DAY, HOUR
from tests.agent.openadr.vtn3 import T0, event

MIDNIGHT = T0 + 12 * HOUR
EVENING = MIDNIGHT - HOUR
RUNNING = [("openadr-a", EVENING, MIDNIGHT + 3 * HOUR)]


def by_id(reply):
    return lambda request: request.route.startswith("/events/") and reply


@pytest.mark.parametrize("refuses", [False, True])
@pytest.mark.parametrize("restart", [False, True])
def test_an_event_runs_on_past_midnight_until_it_is_deleted(vtn, connect, refuses, restart):
    vtn.events, vtn.today, vtn.refuses_date_start = [event("a", EVENING, each="PT4H")], T0, refuses
    rig = connect(EVENING)
    assert rig.events() == RUNNING
    vtn.today = MIDNIGHT
    if restart:
        rig = connect(EVENING, stored=rig.listings[-1].events)
    assert rig.events(after=HOUR + 60) == RUNNING
    vtn.requests.clear()
    assert rig.events(after=60) == RUNNING
    assert len(vtn.requests) == 2
    assert rig.client.problem is None
    vtn.events = []
    assert rig.events(after=60) == []


@pytest.mark.parametrize("days", [1, 60])
def test_prices_that_began_earlier_are_there_after_a_start(vtn, connect, days):
    vtn.events, vtn.today = [event("p", T0 - days * DAY, [2], each="P90D", type="PRICE")], T0
    rig = connect(prices=True)
    assert rig.poll().prices[T0] == rig.poll().prices[T0] == 2


@pytest.mark.parametrize("reply", [(500, {}), (403, {}), (429, {}), (200, b"<html>"), (200, {"id": "z"})])
def test_a_failed_look_up_is_no_proof(vtn, connect, reply):
    vtn.events = [event("a", EVENING, each="PT4H")]
    rig = connect(EVENING)
    rig.poll()
    vtn.events, vtn.intercept = [event("b", T0 + DAY)], by_id(reply)
    restarted = connect(EVENING, stored=rig.listings[-1].events)
    assert rig.events() == restarted.events() == [*RUNNING, ("openadr-b", T0 + DAY, T0 + DAY + HOUR)]
    assert "event 'a' is not listed" in rig.client.problem
    vtn.events, vtn.intercept = [], by_id(None)
    assert rig.events() == restarted.events() == []
    assert rig.client.problem is None


@pytest.mark.parametrize("status", [404, 405, 501])
def test_a_server_without_look_up(vtn, connect, status):
    vtn.today, vtn.refuses_date_start, vtn.intercept = T0, True, by_id((status, {}))
    vtn.events = [event("a", EVENING, each="PT4H"), event("b", T0 + DAY), event("c", T0 + DAY + HOUR)]
    rig = connect(EVENING)
    assert len(rig.events()) == 3
    vtn.today = MIDNIGHT
    del vtn.events[2]
    assert [id for id, *_ in rig.events(after=HOUR + 60)] == ["openadr-a", "openadr-b"]


def test_a_server_without_look_up_can_cancel_after_midnight(vtn, connect):
    vtn.events, vtn.intercept = [event("a", EVENING, each="PT4H")], by_id((501, {}))
    rig = connect(MIDNIGHT + HOUR)
    assert rig.events() == RUNNING
    vtn.events = []
    assert rig.events(after=60) == []


def test_look_ups_are_bounded_and_take_turns(vtn, connect):
    vtn.events = [event(f"e{n}", T0 + n * HOUR) for n in range(25)]
    rig = connect()
    rig.poll()
    vtn.events = []
    failing = {f"/events/e{n}" for n in range(10)}
    vtn.intercept = lambda request: request.route in failing and (500, {})
    for left in 25, 15, 10:
        vtn.requests.clear()
        assert len(rig.events()) == left
        assert len(vtn.requests) == 11


def test_a_stored_event_with_a_long_id_outlasts_being_unreadable(vtn, connect):
    vtn.events = [event("x" * 100, T0)]
    stored = connect().poll().events
    vtn.events = [event("x" * 100, T0, each=None)]
    assert connect(stored=stored).poll().events == stored
    vtn.events = []
    assert connect(stored=stored).events() == []
