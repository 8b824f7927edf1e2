"""Seasons, holidays and hours: which period an instant falls in.

A `Calendar` is written in wall-clock time. Laid over a billing cycle it gives a `Timetable` of instants.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from functools import cached_property
from itertools import accumulate, groupby
from typing import Annotated, Generic, NamedTuple, Self, TypeVar
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from tariffs.model.field_types import Model, Names, ends_of, month_number
from tariffs.model.time_units import QUARTER_HOUR

QUARTERS_A_DAY = 96
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ORDINALS = ("first", "second", "third", "fourth", "last")
_LEAP_YEAR = [date(2024, 1, 1) + timedelta(offset) for offset in range(366)]

T = TypeVar("T")
Name = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,39}$")]


class TouPeriod(NamedTuple):
    """A period of a season: the unit in which energy is counted and priced."""

    season: str
    period: str


def midnight(day: date, zone: ZoneInfo) -> int:
    return int(datetime(day.year, day.month, day.day, tzinfo=zone).timestamp())


def local_text(at: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(at, zone).isoformat(" ", "minutes")[:16]


class Timetable(Generic[T]):
    """Consecutive spans of time, each with a value."""

    def __init__(self, start: int) -> None:
        self.edges = [start]
        self.values: list[T] = []

    def extend(self, end: int, value: T) -> None:
        if self.values and self.values[-1] == value:
            self.edges[-1] = end
        else:
            self.edges.append(end)
            self.values.append(value)

    def at(self, instant: float) -> T:
        return self.values[bisect_right(self.edges, instant) - 1]

    def runs(self, start: int, end: int) -> Iterator[tuple[int, int, T]]:
        """The spans from `start` to `end`, cut to fit."""
        first, last = bisect_right(self.edges, start), bisect_right(self.edges, end - 1)
        inner = self.edges[first:last]
        return zip([start, *inner], [*inner, end], self.values[first - 1 : last], strict=True)


_CACHED_TIMETABLES = 100
_timetables: dict[tuple[str, int, int, ZoneInfo], Timetable[TouPeriod]] = {}
"""Most schedules share a calendar, and comparing or reconciling bills the same cycles many times."""


def _month_day(text: str) -> date:
    """ "Jun 1" as a date of a leap year."""
    found = re.fullmatch(r"([A-Za-z]+) +([0-9]{1,2})", text.strip())
    if not found:
        raise ValueError(f'{text!r} is not a day such as "Jun 1"')
    return date(_LEAP_YEAR[0].year, month_number(found[1]), int(found[2]))


def clock(quarter: int) -> str:
    return f"{quarter // 4:02}:{quarter % 4 * 15:02}"


def _quarters(hours: str) -> list[int]:
    """The quarter hours of the day in "12:00-19:00", which may run past midnight."""
    found = re.fullmatch(r"([0-9]{1,2}):(00|15|30|45)-([0-9]{1,2}):(00|15|30|45)", "-".join(ends_of(hours)))
    if found:
        start, end = (int(found[group]) * 4 + int(found[group + 1]) // 15 for group in (1, 3))
        if start < QUARTERS_A_DAY and end <= QUARTERS_A_DAY and start != end:
            end += QUARTERS_A_DAY if end < start else 0
            return [quarter % QUARTERS_A_DAY for quarter in range(start, end)]
    raise ValueError(f'{hours!r} is not a span of quarter hours such as "12:00-19:00"')


def holiday_in(year: int, rule: str) -> date | None:
    """The date of "Jul 4", "fourth Thursday of November" or "2026-04-03" in that year, if it has one."""
    words = rule.lower().split()
    if len(words) == 4 and words[0] in _ORDINALS and words[1] in WEEKDAYS and words[2] in ("of", "in"):
        first = date(year, month_number(words[3]), 1)
        first += timedelta((WEEKDAYS.index(words[1]) - first.weekday()) % 7)
        day = first + timedelta(weeks=_ORDINALS.index(words[0]))
        return day if day.month == first.month else day - timedelta(weeks=1)
    if rule[:1].isdigit():
        day = date.fromisoformat(rule)
        return day if day.year == year else None
    day = _month_day(rule)
    return None if (day.month, day.day) == (2, 29) and year % 4 else day.replace(year=year)


def _holiday(rule: str) -> str:
    holiday_in(_LEAP_YEAR[0].year, rule)
    return rule


class Season(Model):
    dates: Names = ("Jan 1 - Dec 31",)
    weekdays: dict[Name, Names] = Field(default_factory=dict)
    weekends: dict[Name, Names] = Field(default_factory=dict)
    """Holidays too."""
    other_hours: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.spans, self.grid
        return self

    @cached_property
    def spans(self) -> list[tuple[date, date]]:
        """The first and last day of each stretch."""
        spans = [(_month_day(first), _month_day(last)) for first, last in map(ends_of, self.dates)]
        return [(first, _LEAP_YEAR[59] if last == _LEAP_YEAR[58] else last) for first, last in spans]

    @cached_property
    def grid(self) -> tuple[list[str], list[str]]:
        """The period of each quarter hour, on a weekday and on a weekend day."""
        return self._day("weekdays", self.weekdays), self._day("weekends", self.weekends)

    def _day(self, key: str, hours: dict[str, tuple[str, ...]]) -> list[str]:
        taken: dict[int, str] = {}
        for period, spans in hours.items():
            for quarter in (quarter for span in spans for quarter in _quarters(span)):
                if quarter in taken:
                    raise ValueError(f"{key}: {taken[quarter]} and {period} overlap at {clock(quarter)}")
                taken[quarter] = period
        day = [taken.get(quarter, self.other_hours or "") for quarter in range(QUARTERS_A_DAY)]
        if "" in day:
            raise ValueError(f"{key}: no period covers {clock(day.index(''))}; add one, or set other_hours")
        return day


class Calendar(Model):
    seasons: dict[Name, Season] = Field(default={"all-year": {"other_hours": "flat"}}, validate_default=True)
    holidays: tuple[Annotated[str, AfterValidator(_holiday)], ...] = ()
    sunday_holiday_moves: bool = False
    """To Monday."""
    saturday_holiday_moves: bool = False
    """To Friday."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.season_of
        return self

    @cached_property
    def season_of(self) -> list[str]:
        """By `month * 32 + day`."""
        names = [""] * (13 * 32)
        for name, season in self.seasons.items():
            for first, last in season.spans:
                offset = (first - _LEAP_YEAR[0]).days
                for day in (_LEAP_YEAR * 2)[offset : offset + (last - first).days % 366 + 1]:
                    if other := names[day.month * 32 + day.day]:
                        raise ValueError(f"seasons {other} and {name} overlap on {day:%b} {day.day}")
                    names[day.month * 32 + day.day] = name
        for day in _LEAP_YEAR:
            if not names[day.month * 32 + day.day]:
                raise ValueError(f"no season covers {day:%b} {day.day}")
        return names

    @cached_property
    def _days(self) -> dict[tuple[str, bool], tuple[list[int], list[TouPeriod]]]:
        """For a season's weekday or day off: the seconds of the day at which bands end, and the bands."""
        days = {}
        for name, season in self.seasons.items():
            for off, periods in zip((False, True), season.grid, strict=True):
                runs = [(period, len(list(quarters))) for period, quarters in groupby(periods)]
                ends = list(accumulate(count * QUARTER_HOUR for _, count in runs))
                days[name, off] = ends, [TouPeriod(name, period) for period, _ in runs]
        return days

    @cached_property
    def bands(self) -> list[TouPeriod]:
        return list(dict.fromkeys(band for _, bands in self._days.values() for band in bands))

    @cached_property
    def _holidays(self) -> dict[int, set[date]]:
        return {}

    def is_day_off(self, day: date) -> bool:
        if day.weekday() >= 5:
            return True
        if day.year not in self._holidays:
            years = range(day.year - 1, day.year + 2)
            days = {found for year in years for rule in self.holidays if (found := holiday_in(year, rule))}
            moves = {5: -self.saturday_holiday_moves, 6: +self.sunday_holiday_moves}
            self._holidays[day.year] = {day + timedelta(moves.get(day.weekday(), 0)) for day in days}
        return day in self._holidays[day.year]

    def timetable(self, start: int, end: int, zone: ZoneInfo) -> Timetable[TouPeriod]:
        """The bands from one local midnight to another. It is shared, so it must not be changed."""
        key = self._fingerprint, start, end, zone
        if (table := _timetables.get(key)) is None:
            if len(_timetables) >= _CACHED_TIMETABLES:
                _timetables.clear()
            table = _timetables[key] = self._lay_out(start, end, zone)
        return table

    @cached_property
    def _fingerprint(self) -> str:
        return repr(self)

    def _lay_out(self, start: int, end: int, zone: ZoneInfo) -> Timetable[TouPeriod]:
        table: Timetable[TouPeriod] = Timetable(start)
        if len(self.bands) == 1:
            table.extend(end, self.bands[0])
            return table
        moment, one_day = datetime.fromtimestamp(start, zone).replace(hour=0), timedelta(1)
        offset = moment.utcoffset()
        while start < end:
            day = moment.date()
            season, off = self.season_of[day.month * 32 + day.day], self.is_day_off(day)
            ends, bands = self._days[season, off]
            moment += one_day
            if offset == (offset := moment.utcoffset()):
                table.extend(start + ends[0], bands[0])
                table.edges += [start + second for second in ends[1:]]
                table.values += bands[1:]
            elif len(bands) == 1:  # The clocks change today.
                table.extend(midnight(moment, zone), bands[0])
            else:
                periods = self.seasons[season].grid[off]
                for at in range(start, midnight(moment, zone), QUARTER_HOUR):
                    table.extend(at + QUARTER_HOUR, TouPeriod(season, periods[quarter_of_day(at, zone)]))
            start = table.edges[-1]
        return table


def quarter_of_day(at: float, zone: ZoneInfo) -> int:
    """0 to 95, by the wall clock."""
    local = datetime.fromtimestamp(at, zone)
    return local.hour * 4 + local.minute // 15
