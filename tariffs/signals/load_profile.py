"""A site's own habits: its average weekday and day off over recent weeks, and each day's peak."""

from array import array
from collections import deque
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from math import ceil
from typing import NamedTuple, Self

from tariffs.account.rate_plan import RatePlan
from tariffs.engine.determinants import Determinants, Peak
from tariffs.model.intervals import WH_PER_KWH, Interval, Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR
from tariffs.model.tou_calendar import QUARTERS_A_DAY, midnight, quarter_of_day

KEPT_DAYS = 28

Profile = list[list[int]]
"""A profile has columns of Wh, exported Wh and varh, each with a value for every quarter of the day."""
_COLUMNS = 3
_WH_PER_KW_DAY = WH_PER_KWH * DAY // HOUR
_PLATEAU_QUARTERS = 24
"""A day's plateau is the load that it reaches in this many quarter hours."""


class DayShape(NamedTuple):
    """A day's peak, and the level that it stays at or above for six hours. Both are in Wh."""

    peak: float
    plateau: float

    @classmethod
    def of(cls, wh: Sequence[int]) -> Self:
        ranked = sorted(wh, reverse=True)
        return cls(ranked[0], ranked[_PLATEAU_QUARTERS - 1])

    def scaled_to(self, peak: float) -> "DayShape":
        """Return the same shape under a peak of another measure, such as kVA."""
        return DayShape(peak, peak * self.plateau / self.peak if self.peak > 0 else 0)


class _Day:
    """This is one day's usage, by the quarter hour on the wall clock."""

    def __init__(self, off: bool) -> None:
        self.off = off
        self.seen = bytearray(QUARTERS_A_DAY)
        self.columns = [array("q", [0] * QUARTERS_A_DAY) for _ in range(_COLUMNS)]
        self.peaks: dict[str, Peak] = {}
        """The day's peaks are filed by measure once it is over."""
        self.shape = DayShape(0, 0)


def _mean(rows: Sequence[Sequence[int]]) -> list[int]:
    return [round(sum(column) / len(rows)) for column in zip(*rows, strict=True)]


class LoadProfile:
    """A load profile learns from recent usage what the site is likely to use on the days to come."""

    def __init__(self, plan: RatePlan, planned_kwh: Callable[[int], float] = lambda _: 0.0) -> None:
        """`planned_kwh` gives what planned loads drew in a quarter hour, which is no sign of a heavy day."""
        self.plan, self._planned_kwh = plan, planned_kwh
        self.revision = 0
        """This goes up whenever the profile changes, which is daily once it knows a whole day."""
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
        """This is the average load on a weekday or on a day off, whichever is heavier."""
        return max(sum(self._profile(off)[0]) for off in (False, True)) / _WH_PER_KW_DAY

    def add(self, usage: Usage) -> None:
        """Take usage in order of time. What it has already been given is passed over."""
        start = max(self.latest.end if self.latest else 0, usage.end - (KEPT_DAYS + 1) * DAY)
        for interval in usage.since(start):
            if interval.start >= self._day_end:
                self._open_day(interval.start)
            day = self._days[-1]
            quarter = quarter_of_day(interval.start, self.plan.timezone)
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
        """Today's usage counts until two days are over, since the first is seldom a whole one."""
        return self.finished_days < 2

    def _date(self, at: float) -> date:
        return datetime.fromtimestamp(at, self.plan.timezone).date()

    def _open_day(self, at: int) -> None:
        if self._today:
            # After a change of time zone a cycle can end within a day, and determinants hold only one.
            rules = self.plan.rules_at(self._today[len(self._today) // 2].start)
            usage = Usage.of(
                each for each in self._today if rules.cycle.start <= each.start < rules.cycle.end
            )
            self._today = []
            determinants = Determinants(self.plan, rules)
            determinants.add(usage, 0, len(usage), Market())
            self._days[-1].peaks = {
                measure: peak for (measure, tou_period), peak in determinants.peaks.items() if not tou_period
            }
            self._days[-1].shape = DayShape.of(self._days[-1].columns[0])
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
        """Add to the determinants `tally` the usage expected from `start` to the end of their cycle."""
        rules = tally.rules
        zone = self.plan.timezone
        day = self._date(start)
        columns: Profile = [[], [], []]
        first = midnight(day, zone)
        at = first
        while at < rules.cycle.end:
            profile = self._profile(rules.is_day_off(day))
            day += timedelta(1)
            end = midnight(day, zone)
            if end - at != DAY:  # The clocks change today.
                quarters = [quarter_of_day(each, zone) for each in range(at, end, QUARTER_HOUR)]
                profile = [[column[quarter] for quarter in quarters] for column in profile]
            for column, values in zip(columns, profile, strict=True):
                column += values
            at = end
        wh, export_wh, varh = columns
        if wh:
            quality = bytearray([Quality.IMPORTED]) * len(wh)
            exports = export_wh if any(export_wh) else None
            usage = Usage(first, wh, quality, exports, varh if any(varh) else None)
            tally.add(usage, (start - first) // QUARTER_HOUR, len(wh), market)

    def shapes(self, measure: str) -> list[DayShape]:
        """Return the shapes of the recent days that are over, with their peaks in that measure."""
        return [day.shape.scaled_to(day.peaks[measure].size) for day in self._days if measure in day.peaks]

    def today_if_it_goes_on(self) -> DayShape | None:
        """Return today's shape if half of the last half hour's rise above the usual lasts all day."""
        if self._counts_today or len(self._today) < 2:
            return None
        day = self._days[-1]
        usual, so_far = self._profile(day.off)[0], day.columns[0]
        before, last = (quarter_of_day(each.start, self.plan.timezone) for each in self._today[-2:])
        planned_wh = round(WH_PER_KWH * max(self._planned_kwh(each.start) for each in self._today[-2:]))
        extra = (min(so_far[before] - usual[before], so_far[last] - usual[last]) - planned_wh) // 2
        return DayShape.of([*so_far[: last + 1], *(wh + extra for wh in usual[last + 1 :])])

    def peak_within(self, days: float, measure: str, times: int = 1) -> Peak | None:
        """Return the daily peak that recent weeks say will be reached `times` times in so many days."""
        peaks = sorted((day.peaks[measure] for day in self._days if measure in day.peaks), reverse=True)
        rank = ceil(times * (len(peaks) + 1) / days)
        return peaks[rank - 1] if rank <= len(peaks) else None
