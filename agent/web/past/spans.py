"""The day, billing month or year that an address names, in the account's local time."""

import re
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from itertools import groupby
from typing import Literal, NamedTuple

from agent.web.formatting import month
from tariffs.account.billing_cycles import Cycle
from tariffs.account.rate_plan import RatePlan
from tariffs.model.field_types import month_index, month_name
from tariffs.model.time_units import QUARTER_HOUR
from tariffs.model.tou_calendar import midnight

Level = Literal["year", "month", "day"]
LEVELS: tuple[Level, ...] = ("year", "month", "day")
_YEARS = range(1970, 2200)


class DateKey(NamedTuple):
    """What an address such as 2026-07 says, before any account's billing cycles are laid over it."""

    level: Level
    first_day: date

    @classmethod
    def parse(cls, text: str) -> "DateKey | None":
        if not re.fullmatch(r"[0-9]{4}(-[0-9]{2}){0,2}", text) or int(text[:4]) not in _YEARS:
            return None
        try:
            return cls(LEVELS[text.count("-")], date.fromisoformat(f"{text}-01-01"[:10]))
        except ValueError:
            return None

    @property
    def text(self) -> str:
        return "-".join(self.first_day.isoformat().split("-")[: LEVELS.index(self.level) + 1])

    @property
    def title(self) -> str:
        day = self.first_day
        if self.level == "day":
            return f"{day:%A}, {day:%B} {day.day}, {day.year}"
        return month(self.text) if self.level == "month" else self.text

    def calendar_span(self, plan: RatePlan) -> tuple[int, int]:
        return midnight(self.first_day, plan.timezone), midnight(self.moved(1).first_day, plan.timezone)

    def moved(self, steps: int) -> "DateKey":
        if self.level == "day":
            return DateKey("day", self.first_day + timedelta(steps))
        months = steps if self.level == "month" else 12 * steps
        name = month_name(month_index(f"{self.first_day:%Y-%m}") + months)
        return DateKey(self.level, date.fromisoformat(f"{name}-01"))


class TimeSpan(NamedTuple):
    start: int
    end: int
    key: DateKey | None = None
    """None for a quarter hour, which has no page of its own."""


def key_at(plan: RatePlan, level: Level, at: float) -> DateKey:
    """With a reading on the 15th, 20 December is in January's billing month, and so in the next year."""
    if level == "day":
        return DateKey(level, datetime.fromtimestamp(at, plan.timezone).date())
    first_day = date.fromisoformat(f"{plan.cycle_at(at).billing_month}-01")
    return DateKey(level, first_day if level == "month" else first_day.replace(month=1))


def span_of(plan: RatePlan, key: DateKey) -> TimeSpan | None:
    """None for a month in which no billing cycle ends, as can happen with irregular read dates."""
    start, end = key.calendar_span(plan)
    if key.level == "day":
        return TimeSpan(start, end, key)
    billed = [cycle for cycle in cycles(plan, start, end) if cycle.billing_month.startswith(key.text)]
    return TimeSpan(billed[0].start, billed[-1].end, key) if billed else None


def cycles(plan: RatePlan, start: int, end: int) -> Iterator[Cycle]:
    while start < end:
        cycle = plan.cycle_at(start)
        yield cycle
        start = cycle.end


def parts_of(plan: RatePlan, span: TimeSpan, level: Level) -> Iterator[TimeSpan]:
    """A year's billing months, a month's days or a day's quarter hours."""
    if level == "day":
        yield from (TimeSpan(at, at + QUARTER_HOUR) for at in range(span.start, span.end, QUARTER_HOUR))
    elif level == "year":
        for _, group in groupby(cycles(plan, span.start, span.end), lambda cycle: cycle.billing_month):
            billed = list(group)
            yield TimeSpan(billed[0].start, billed[-1].end, key_at(plan, "month", billed[0].start))
    else:
        start = span.start
        while start < span.end:
            key = key_at(plan, "day", start)
            end = min(span.end, key.calendar_span(plan)[1])
            yield TimeSpan(start, end, key)
            start = end
