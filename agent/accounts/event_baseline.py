"""What an account would have used in an event, by PJM's "high 4 of 5" with its additive adjustment.

Say that the last five working days used 8, 9, 10, 13 and 5 kWh from 14:00 to 16:00. The highest four
average 10. From 10:00 to 13:00 today's load was 1 kW above theirs, which adds 2 kWh: the baseline is 12.
The same sum is done for recent days that had no event, and its misses there give the range.
"""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from statistics import fmean
from typing import NamedTuple

from agent.accounts.billing import AccountBilling
from tariffs.model.events import Event
from tariffs.model.intervals import WH_PER_KWH, Quality
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR, quarter_start

# How many like days are looked at, on a working day and on a day off. The lightest of them is dropped.
BASELINE_DAYS, BASELINE_DAYS_OFF = 5, 3
SEARCH_DAYS = 45
# A day that used less than this share of the like days' average, as in a shutdown, is no like day.
IDLE_SHARE = 0.25
ADJUSTMENT_SECONDS = 3 * HOUR
# How long before and after an event the load is not its usual self, for preparing and catching up.
UPSET = 5 * HOUR
# The range holds this share of the latest misses: a little over four in five, as seasons change them.
HELD_SHARE = 0.82
MOST_MISSES, FEWEST_MISSES = 20, 5
# With too few misses to go by, the range is this share of the baseline on either side.
ASSUMED_MISS = 0.5
_SATURDAY = 5


class Baseline(NamedTuple):
    kwh: float
    miss_kwh: float
    """The true use should be within this of `kwh` four times in five."""
    days: int
    """How many like days it averages; with none it is an hour before the event."""
    range_days: int
    """How many days' misses `miss_kwh` rests on; with none it is assumed."""


class _Day(NamedTuple):
    """One day's use at the event's time of day."""

    kind: str
    kwh: float | None
    """None unless it was measured, and clear of events."""
    earlier_kwh: float | None
    """In the hours of the adjustment."""


def baseline(books: AccountBilling, event: Event, prepared_at: float | None = None) -> Baseline | None:
    """`prepared_at` is when the first load was told to prepare. None if there is nothing to go by."""
    seconds = event.end - event.start
    known = books.ledger.events.effective(books.account, event.start - (2 * SEARCH_DAYS + 2) * DAY)
    others = [other for other in known if other.id != event.id]
    usual_until = quarter_start(prepared_at or event.start)
    for other in reversed(others):
        if other.start < usual_until < other.end + UPSET:
            usual_until = other.start
    lead = max(HOUR, event.start - usual_until)
    days = list(_days_back(books, event, others, lead))
    hours_before = (used_kwh(books, quarter_start(end) - HOUR, HOUR) for end in (usual_until, event.start))
    if found := _high_days_adjusted(days, seconds):
        kwh, like_days = found
    elif (hour_before := next((each for each in hours_before if each is not None), None)) is not None:
        kwh, like_days = hour_before * seconds / HOUR, 0
    else:
        return None
    misses = sorted(islice(_misses(days, seconds), MOST_MISSES))
    if len(misses) < FEWEST_MISSES:
        return Baseline(kwh, ASSUMED_MISS * kwh, like_days, 0)
    # The next miss is as likely to fall in one gap of this list as another, and 20 misses leave 21 gaps.
    place = min(len(misses), math.ceil(HELD_SHARE * (len(misses) + 1)))
    return Baseline(kwh, misses[place - 1], like_days, len(misses))


def used_kwh(
    books: AccountBilling, start: int, seconds: int, least: Quality = Quality.ESTIMATED
) -> float | None:
    """A quarter hour that is covered in part is split by time, as on the bill. None if any is missing."""
    end, covered, wh = start + seconds, 0, 0.0
    for interval in books.ledger.intervals.between(books.source, quarter_start(start), end):
        overlap = min(interval.end, end) - max(interval.start, start)
        covered += overlap if interval.quality >= least else 0
        wh += interval.wh * overlap / QUARTER_HOUR
    return wh / WH_PER_KWH if covered == seconds else None


def _days_back(books: AccountBilling, event: Event, others: list[Event], lead: int) -> Iterator[_Day]:
    """The event's day, and then each day before it. The adjustment ends `lead` seconds ahead."""
    seconds = event.end - event.start
    start = datetime.fromtimestamp(event.start, books.plan.timezone)
    is_day_off = books.plan.rules_at(event.start).is_day_off
    for back in range(2 * SEARCH_DAYS + 1):
        day = start - timedelta(days=back)
        then = int(day.timestamp())
        kind = "saturday" if day.weekday() == _SATURDAY else "sunday" if is_day_off(day.date()) else "working"
        upset = any(
            each.start - UPSET < then + seconds and then < each.end + UPSET for each in (event, *others)
        )
        yield _Day(
            kind,
            None if upset else used_kwh(books, then, seconds, Quality.IMPORTED),
            used_kwh(books, then - lead - ADJUSTMENT_SECONDS, ADJUSTMENT_SECONDS, Quality.IMPORTED),
        )


def _high_days_adjusted(days: list[_Day], seconds: int) -> tuple[float, int] | None:
    """The baseline of the first of `days`, from the rest, and how many of them it averages."""
    today, *earlier = days[: SEARCH_DAYS + 1]
    wanted = BASELINE_DAYS if today.kind == "working" else BASELINE_DAYS_OFF
    alike = [(day.kwh, day.earlier_kwh) for day in earlier if day.kind == today.kind and day.kwh is not None]
    if not alike:
        return None
    idle_kwh = IDLE_SHARE * fmean(kwh for kwh, _ in alike[:wanted])
    latest = [day for day in alike if day[0] >= idle_kwh][:wanted]
    highest = sorted(latest, key=lambda day: day[0], reverse=True)[: wanted - 1]
    usual_kwh = fmean(kwh for kwh, _ in highest)
    usual_earlier = [kwh for _, kwh in highest if kwh is not None]
    if usual_earlier and today.earlier_kwh is not None:
        usual_kwh += (today.earlier_kwh - fmean(usual_earlier)) * seconds / ADJUSTMENT_SECONDS
    return max(0.0, usual_kwh), len(highest)


def _misses(days: list[_Day], seconds: int) -> Iterator[float]:
    """By how many kWh the method missed on earlier working days, or days off, from the latest back."""
    for back, day in enumerate(days[: SEARCH_DAYS + 1]):
        alike = (day.kind == "working") == (days[0].kind == "working")
        if alike and day.kwh is not None and (found := _high_days_adjusted(days[back:], seconds)):
            yield abs(day.kwh - found[0])
