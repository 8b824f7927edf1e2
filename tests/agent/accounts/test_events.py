from pathlib import Path

import pytest

from agent.accounts.events import MAX_PENDING, EventStore
from agent.ledger.database import Ledger
from tariffs.account.rate_plan import RatePlan
from tariffs.model.account_settings import AccountSettings
from tariffs.model.events import Event
from tests.rig import at, iso

MORNING = at("2026-07-15 09:00")


@pytest.fixture
def ledger(tmp_path):
    with Ledger(tmp_path / "ledger.db") as opened:
        opened.db.execute("PRAGMA synchronous = OFF")
        yield opened


@pytest.fixture
def desk(ledger):
    return EventStore(ledger, "main", RatePlan(AccountSettings(tariff="XFDT", riders=["CPP"]), Path()))


def message(start="14:00", end="18:00", day="2026-07-15", **more):
    return {"kind": "critical-peak", "start": iso(f"{day} {start}"), "end": iso(f"{day} {end}"), **more}


def today(clock):
    return at(f"2026-07-15 {clock}")


def spans(ledger):
    return [(event.start, event.end) for event in ledger.events.effective("main")]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (message(end="14:30"), "at least 1 h"),
        (message(start="12:00"), "at most 5 h"),
        (message(start="16:00", end="20:00"), "wholly on-peak"),
        (message(day="2026-07-18"), "wholly on-peak"),
        (message(day="2026-09-07"), "wholly on-peak"),
        (message(day="2026-10-01"), "wholly on-peak"),
        (message(end="13:00"), "not after its start"),
        (message(kind="suspension"), "no suspension events"),
        (message(day="1999-07-15"), "not in the years"),
        ({"start": "soon", "end": "later"}, "soon"),
        ({"kind": "shed"}, "needs a start and an end"),
        ({"cancel": True}, "needs the event's id"),
        ({"id": "nothing", "cancel": True}, "no event with this id"),
        (["not", "an", "object"], "JSON object"),
    ],
)
def test_a_refusal_gives_its_reason_and_stores_nothing(desk, ledger, bad, reason):
    answer = desk.take(bad, MORNING)
    assert not answer.accepted
    assert reason in answer.reason
    assert spans(ledger) == []


def test_the_year_has_120_hours(desk):
    days = [f"2026-{month}-{day:02}" for month in ("06", "07") for day in range(1, 29)]
    answers = [desk.take(message("13:00", "18:00", day), at("2026-05-01 00:00")) for day in days]
    assert sum(answer.accepted for answer in answers) == 24
    assert "120" in desk.take(message("13:00", "14:00", "2026-08-03"), MORNING).reason
    assert desk.take(message(day="2027-07-15"), MORNING).accepted


@pytest.mark.parametrize("more", [{}, {"id": "a"}, {"id": 7}])
@pytest.mark.parametrize("now", ["09:00", "15:00", "20:00"])
def test_repeats_are_harmless(desk, ledger, more, now):
    first, again = desk.take(message(**more), MORNING), desk.take(message(**more), today(now))
    assert (first.accepted, again.accepted, again.id, again.changed_from) == (True, True, first.id, None)
    assert spans(ledger) == [(today("14:00"), today("18:00"))]


def test_cancelling_a_running_event_keeps_its_elapsed_part(desk, ledger):
    desk.take(message(id="a"), MORNING)
    assert desk.take({"id": "a", "cancel": True}, today("14:20")).accepted
    assert desk.take({"id": "a", "cancel": True}, today("15:00")).accepted
    assert not desk.take(message(id="a"), today("15:00")).accepted
    assert spans(ledger) == [(today("14:00"), today("14:20"))]


def test_a_past_event_goes_only_when_erased(desk, ledger):
    desk.take(message(id="a"), today("20:00"))
    assert not desk.cancel("a", today("20:00")).accepted
    assert desk.cancel("a", today("20:00"), erase=True).accepted
    assert spans(ledger) == []


def test_a_retained_event_never_undoes_its_cancellation_but_a_person_can(desk, ledger):
    desk.cancel(desk.take(message(), MORNING).id, MORNING)
    assert not desk.take(message(), MORNING, retained=True).accepted
    assert spans(ledger) == []
    assert desk.take(message(), MORNING).accepted


@pytest.mark.parametrize(
    ("now", "change", "expected"),
    [
        ("09:00", ("13:00", "15:00"), [("13:00", "15:00")]),
        ("15:30", ("15:30", "19:00"), [("14:00", "19:00")]),
        ("15:30", ("14:00", "15:00"), [("14:00", "15:30")]),
        ("15:30", ("17:00", "19:00"), [("14:00", "15:30"), ("17:00", "19:00")]),
        ("18:30", ("14:00", "19:00"), [("14:00", "18:00")]),
    ],
)
def test_changing_an_event_never_changes_what_has_elapsed(desk, ledger, now, change, expected):
    desk.take(message(id="a"), MORNING)
    desk.take(message(*change, id="a"), today(now))
    assert spans(ledger) == [(today(start), today(end)) for start, end in expected]


def test_pending_events_are_limited(desk):
    starts = range(MORNING + 3600, MORNING + 3600 * (MAX_PENDING + 2), 3600)
    answers = [desk.add(Event(str(start), "shed", start, start + 60), MORNING) for start in starts]
    assert [answer.accepted for answer in answers] == [True] * MAX_PENDING + [False]


def listed(name, start, end):
    return [Event(f"openadr-{name}", "critical-peak", today(start), today(end))]


@pytest.mark.parametrize(
    ("now", "listing", "expected"),
    [
        pytest.param("10:00", [], [], id="withdrawn"),
        pytest.param("15:00", [], [("14:00", "15:00")], id="withdrawn while running"),
        pytest.param("17:00", [], [("14:00", "16:00")], id="dropped once over"),
        pytest.param("17:00", listed(1, "14:00", "16:00"), [("14:00", "16:00")], id="still listed once over"),
        pytest.param(
            "15:30", listed(2, "15:00", "16:00"), [("14:00", "15:30"), ("15:30", "16:00")], id="renamed"
        ),
        pytest.param(
            "16:30", listed(1, "17:00", "19:00"), [("14:00", "16:00"), ("17:00", "19:00")], id="reused"
        ),
    ],
)
def test_following_a_server_that_lists_everything(desk, ledger, now, listing, expected):
    desk.take(message(id="ours", day="2026-07-16"), MORNING)
    desk.reconcile(listed(1, "14:00", "16:00"), "openadr-", MORNING)
    for later in (0, 60):
        assert all(answer.accepted for answer in desk.reconcile(listing, "openadr-", today(now) + later))
    assert spans(ledger)[:-1] == [(today(start), today(end)) for start, end in expected]
