"""Billing cycles: from one meter reading, at local midnight, to the next."""

from bisect import bisect_left, bisect_right
from calendar import monthrange
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tariffs.model.account_settings import AccountSettings
from tariffs.model.errors import TariffError
from tariffs.model.field_types import month_index
from tariffs.model.time_units import DAY
from tariffs.model.tou_calendar import midnight

_SHORTEST = timedelta(15)
_LONGEST = timedelta(45)
_YEAR_2900 = 29_348_006_400


class Cycle(NamedTuple):
    start: int
    end: int
    billing_month: str
    """The month of its last day. With irregular readings, two cycles can share one."""

    @property
    def days(self) -> int:
        return round((self.end - self.start) / DAY)


class Cycles:
    def __init__(self, terms: AccountSettings, zone: ZoneInfo, cuts: Sequence[date] = ()) -> None:
        """`cuts` are further days on which a cycle ends, as when the tariff changes."""
        self._zone = zone
        self._reads = terms.read_dates
        self._day = terms.cycle_day if "cycle_day" in terms.model_fields_set or not self._reads else None
        self._fixed = sorted({*self._reads, *cuts})

    def at(self, instant: float) -> Cycle:
        if not -DAY * 3660 <= instant < _YEAR_2900:
            raise TariffError(f"{instant} is not a time that can be billed")
        today = datetime.fromtimestamp(instant, self._zone).date()
        month = today.year * 12 + today.month - 1
        place = bisect_right(self._fixed, today)
        days = self._fixed[max(0, place - 1) : place + 1]
        reach = 2 if self._reads else 1  # A real reading can displace the regular day next to it.
        days += filter(None, map(self._regular_day, range(month - reach, month + reach + 1)))
        start, end = max(day for day in days if day <= today), min(day for day in days if day > today)
        return Cycle(midnight(start, self._zone), midnight(end, self._zone), str(end - timedelta(1))[:7])

    def first_of(self, billing_month: str) -> Cycle:
        """The first cycle that is billed in that month or later."""
        year, month = divmod(month_index(billing_month), 12)
        return self.at(midnight(date(year, month + 1, 1), self._zone))

    def _regular_day(self, index: int) -> date | None:
        """The day in that month on which the meter is assumed read, unless a real reading stands for it."""
        year, month = index // 12, index % 12 + 1
        reads = self._reads
        number = self._day or reads[max(0, bisect_left(reads, date(year, month, 1)) - 1)].day
        day = date(year, month, number if number <= 28 else min(number, monthrange(year, month)[1]))
        place = bisect_left(reads, day)
        near = reads[max(0, place - 1) : place + 1]
        if any(abs(day - read) < _SHORTEST for read in near) or (
            len(near) == 2 and near[1] - near[0] <= _LONGEST
        ):
            return None
        return day
