"""Events, and the limits that a schedule or rider puts on them."""

from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tariffs.model.field_types import Amount, Model, plain
from tariffs.model.time_units import HOUR
from tariffs.model.tou_calendar import midnight

SHED = "shed"
"""The kind that every tariff allows, and that changes no price."""


class Event(NamedTuple):
    """An event is a span of time that the utility or the user calls, such as a critical peak."""

    id: str
    kind: str
    start: int
    end: int


def _seconds_within(events: Iterable[Event], start: int, end: int) -> int:
    return sum(max(0, min(event.end, end) - max(event.start, start)) for event in events)


def _seconds_in_year(events: Iterable[Event], year: int, zone: ZoneInfo) -> int:
    return _seconds_within(events, midnight(date(year, 1, 1), zone), midnight(date(year + 1, 1, 1), zone))


class EventRule(Model):
    """One kind of event. While it runs, its name is the period, unless it only excludes demand."""

    during: str | None = None
    """An event must lie wholly within this period."""
    excludes_demand: bool = False
    min_hours: Amount | None = None
    max_hours: Amount | None = None
    hours_per_day: Amount | None = None
    hours_per_year: Amount | None = None
    per_day: int | None = None
    per_week: int | None = None
    """A week runs from Sunday to Saturday."""

    def hours_left(self, events: Iterable[Event], at: float, zone: ZoneInfo) -> float | None:
        if self.hours_per_year is None:
            return None
        used = _seconds_in_year(events, datetime.fromtimestamp(at, zone).year, zone)
        return max(0.0, float(self.hours_per_year) - used / HOUR)

    def refusal(self, event: Event, others: list[Event], zone: ZoneInfo) -> str | None:
        """Why `event` cannot join `others`, which are of its kind."""
        kind = event.kind
        seconds = event.end - event.start
        if self.min_hours is not None and seconds < self.min_hours * HOUR:
            return f"a {kind} event lasts at least {plain(self.min_hours)} h"
        if self.max_hours is not None and seconds > self.max_hours * HOUR:
            return f"a {kind} event lasts at most {plain(self.max_hours)} h"
        for other in others:
            if other.start < event.end and event.start < other.end:
                return f"it overlaps {kind} event {other.id}"
        first, last = (datetime.fromtimestamp(at, zone).date() for at in (event.start, event.end - 1))
        events = [event, *others]
        for offset in range((last - first).days + 1):
            reason = self._day_refusal(kind, events, first + timedelta(offset), zone)
            if reason:
                return reason
        limit = self.hours_per_year
        for year in range(first.year, last.year + 1):
            if limit is not None and _seconds_in_year(events, year, zone) > limit * HOUR:
                return f"it would pass the limit of {plain(limit)} {kind} hours in {year}"
        return None

    def _day_refusal(self, kind: str, events: list[Event], day: date, zone: ZoneInfo) -> str | None:
        def count(first: date, days: int) -> int:
            start = midnight(first, zone)
            end = midnight(first + timedelta(days), zone)
            return sum(event.start < end and start < event.end for event in events)

        if self.per_day is not None and count(day, 1) > self.per_day:
            return f"it would pass the limit of {self.per_day} {kind} a day on {day}"
        seconds = _seconds_within(events, midnight(day, zone), midnight(day + timedelta(1), zone))
        if self.hours_per_day is not None and seconds > self.hours_per_day * HOUR:
            return f"it would pass the limit of {plain(self.hours_per_day)} {kind} hours a day on {day}"
        sunday = day - timedelta(day.isoweekday() % 7)
        if self.per_week is not None and count(sunday, 7) > self.per_week:
            return (
                f"it would pass the limit of {self.per_week} {kind} events in the week from Sunday {sunday}"
            )
        return None
