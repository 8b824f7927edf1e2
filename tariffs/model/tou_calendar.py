"""Seasons, holidays and hours: which period an instant falls in.

A `Calendar` is written in wall-clock time. Laid over a billing cycle it gives a `Timetable` of instants.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from functools import cached_property
from itertools import accumulate, chain, groupby
from typing import Annotated, Generic, NamedTuple, Self, TypeVar
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from tariffs.model.field_types import MONTHS_A_YEAR, Model, Names, ends_of, month_number
from tariffs.model.time_units import QUARTER_HOUR, QUARTERS_AN_HOUR

QUARTERS_A_DAY = 96
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ORDINALS = ("first", "second", "third", "fourth", "last")
_LEAP_YEAR = [date(2024, 1, 1) + timedelta(offset) for offset in range(366)]
_FEB_28 = date(2024, 2, 28)
_FEB_29 = date(2024, 2, 29)
_MINUTES_A_QUARTER = 15
_SATURDAY = WEEKDAYS.index("saturday")
_SUNDAY = WEEKDAYS.index("sunday")
_SLOTS_A_MONTH = 32
"""With this many slots to a month, each day of the year has a place of its own in `season_of`."""

T = TypeVar("T")
Name = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,39}$")]


class TouPeriod(NamedTuple):
    """A time-of-use period of one season is the unit in which energy is counted and priced."""

    season: str
    period: str


def midnight(day: date, zone: ZoneInfo) -> int:
    return int(datetime(day.year, day.month, day.day, tzinfo=zone).timestamp())


def local_text(at: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(at, zone).isoformat(" ", "minutes")[:16]


class Timetable(Generic[T]):
    """A timetable is a row of consecutive spans of time, each with a value."""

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
        """Return the spans from `start` to `end`, cut to fit."""
        first = bisect_right(self.edges, start)
        last = bisect_right(self.edges, end - 1)
        inner = self.edges[first:last]
        return zip([start, *inner], [*inner, end], self.values[first - 1 : last], strict=True)


_CACHED_TIMETABLES = 100
_timetables: dict[tuple[str, int, int, ZoneInfo], Timetable[TouPeriod]] = {}
"""Most schedules share a calendar, and comparing or reconciling bills the same cycles many times."""


def _month_day(text: str) -> date:
    """Read a day such as "Jun 1" as a date in a leap year."""
    found = re.fullmatch(r"([A-Za-z]+) +([0-9]{1,2})", text.strip())
    if not found:
        raise ValueError(f'{text!r} is not a day such as "Jun 1"')
    return date(_LEAP_YEAR[0].year, month_number(found[1]), int(found[2]))


def clock(quarter: int) -> str:
    """Write a quarter hour of the day as a time, such as "12:15"."""
    hour, quarters_over = divmod(quarter, QUARTERS_AN_HOUR)
    return f"{hour:02}:{quarters_over * _MINUTES_A_QUARTER:02}"


def _quarter_at(hour: int, minute: int) -> int:
    return hour * QUARTERS_AN_HOUR + minute // _MINUTES_A_QUARTER


def _day_slot(day: date) -> int:
    return day.month * _SLOTS_A_MONTH + day.day


def _quarters(hours: str) -> list[int]:
    """List the quarter hours of the day in a span such as "12:00-19:00", which may run past midnight."""
    found = re.fullmatch(r"([0-9]{1,2}):(00|15|30|45)-([0-9]{1,2}):(00|15|30|45)", "-".join(ends_of(hours)))
    if found:
        start = _quarter_at(int(found[1]), int(found[2]))
        end = _quarter_at(int(found[3]), int(found[4]))
        if start < QUARTERS_A_DAY and end <= QUARTERS_A_DAY and start != end:
            end += QUARTERS_A_DAY if end < start else 0
            return [quarter % QUARTERS_A_DAY for quarter in range(start, end)]
    raise ValueError(f'{hours!r} is not a span of quarter hours such as "12:00-19:00"')


def holiday_in(year: int, rule: str) -> date | None:
    """Return the date of "Jul 4", "fourth Thursday of November" or "2026-04-03" in that year, if any."""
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
    """A season gives the hours of each period, on weekdays and at weekends, for part of the year."""

    dates: Names = ("Jan 1 - Dec 31",)
    weekdays: dict[Name, Names] = Field(default_factory=dict)
    weekends: dict[Name, Names] = Field(default_factory=dict)
    """These hours apply on holidays too."""
    other_hours: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.spans, self.grid
        return self

    @cached_property
    def spans(self) -> list[tuple[date, date]]:
        """This lists the first and last day of each stretch of the season."""
        spans = [(_month_day(first), _month_day(last)) for first, last in map(ends_of, self.dates)]
        # A season that ends with February takes in the leap day.
        return [(first, _FEB_29 if last == _FEB_28 else last) for first, last in spans]

    @cached_property
    def grid(self) -> tuple[list[str], list[str]]:
        """This names the period of each quarter hour, on a weekday and on a weekend day."""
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
    """A calendar's seasons cover the year once over, and its holidays count as weekend days."""

    seasons: dict[Name, Season] = Field(default={"all-year": {"other_hours": "flat"}}, validate_default=True)
    holidays: tuple[Annotated[str, AfterValidator(_holiday)], ...] = ()
    sunday_holiday_moves: bool = False
    """If true, a holiday on a Sunday is kept on the Monday."""
    saturday_holiday_moves: bool = False
    """If true, a holiday on a Saturday is kept on the Friday."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.season_of
        return self

    @classmethod
    def daily(cls, period: str, hours: tuple[str, ...]) -> Self:
        """Make a calendar that has `period` in those spans of every day, and "other" in the rest."""
        quarters = [quarter for span in hours for quarter in _quarters(span)]
        if len(set(quarters)) < len(quarters):
            raise ValueError(f"the hours {', '.join(hours)} overlap")
        season = Season(weekdays={period: hours}, weekends={period: hours}, other_hours="other")
        return cls(seasons={"all-year": season})

    @cached_property
    def season_of(self) -> list[str]:
        """This names the season of each day, at the position `month * 32 + day`."""
        names = [""] * ((MONTHS_A_YEAR + 1) * _SLOTS_A_MONTH)
        for name, season in self.seasons.items():
            for first, last in season.spans:
                offset = (first - _LEAP_YEAR[0]).days
                length = (last - first).days % len(_LEAP_YEAR) + 1
                for day in (_LEAP_YEAR * 2)[offset : offset + length]:  # It may run past New Year.
                    other = names[_day_slot(day)]
                    if other:
                        raise ValueError(f"seasons {other} and {name} overlap on {day:%b} {day.day}")
                    names[_day_slot(day)] = name
        for day in _LEAP_YEAR:
            if not names[_day_slot(day)]:
                raise ValueError(f"no season covers {day:%b} {day.day}")
        return names

    @cached_property
    def _days(self) -> dict[tuple[str, bool], tuple[list[int], list[TouPeriod]]]:
        """For a season's weekday or day off, this has each period and the second at which it ends."""
        days = {}
        for name, season in self.seasons.items():
            for off, periods in zip((False, True), season.grid, strict=True):
                runs = [(period, len(list(quarters))) for period, quarters in groupby(periods)]
                ends = list(accumulate(count * QUARTER_HOUR for _, count in runs))
                days[name, off] = ends, [TouPeriod(name, period) for period, _ in runs]
        return days

    @cached_property
    def bands(self) -> list[TouPeriod]:
        """This lists every time-of-use period of the calendar."""
        return list(dict.fromkeys(chain.from_iterable(periods for _, periods in self._days.values())))

    @cached_property
    def _holidays(self) -> dict[int, set[date]]:
        return {}

    def is_day_off(self, day: date) -> bool:
        if day.weekday() >= _SATURDAY:
            return True
        if day.year not in self._holidays:
            # A holiday can move across New Year, so the years on either side count too.
            years = range(day.year - 1, day.year + 2)
            holidays = (holiday_in(year, rule) for year in years for rule in self.holidays)
            self._holidays[day.year] = {self._kept_on(holiday) for holiday in holidays if holiday}
        return day in self._holidays[day.year]

    def _kept_on(self, holiday: date) -> date:
        if holiday.weekday() == _SATURDAY and self.saturday_holiday_moves:
            return holiday - timedelta(1)
        if holiday.weekday() == _SUNDAY and self.sunday_holiday_moves:
            return holiday + timedelta(1)
        return holiday

    def timetable(self, start: int, end: int, zone: ZoneInfo) -> Timetable[TouPeriod]:
        """Return the periods between two local midnights. The result is shared, and must not be changed."""
        key = self._fingerprint, start, end, zone
        table = _timetables.get(key)
        if table is None:
            if len(_timetables) >= _CACHED_TIMETABLES:
                _timetables.clear()
            table = self._lay_out(start, end, zone)
            _timetables[key] = table
        return table

    @cached_property
    def _fingerprint(self) -> str:
        return repr(self)

    def _lay_out(self, start: int, end: int, zone: ZoneInfo) -> Timetable[TouPeriod]:
        table: Timetable[TouPeriod] = Timetable(start)
        if len(self.bands) == 1:
            table.extend(end, self.bands[0])
            return table
        moment = datetime.fromtimestamp(start, zone).replace(hour=0)
        one_day = timedelta(1)
        offset = moment.utcoffset()
        while start < end:
            day = moment.date()
            season = self.season_of[_day_slot(day)]
            off = self.is_day_off(day)
            ends, tou_periods = self._days[season, off]
            moment += one_day
            next_offset = moment.utcoffset()
            clocks_change = next_offset != offset
            offset = next_offset
            if not clocks_change:
                table.extend(start + ends[0], tou_periods[0])
                table.edges += [start + second for second in ends[1:]]
                table.values += tou_periods[1:]
            elif len(tou_periods) == 1:
                table.extend(midnight(moment, zone), tou_periods[0])
            else:
                periods = self.seasons[season].grid[off]
                for at in range(start, midnight(moment, zone), QUARTER_HOUR):
                    table.extend(at + QUARTER_HOUR, TouPeriod(season, periods[quarter_of_day(at, zone)]))
            start = table.edges[-1]
        return table


def quarter_of_day(at: float, zone: ZoneInfo) -> int:
    """Return which quarter hour of the day it is by the wall clock, from 0 to 95."""
    local = datetime.fromtimestamp(at, zone)
    return _quarter_at(local.hour, local.minute)
