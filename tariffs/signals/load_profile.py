"""A site's own habits: its average weekday and day off over recent weeks, and each day's peak."""

from array import array
from collections import deque
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from math import ceil

from tariffs.account.rate_plan import RatePlan
from tariffs.engine.determinants import Determinants, Peak
from tariffs.model.intervals import Interval, Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import DAY, QUARTER_HOUR
from tariffs.model.tou_calendar import QUARTERS_A_DAY, midnight, quarter_of_day

KEPT_DAYS = 28

Profile = list[list[int]]
"""Columns of Wh, exported Wh and varh, each with a value for every quarter of the day."""


class _Day:
    def __init__(self, off: bool) -> None:
        self.off = off
        self.seen = bytearray(QUARTERS_A_DAY)
        self.columns = [array("q", [0] * QUARTERS_A_DAY) for _ in range(3)]
        self.peaks: dict[str, Peak] = {}
        """By measure, once the day is over."""


def _mean(rows: Sequence[Sequence[int]]) -> list[int]:
    return [round(sum(column) / len(rows)) for column in zip(*rows, strict=True)]


class LoadProfile:
    def __init__(self, plan: RatePlan) -> None:
        self.plan = plan
        self.revision = 0
        """Goes up whenever what it expects changes: daily, once it knows a whole day."""
        self.latest: Interval | None = None
        self._days: deque[_Day] = deque(maxlen=KEPT_DAYS + 1)
        self._today: list[Interval] = []
        self._day_end = 0
        self._profiles: dict[bool, Profile] = {}

    @property
    def finished_days(self) -> int:
        return max(0, len(self._days) - 1)

    @property
    def average_kw(self) -> float:
        """Over the heavier of its two kinds of day."""
        return max(sum(self._profile(off)[0]) for off in (False, True)) / 24_000

    def add(self, usage: Usage) -> None:
        """Take usage in order of time. What it has already been given is passed over."""
        start = max(self.latest.end if self.latest else 0, usage.end - (KEPT_DAYS + 1) * DAY)
        for interval in usage.since(start):
            if interval.start >= self._day_end:
                self._open_day(interval.start)
            day, quarter = self._days[-1], quarter_of_day(interval.start, self.plan.timezone)
            day.seen[quarter] = True
            values = interval.wh - interval.untimed_wh, interval.export_wh, interval.varh or 0
            for column, value in zip(day.columns, values, strict=True):
                column[quarter] = value
            self._today.append(interval)
            self.latest = interval
            if len(self._today) == 1 or self._counts_today:
                self._profiles = {}
                self.revision += 1

    @property
    def _counts_today(self) -> bool:
        """The first day is seldom a whole one."""
        return self.finished_days < 2

    def _date(self, at: float) -> date:
        return datetime.fromtimestamp(at, self.plan.timezone).date()

    def _open_day(self, at: int) -> None:
        if self._today:
            usage, self._today = Usage.of(self._today), []
            tally = Determinants(self.plan, self.plan.rules_at(usage.start))
            tally.add(usage, 0, len(usage), Market())
            self._days[-1].peaks = {
                measure: peak for (measure, band), peak in tally.peaks.items() if not band
            }
        day = self._date(at)
        self._days.append(_Day(self.plan.rules_at(at).is_day_off(day)))
        self._day_end = midnight(day + timedelta(1), self.plan.timezone)

    def _profile(self, off: bool) -> Profile:
        """A quarter not yet seen on such a day is taken from the other kind, or else is the average."""
        if off not in self._profiles:
            days = self._days if self._counts_today else list(self._days)[:-1]
            rows = []
            for quarter in range(QUARTERS_A_DAY):
                seen = [day for day in days if day.seen[quarter]]
                seen = [day for day in seen if day.off == off] or seen
                rows.append(_mean([[column[quarter] for column in day.columns] for day in seen]))
            average = _mean([row for row in rows if row] or [[0, 0, 0]])
            self._profiles[off] = [
                list(column) for column in zip(*(row or average for row in rows), strict=True)
            ]
        return self._profiles[off]

    def complete(self, tally: Determinants, start: int, market: Market) -> None:
        """Add to a tally what is expected from `start` to the end of its cycle."""
        rules, zone, day = tally.rules, self.plan.timezone, self._date(start)
        columns: Profile = [[], [], []]
        at = first = midnight(day, zone)
        while at < rules.cycle.end:
            profile = self._profile(rules.is_day_off(day))
            day += timedelta(1)
            end = midnight(day, zone)
            if end - at != DAY:
                quarters = [quarter_of_day(each, zone) for each in range(at, end, QUARTER_HOUR)]
                profile = [[column[quarter] for quarter in quarters] for column in profile]
            for column, values in zip(columns, profile, strict=True):
                column += values
            at = end
        wh, export_wh, varh = columns
        if wh:
            quality = bytearray([Quality.IMPORTED]) * len(wh)
            usage = Usage(
                first, wh, quality, export_wh if any(export_wh) else None, varh if any(varh) else None
            )
            tally.add(usage, (start - first) // QUARTER_HOUR, len(wh), market)

    def peak_within(self, days: float, measure: str, times: int = 1) -> Peak | None:
        """The daily peak that recent weeks say will be reached, or passed, `times` times in so many days."""
        peaks = sorted((day.peaks[measure] for day in self._days if measure in day.peaks), reverse=True)
        rank = ceil(times * (len(peaks) + 1) / days)
        return peaks[rank - 1] if rank <= len(peaks) else None
