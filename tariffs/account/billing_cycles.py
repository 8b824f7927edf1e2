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
from tariffs.model.time_units import DAY, HOUR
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
        billing_month = f"{last_day.year}-{last_day.month:02}"
        return Cycle(midnight(start, self._zone), midnight(end, self._zone), billing_month)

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
        if not reads:
            return day
        place = bisect_left(reads, day)
        neighbours = reads[max(0, place - 1) : place + 1]
        if any(abs(day - read) < _SHORTEST for read in neighbours):
            return None
        if len(neighbours) == 2 and neighbours[1] - neighbours[0] <= _LONGEST:
            return None
        return day


class CyclesAroundClosed(Cycles):
    """Closed cycles keep their instants, and the others are fitted to them with no overlap and no hole.

    Say June closed at midnight in Chicago, and the zone is then corrected to Denver. July runs from 23:00
    on 30 June, Denver time, to Denver's midnight on 1 August.
    """

    def __init__(
        self, terms: AccountSettings, zone: ZoneInfo, changes: Sequence[int], closed: Sequence[Cycle]
    ) -> None:
        """`changes` are the instants at which the tariff changes. Both they and `closed` are in order."""
        super().__init__(terms, zone, [datetime.fromtimestamp(change, zone).date() for change in changes])
        self._closed = closed
        edges = [edge for cycle in closed for edge in (cycle.start, cycle.end)]
        self.changes = [
            next((edge for edge in edges if abs(edge - change) < DAY), change) for change in changes
        ]
        """A change that is only hours from the edge of a closed cycle takes effect at that edge."""

    def at(self, instant: float) -> Cycle:
        place = bisect_right(self._closed, instant, key=lambda cycle: cycle.start)
        previous = self._closed[place - 1] if place else None
        if previous and instant < previous.end:
            return previous
        cycle = super().at(instant)
        if previous:
            first = self._first_after(previous.end)
            cycle = first if instant < first.end else cycle
        if place == len(self._closed):
            return cycle
        following = self._closed[place]
        if following.start - cycle.end >= DAY:
            return cycle
        is_first = previous is not None and cycle.start == previous.end
        if following.start - cycle.start < DAY and not is_first:
            return self.at(cycle.start - 1)  # A few hours are no bill of their own.
        return self._between(cycle.start, following.start)

    def _first_after(self, start: int) -> Cycle:
        """Return the cycle that begins where a closed one ended. It is not cut short by a moved read date."""
        regular = super().at(start)
        if start - regular.start < DAY:
            end = regular.end
        elif regular.end - start < DAY:
            end = super().at(regular.end).end
        else:
            end = super().at(start + _SHORTEST.total_seconds()).end
        return self._between(start, min([end, *(change for change in self.changes if change > start)]))

    def _between(self, start: int, end: int) -> Cycle:
        """Hours that spill over the last midnight do not move the cycle into the next billing month."""
        last_day = datetime.fromtimestamp(max(start, end - DAY + HOUR), self._zone)
        return Cycle(start, end, f"{last_day:%Y-%m}")


def day_start(instant: int, zone: ZoneInfo) -> int:
    """Return the local midnight at or before the instant."""
    return midnight(datetime.fromtimestamp(instant, zone), zone)
