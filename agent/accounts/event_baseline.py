"""What an event came to: the energy used, what would have been used, and the dollars between them."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from agent.accounts.billing import AccountBilling
from tariffs.engine.biller import Biller
from tariffs.model.events import Event
from tariffs.model.intervals import Quality
from tariffs.model.time_units import HOUR, QUARTER_HOUR, quarter_start
from tariffs.signals.price_forecast import timeline

BASELINE_DAYS = 5
SEARCH_DAYS = 30
# How long before and after an event the load is not its usual self, for preparing and catching up.
UPSET = 5 * HOUR


class Savings(NamedTuple):
    kwh: float
    baseline_kwh: float | None
    baseline_days: int
    """How many like days the baseline averages; with none it is the hour before the event."""
    saved: float | None
    """At the event's prices."""
    saved_if_made_up: float | None
    """If every kWh that was not used is used in the two hours after instead."""


def savings(books: AccountBilling, biller: Biller, event: Event) -> Savings | None:
    """None until the ledger has the whole event."""
    seconds = event.end - event.start
    used = _kwh(books, event.start, seconds)
    if used is None:
        return None
    shifts = list(_like_days(books, event))
    more_kw = _heavier_by(books, event, shifts)
    avoided = saved = 0.0
    priced = True
    for slot in timeline(biller, event.start, event.end):
        length = slot.end - slot.start
        if shifts:
            usual = sum(_kwh(books, slot.start - shift, length) or 0 for shift in shifts) / len(shifts)
            baseline = max(0.0, usual + more_kw * length / HOUR)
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


def _like_days(books: AccountBilling, event: Event) -> Iterator[int]:
    """Seconds back to the latest working days, or days off, that were measured and had no event."""
    plan, seconds = books.plan, event.end - event.start
    start = datetime.fromtimestamp(event.start, plan.timezone)
    others = books.ledger.events.effective(books.account, event.start - (SEARCH_DAYS + 1) * 24 * HOUR)
    found, is_day_off = 0, plan.rules_at(event.start).is_day_off
    for days in range(1, SEARCH_DAYS + 1):
        day = start - timedelta(days=days)
        then = int(day.timestamp())
        if (
            is_day_off(day.date()) == is_day_off(start.date())
            and not any(other.start - UPSET < then + seconds and then < other.end + UPSET for other in others)
            and _kwh(books, then, seconds, Quality.IMPORTED) is not None
        ):
            yield event.start - then
            if (found := found + 1) == BASELINE_DAYS:
                return


def _heavier_by(books: AccountBilling, event: Event, shifts: list[int]) -> float:
    """The kW by which the event's day was running above its like days, for events fall on the hottest.

    It is taken from five hours ahead to two, before any preparing.
    """
    start, seconds = event.start - 5 * HOUR, 3 * HOUR
    today, *others = (_kwh(books, start - shift, seconds, Quality.IMPORTED) for shift in (0, *shifts))
    usual = [kwh for kwh in others if kwh is not None]
    return (today - sum(usual) / len(usual)) * HOUR / seconds if usual and today is not None else 0.0


def _kwh(books: AccountBilling, start: int, seconds: int, least: Quality = Quality.ESTIMATED) -> float | None:
    """A quarter hour that is covered in part is split by time, as on the bill. None if any is missing."""
    end, covered, wh = start + seconds, 0, 0.0
    for interval in books.ledger.intervals.between(books.source, quarter_start(start), end):
        overlap = min(interval.end, end) - max(interval.start, start)
        covered += overlap if interval.quality >= least else 0
        wh += interval.wh * overlap / QUARTER_HOUR
    return wh / 1000 if covered == seconds else None


def _average_price(biller: Biller, start: int, seconds: int) -> float | None:
    total = Decimal(0)
    for slot in timeline(biller, start, start + seconds):
        if slot.price is None:
            return None
        total += slot.price * (slot.end - slot.start)
    return float(total) / seconds
