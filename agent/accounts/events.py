"""Taking events: the same checks whether one comes by MQTT, command line or OpenADR."""

from typing import NamedTuple

from agent.accounts.event_message import EventMessage
from agent.ledger.database import Ledger
from agent.ledger.tables import EventRecord
from tariffs.account.rate_plan import RatePlan
from tariffs.model.events import Event
from tariffs.model.time_units import YEAR

MAX_PENDING = 200
MAX_IN_A_YEAR = 2000


class EventResult(NamedTuple):
    id: str | None
    accepted: bool
    reason: str
    changed_from: int | None = None
    """The earliest instant whose price may have changed."""


class EventStore:
    """Call within a transaction, so that two events at once cannot both take the year's last hours."""

    def __init__(self, ledger: Ledger, account: str, plan: RatePlan) -> None:
        self._events, self._account, self._plan = ledger.events, account, plan

    def take(self, message: object, now: float, retained: bool = False) -> EventResult:
        try:
            parsed = EventMessage.of(message)
            if not parsed.cancel:
                # Only a live message with no id can be told from a stale repeat: it asks for the event anew.
                return self.add(parsed.event(self._plan), now, revive=not parsed.id and not retained)
            if not parsed.id:
                raise ValueError("cancelling needs the event's id")
            return self.cancel(parsed.id, now)
        except ValueError as error:
            given = message.get("id") if isinstance(message, dict) else None
            return EventResult(given[:64] if isinstance(given, str) else None, False, str(error))

    def add(self, event: Event, now: float, revive: bool = False) -> EventResult:
        old = self._events.find(self._account, event.id)
        if old and old.cancelled_at is not None:
            if not revive or old.effective:
                return EventResult(event.id, False, "this event was cancelled; a new one needs a new id")
            old = None
        if old and old.event.start <= now:
            if old.event.end <= now and (event.kind, event.end) != (old.event.kind, old.event.end):
                return EventResult(event.id, False, "this event is over, and can no longer be changed")
            if old.event.end > now and (event.start > now or event.kind != old.event.kind):
                return self._move_running(old, event, now)
            # What has elapsed stands.
            event = event._replace(start=old.event.start, end=max(event.end, min(old.event.end, int(now))))
        if old and old.event == event:
            return EventResult(event.id, True, "already known")
        if reason := self._refusal(event, now):
            return EventResult(event.id, False, reason)
        self._events.write(self._account, EventRecord(event))
        if old:
            return EventResult(event.id, True, "changed", min(event.start, old.event.start))
        return EventResult(event.id, True, "added", event.start)

    def cancel(self, event_id: str, now: float, erase: bool = False) -> EventResult:
        """With `erase` the elapsed part goes too: for an event that was entered by mistake."""
        old = self._events.find(self._account, event_id)
        if not old:
            return EventResult(event_id, False, "there is no event with this id")
        if not old.effective or (old.cancelled_at is not None and not erase):
            return EventResult(event_id, True, "already cancelled")
        if old.event.end <= now and not erase:
            return EventResult(event_id, False, "this event is over, so all of it is billed")
        cancelled = old._replace(cancelled_at=min(int(now), old.event.start) if erase else int(now))
        self._events.write(self._account, cancelled)
        reason = (
            "cancelled; the part that has elapsed is still billed" if cancelled.effective else "cancelled"
        )
        return EventResult(event_id, True, reason, old.event.start)

    def reconcile(self, listed: list[Event], prefix: str, now: float) -> list[EventResult]:
        """Follow a source that lists all it has: what it no longer lists is cancelled."""
        ids = {event.id for event in listed}
        answers = [
            self.cancel(event.id, now)
            for event, cancelled_at in self._events.records(self._account, int(now))
            if event.id.startswith(prefix) and event.id not in ids and cancelled_at is None
        ]
        for event in sorted(listed, key=lambda event: event.start):
            if rest := self._not_yet_elapsed(event, prefix, now):
                answers.append(self.add(rest, now, revive=True))
        return answers

    def _not_yet_elapsed(self, event: Event, prefix: str, now: float) -> Event | None:
        """Servers rename and reuse events. What has been recorded of the past stands, under whichever id."""
        old = self._events.find(self._account, event.id)
        if old and (elapsed := old.effective) and elapsed.end <= now:
            if event.end <= now:
                return None
            self._keep_elapsed(old, now)
            self._events.write(self._account, old._replace(cancelled_at=old.event.start))
        elif old and old.cancelled_at is None and old.event.start <= now:
            return event
        start = event.start
        for other in self._events.effective(self._account, event.start):
            if other.id.startswith(prefix) and other.end <= now and other.start < event.end:
                start = max(start, other.end)
        return event._replace(start=start) if start < event.end else None

    def _keep_elapsed(self, old: EventRecord, now: float) -> None:
        """Keep the elapsed part as an event of its own, so that its id is free."""
        renamed = old.event._replace(id=f"{old.event.id}@{old.event.start}")
        self._events.write(self._account, EventRecord(renamed, old.cancelled_at or int(now)))

    def _move_running(self, old: EventRecord, event: Event, now: float) -> EventResult:
        elapsed = old.event._replace(id="", end=int(now))
        event = event._replace(start=max(event.start, int(now)))
        if reason := self._refusal(event, now, elapsed):
            return EventResult(event.id, False, reason)
        self._keep_elapsed(old, now)
        self._events.write(self._account, EventRecord(event))
        return EventResult(
            event.id, True, "changed; the part that has elapsed is still billed", old.event.start
        )

    def _refusal(self, event: Event, now: float, also: Event | None = None) -> str | None:
        """Why the event cannot be taken, beside those in the ledger and `also`, which is not there yet."""
        records = self._events.records(self._account, min(event.start, int(now)) - YEAR)
        others = [other for record in records if (other := record.effective) and other.id != event.id]
        if event.end > now and sum(other.end > now for other in others) >= MAX_PENDING:
            return f"{MAX_PENDING} events are pending already, which is the limit"
        if sum(abs(record.event.start - event.start) < YEAR / 2 for record in records) >= MAX_IN_A_YEAR:
            return f"the limit of {MAX_IN_A_YEAR} events in a year has been reached"
        others += [also] if also else []
        # The rest of an event that was renamed while it ran is judged together with what went before.
        for record in records:
            part = record.effective
            if part and record.cancelled_at and (part.kind, part.end) == (event.kind, event.start):
                others = [other for other in others if other != part]
                event = event._replace(start=part.start)
        return self._plan.check_event(event, others)
