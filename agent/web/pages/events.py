"""`/events`: the events to come and what the past ones saved, and the forms that enter and cancel one."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import date, datetime, time, timedelta

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from agent.accounts.billing import AccountBilling
from agent.accounts.events import EventResult, EventStore
from agent.accounts.savings_report.event_list import list_events
from agent.ledger.daemon_requests import changing
from agent.ledger.tables import Action
from agent.web.visit import visit
from agent.web.wording import plain
from tariffs.model.events import SHED, Event
from tariffs.model.time_units import HOUR, QUARTER_HOUR
from tariffs.model.tou_calendar import midnight

blueprint = Blueprint("events", __name__)

PAST_A_PAGE = 10
_COMMON_HOURS = (time(14), timedelta(hours=4))
"""A summer afternoon's event, for a site that has had none."""
_USUAL_OF_LAST = 10
_FIELDS = ("kind", "start", "end")
# The event store speaks of ids and of a message's fields, which the page does not show.
_WORDING = (
    (r"it overlaps (\S+) event .*", r"it overlaps another \1 event"),
    (r"this event was cancelled; .*", "that event was stopped after it began, so enter only the rest of it"),
    (r"there is no event with this id", "there is no such event"),
    (r"^(\w+): String should .*", r"the \1 cannot be read"),
)


@blueprint.post("/events")
def add() -> ResponseReturnValue:
    typed = {name: text for name in _FIELDS if (text := request.form.get(name, "").strip())}
    answer, event = _change(lambda store: store.take(typed, visit.now))
    if event is None:
        return visit.sent_back(_why(answer), show)
    outcome = "was entered already" if answer.changed_from is None else "is entered"
    return visit.done(f"The {event.kind} event from {_span(event)} {outcome}.", "events")


@blueprint.post("/events/cancel")
def cancel() -> ResponseReturnValue:
    erase = request.form.get("erase") == "yes"
    answer, event = _change(lambda store: store.cancel(request.form["id"], visit.now, erase))
    if event is None:
        return visit.refused(_why(answer), "events")
    outcome = "is removed. A bill that has closed stays as it was" if erase else f"is {answer.reason}"
    return visit.done(f"The {event.kind} event from {_span(event)} {outcome}.", "events")


def _change(ask: Callable[[EventStore], EventResult]) -> tuple[EventResult, Event | None]:
    """Gives the answer and, unless that is a refusal, the event as it was announced."""
    with visit.ledger(writable=True) as ledger, changing(ledger):
        answer = ask(EventStore(ledger, visit.account, visit.plan))
        record = ledger.events.find(visit.account, answer.id or "") if answer.accepted else None
        if answer.changed_from is not None:
            what = f"{answer.id} {answer.reason}, by {visit.actor}"
            # No load's id has a space in it, so this passes for none.
            ledger.actions.write(Action(visit.now, f"of {visit.account}", "event", what))
    return answer, record.event if record else None


def _why(answer: EventResult) -> str:
    reason = answer.reason
    for pattern, words in _WORDING:
        reason = re.sub(pattern, words, reason)
    return f"{plain(reason).rstrip('.')}."


def _span(event: Event) -> str:
    return visit.times.span(event._asdict())


@blueprint.get("/events")
def show(problem: str | None = None) -> str:
    now, plan = visit.now, visit.plan
    skipped = max(0, request.args.get("older", 0, type=int))
    with visit.ledger() as ledger:
        books = AccountBilling(ledger, visit.setup)
        records = ledger.events.records(visit.account)
        counted = [event for record in records if (event := record.effective)]
        ahead = [record for record in records if record.cancelled_at is None and record.event.end > now]
        past = [record for record in reversed(records) if record not in ahead]
        listed = list_events(books, ahead + past[skipped : skipped + PAST_A_PAGE], now)
    rules = plan.rules_at(now).contract.events
    # The kind that the utility calls comes first, and an emergency that only changes a bill last.
    kinds = sorted([*rules, SHED], key=lambda kind: kind not in plan.shed_kinds)
    today = visit.times.local(now).date()
    days = {"Today": today, "Tomorrow": today + timedelta(days=1)}
    offers = {label: _usual_event(kinds[0], day, counted) for label, day in days.items()}
    sample = offers["Tomorrow"] or _on_day(kinds[0], days["Tomorrow"], *_COMMON_HOURS)
    return visit.render(
        "events.html",
        problem,
        ahead=listed[: len(ahead)],
        past=listed[len(ahead) :],
        older=skipped + PAST_A_PAGE if skipped + PAST_A_PAGE < len(past) else None,
        kinds=kinds,
        offers={label: (event, _fields(event)) for label, event in offers.items() if event},
        typed=request.form if problem else _fields(sample),
        hours_left=plan.event_hours_left(now, counted),
    )


def _fields(event: Event) -> dict[str, str]:
    start, end = (f"{visit.times.local(at):%Y-%m-%dT%H:%M}" for at in (event.start, event.end))
    return {"kind": event.kind, "start": start, "end": end}


def _on_day(kind: str, day: date, start: time, length: timedelta) -> Event:
    begins = datetime.combine(day, start, visit.plan.timezone)
    return Event("", kind, int(begins.timestamp()), int((begins + length).timestamp()))


def _usual_event(kind: str, day: date, known: list[Event]) -> Event | None:
    """The likeliest that the tariff allows on that day, unless it is over or the day has one."""
    alike = [event for event in known if event.kind == kind]
    if any(visit.times.local(event.start).date() == day for event in alike):
        return None
    allowed = (each for each in _likely_events(kind, day, alike) if not visit.plan.check_event(each, known))
    event = next(allowed, None)
    return event if event and event.end > visit.now else None


def _likely_events(kind: str, day: date, alike: list[Event]) -> Iterator[Event]:
    """At the site's own most frequent hours, then the common ones, and then those of the tariff's period."""
    # An event that was stopped early ends at an odd second, and is no guide.
    hours = Counter(
        (visit.times.local(event.start).time(), timedelta(seconds=event.end - event.start))
        for event in reversed(alike[-_USUAL_OF_LAST:])
        if event.start % QUARTER_HOUR == event.end % QUARTER_HOUR == 0
    )
    for start, length in [*(each for each, _ in hours.most_common()), _COMMON_HOURS]:
        yield _on_day(kind, day, start, length)
    first, last = (midnight(day + timedelta(days=more), visit.plan.timezone) for more in (0, 1))
    rules = visit.plan.rules_at(first)
    part = next((part for part in rules.parts if kind in part.events), None)
    if part:
        rule = part.events[kind]
        for start_at, end_at, period in part.timetable.runs(first, last):
            if period.period == rule.during:
                yield Event("", kind, start_at, min(end_at, start_at + int(HOUR * (rule.max_hours or 24))))
