"""What an event came to: the energy used, what would have been used, and the dollars between them."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from agent.accounts.books import Books
from tariffs.billing import Biller
from tariffs.events import Event
from tariffs.prices import timeline
from tariffs.usage import QUARTER_HOUR, quarter_start

BASELINE_DAYS = 5
SEARCH_DAYS = 30
HOUR = 3600


class Savings(NamedTuple):
    kwh: float
    baseline_kwh: float | None
    baseline_days: int
    """How many like days the baseline averages; with none it is the hour before the event."""
    saved: float | None
    """At the event's prices."""
    saved_if_made_up: float | None
    """If every kWh that was not used is used in the two hours after instead."""


def savings(books: Books, biller: Biller, event: Event) -> Savings | None:
    """None until the ledger has the whole event."""
    seconds = event.end - event.start
    used = _kwh(books, event.start, seconds)
    if used is None:
        return None
    shifts = list(_like_days(books, event))
    avoided = saved = 0.0
    priced = True
    for slot in timeline(biller, event.start, event.end):
        length = slot.end - slot.start
        if shifts:
            baseline = sum(_kwh(books, slot.start - shift, length) or 0 for shift in shifts) / len(shifts)
        elif (hour_before := _kwh(books, quarter_start(event.start) - HOUR, HOUR)) is not None:
            baseline = hour_before * length / HOUR
        else:
            return Savings(round(used, 3), None, 0, None, None)
        less = baseline - (_kwh(books, slot.start, length) or 0)
        avoided += less
        saved += less * float(slot.price or 0)
        priced &= slot.price is not None
    later = _average_price(biller, event.end, 2 * HOUR)
    return Savings(
        round(used, 3),
        round(used + avoided, 3),
        len(shifts),
        round(saved, 2) if priced else None,
        round(saved - max(avoided, 0) * later, 2) if priced and later is not None else None,
    )


def _like_days(books: Books, event: Event) -> Iterator[int]:
    """Seconds back to the latest weekdays, or weekend days, that have all their data and had no event."""
    plan, seconds = books.plan, event.end - event.start
    start = datetime.fromtimestamp(event.start, plan.timezone)
    others = books.ledger.events.effective(books.account, event.start - (SEARCH_DAYS + 1) * 24 * HOUR)
    found = 0
    for days in range(1, SEARCH_DAYS + 1):
        day = start - timedelta(days=days)
        then = int(day.timestamp())
        if (
            (day.weekday() < 5) == (start.weekday() < 5)
            and not any(other.start < then + seconds + HOUR and then - HOUR < other.end for other in others)
            and _kwh(books, then, seconds) is not None
        ):
            yield event.start - then
            if (found := found + 1) == BASELINE_DAYS:
                return


def _kwh(books: Books, start: int, seconds: int) -> float | None:
    """A quarter hour that is covered in part is split by time, as on the bill. None if any is missing."""
    end, covered, wh = start + seconds, 0, 0.0
    for interval in books.ledger.intervals.between(books.source, quarter_start(start), end):
        overlap = min(interval.end, end) - max(interval.start, start)
        covered += overlap
        wh += interval.wh * overlap / QUARTER_HOUR
    return wh / 1000 if covered == seconds else None


def _average_price(biller: Biller, start: int, seconds: int) -> float | None:
    total = Decimal(0)
    for slot in timeline(biller, start, start + seconds):
        if slot.price is None:
            return None
        total += slot.price * (slot.end - slot.start)
    return float(total) / seconds
