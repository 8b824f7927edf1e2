"""Events as the command line and the page list them, with what the past ones saved."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.event import EventSaving, event_saving
from agent.ledger.tables import EventRecord
from tariffs.engine.biller import Biller
from tariffs.model.events import Event
from tariffs.model.time_units import HOUR


class ListedEvent(NamedTuple):
    event: Event
    """The part that counts or, if none does, the event as it was announced."""
    state: Literal["pending", "active", "over", "cancelled"]
    billed_hours: float
    saving: EventSaving | None


def list_events(books: AccountBilling, records: Sequence[EventRecord], now: float) -> list[ListedEvent]:
    counted = [record.effective for record in records]
    savings = _savings(books, [event for event in counted if event and event.end <= now])
    return [
        ListedEvent(
            event or record.event,
            _state(record, now),
            round((event.end - event.start) / HOUR, 3) if event else 0,
            savings.get(record.event.id),
        )
        for record, event in zip(records, counted, strict=True)
    ]


def _state(record: EventRecord, now: float) -> Literal["pending", "active", "over", "cancelled"]:
    if record.cancelled_at is not None:
        return "cancelled"
    return "pending" if now < record.event.start else "active" if now < record.event.end else "over"


def _savings(books: AccountBilling, events: list[Event]) -> dict[str, EventSaving | None]:
    """One biller is carried from event to event, since a new one may have a year of usage to read."""
    found = {}
    biller: Biller | None = None
    reached = 0
    for event in sorted(events, key=lambda event: event.end):
        if biller is None or reached < books.plan.history_start(event.end):
            biller = books.biller(event.end)
        else:
            for usage in books.usage(reached, event.end):
                biller.add(usage)
        reached = event.end
        found[event.id] = event_saving(books, biller, event)
    return found
