"""Billing cycles: from one meter reading, at local midnight, to the next."""

from bisect import bisect_left, bisect_right
from calendar import monthrange
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tariffs.model.account_settings import AccountSettings
from tariffs.model.errors import TariffError
from tariffs.model.field_types import MONTHS_A_YEAR, month_index
from tariffs.model.time_units import DAY
from tariffs.model.tou_calendar import midnight

_SHORTEST = timedelta(15)
"""No reading is assumed this close to a real one."""
_LONGEST = timedelta(45)
"""No reading is assumed between two real ones that are at most this far apart."""
_DAYS_IN_EVERY_MONTH = 28
_YEAR_1960 = -3660 * DAY
_YEAR_2900 = 29_348_006_400


class Cycle(NamedTuple):
    """A cycle is the time that one bill covers, from `start` up to but not including `end`."""

    start: int
    end: int
    billing_month: str
    """This is the month of its last day. With irregular readings, two cycles can share one."""

    @property
    def days(self) -> int:
        return round((self.end - self.start) / DAY)


class Cycles:
    """An account's cycles follow its real read dates where it has them, and its cycle day elsewhere."""

    def __init__(self, terms: AccountSettings, zone: ZoneInfo, cuts: Sequence[date] = ()) -> None:
        """`cuts` are further days on which a cycle ends, as when the tariff changes."""
        self._zone = zone
        self._reads = terms.read_dates
        self._day = terms.cycle_day if "cycle_day" in terms.model_fields_set or not self._reads else None
        self._fixed = sorted({*self._reads, *cuts})

    def at(self, instant: float) -> Cycle:
        """Return the cycle that holds the instant."""
        if not _YEAR_1960 <= instant < _YEAR_2900:
            raise TariffError(f"{instant} is not a time that can be billed")
        today = datetime.fromtimestamp(instant, self._zone).date()
        month = today.year * MONTHS_A_YEAR + today.month - 1
        place = bisect_right(self._fixed, today)
        days = self._fixed[max(0, place - 1) : place + 1]
        reach = 2 if self._reads else 1  # A real reading can displace the regular day next to it.
        days += filter(None, map(self._regular_day, range(month - reach, month + reach + 1)))
        start = max(day for day in days if day <= today)
        end = min(day for day in days if day > today)
        last_day = end - timedelta(1)
        return Cycle(midnight(start, self._zone), midnight(end, self._zone), f"{last_day:%Y-%m}")

    def first_of(self, billing_month: str) -> Cycle:
        """Return the first cycle that is billed in that month or later."""
        year, month = divmod(month_index(billing_month), MONTHS_A_YEAR)
        return self.at(midnight(date(year, month + 1, 1), self._zone))

    def _regular_day(self, index: int) -> date | None:
        """Return the day in that month on which a reading is assumed, unless a real one stands for it."""
        year = index // MONTHS_A_YEAR
        month = index % MONTHS_A_YEAR + 1
        reads = self._reads
        number = self._day
        if not number:
            latest_read = reads[max(0, bisect_left(reads, date(year, month, 1)) - 1)]
            number = latest_read.day
        if number > _DAYS_IN_EVERY_MONTH:
            _, days_in_month = monthrange(year, month)
            number = min(number, days_in_month)
        day = date(year, month, number)
        place = bisect_left(reads, day)
        neighbours = reads[max(0, place - 1) : place + 1]
        if any(abs(day - read) < _SHORTEST for read in neighbours):
            return None
        if len(neighbours) == 2 and neighbours[1] - neighbours[0] <= _LONGEST:
            return None
        return day
