"""A record's grids of period numbers as named seasons and periods, and as charges that name them."""

from calendar import monthrange
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

from tariffs.model.errors import TariffError
from tariffs.model.field_types import MONTHS, month_span_names, month_spans
from tariffs.model.tou_calendar import clock
from tariffs.urdb.record import Record, Table, is_blank, to_number

T = TypeVar("T")
Grid = list[list[int]]
"""For each month, the period of each hour of a weekday and then of a weekend day."""
HOURS = 24
ON_PEAK = "on-peak"
_LEVELS = ("off-peak", "intermediate", ON_PEAK)


class Month(NamedTuple):
    hours: list[str]
    """This names the period of each hour of a weekday, and then of a weekend day."""
    prices: dict[str, Table]
    """The price keys of each period's charge, dearest first. A period that is free of demand has none."""


def read_grid(record: Record, kind: str, periods: int) -> Grid:
    """`kind` is "energy" or "demand"."""
    keys = f"{kind}weekdayschedule", f"{kind}weekendschedule"
    weekdays, weekends = (_read_days(record, key, periods) for key in keys)
    if not (weekdays or weekends):
        if periods > 1:
            raise TariffError(f"{keys[0]} is missing, so the hours of {periods} {kind} prices are not known")
        return [[0] * 2 * HOURS] * 12
    if not (weekdays and weekends):
        weekdays = weekends = weekdays or weekends
        if periods > 1:
            record.assume(f"every day has the same {kind} hours, for the record gives only one schedule")
    return [weekday + weekend for weekday, weekend in zip(weekdays, weekends, strict=True)]


def read_months(record: Record, periods: int) -> Grid:
    """The grid of flat demand."""
    key = "flatdemandmonths"
    return [[period] * 2 * HOURS for period in _period_numbers(record.array(key), 12, key, periods)]


def _read_days(record: Record, key: str, periods: int) -> Grid:
    rows = record.array(key)
    if all(map(is_blank, rows)):
        return []
    if not all(isinstance(row, list) for row in rows) and len(rows) == 12 * HOURS:
        rows = [rows[start : start + HOURS] for start in range(0, len(rows), HOURS)]
    if len(rows) != 12 and periods > 1:
        raise TariffError(f"{key} has {len(rows)} months, not 12")
    return [
        _period_numbers(row if isinstance(row, list) else [], HOURS, f"{key}, {name}", periods)
        for name, row in zip(MONTHS, rows + [[]] * 12, strict=False)
    ]


def _period_numbers(values: list[Any], count: int, where: str, periods: int) -> list[int]:
    """Gaps do not matter where there is only one period to fill them."""
    numbers = [number for value in values if (number := to_number(value, where)) is not None]
    if any(number < 0 or number % 1 for number in numbers):
        raise TariffError(f"{where}: periods are whole numbers from 0")
    if len(numbers) == len(values) == count:
        return [int(number) for number in numbers]
    if periods > 1 or any(numbers):
        raise TariffError(f"{where} gives {len(numbers)} periods, not {count}")
    return [0] * count


def _first_price(price: Table) -> Decimal:
    if "blocks" in price:
        return next(filter(None, map(_first_price, price["blocks"])), Decimal(0))
    return Decimal(price.get("cents") or price.get("dollars") or 0)


def name_periods(row: list[int], prices: dict[int, Table]) -> Month:
    """The month's cheapest is off-peak and its dearest on-peak, which gives loads their level."""
    worth = {number: _first_price(prices[number]) for number in row}
    least, most = min(worth.values()), max(worth.values())
    names: dict[int, str] = {}
    seen: Counter[str] = Counter()
    for number in sorted(worth, key=worth.__getitem__):
        level = _LEVELS[0 if worth[number] == least else 1 + (worth[number] == most)]
        seen[level] += 1
        names[number] = level if seen[level] == 1 else f"{level}-{seen[level]}"
    return Month([names[number] for number in row], {names[key]: prices[key] for key in reversed(names)})


def is_timed(year: Sequence[Month]) -> bool:
    return any(len(month.prices) > 1 for month in year)


def _alike(values: Iterable[T]) -> list[tuple[T, list[int]]]:
    """Each different value, and the months that have it."""
    every = list(values)
    return [
        (value, [month for month, other in enumerate(every, 1) if other == value])
        for place, value in enumerate(every)
        if every.index(value) == place
    ]


def by_billing_month(prices: Iterable[Table | None]) -> list[Table]:
    """Charges for twelve months' prices."""
    return [
        ({"months": bare(month_span_names(months))} if len(months) < 12 else {}) | price
        for price, months in _alike(prices)
        if price
    ]


class Seasons:
    """A season is the months that are alike in hours and prices. `years` has energy's, demand's or both."""

    def __init__(self, *years: Sequence[Month]) -> None:
        self._year = years[0]
        self._months = {_season_name(months): months for _, months in _alike(zip(*years, strict=True))}

    def calendar(self) -> Table:
        seasons: Table = {}
        for name, months in self._months.items():
            hours = self._year[months[0] - 1].hours
            other = Counter(hours).most_common(1)[0][0]
            dates = [
                f"{MONTHS[first - 1][:3]} 1 - {MONTHS[last - 1][:3]} {monthrange(2001, last)[1]}"
                for first, last in month_spans(months)
            ]
            seasons[name] = {
                "dates": bare(dates) if len(months) < 12 else None,
                "weekdays": _spans(hours[:HOURS], other),
                "weekends": _spans(hours[HOURS:], other),
                "other_hours": other,
            }
        return {"seasons": seasons}

    def charges(self, year: Sequence[Month], prorated: bool = False) -> list[Table]:
        """One for each price of each period. A season is named only where that tells charges apart."""
        prices = {name: year[months[0] - 1].prices for name, months in self._months.items()}
        charges: list[Table] = []
        for season, periods in prices.items():
            for period, price in periods.items():
                having = [name for name in prices if prorated or period in prices[name]]
                alike = [name for name in having if prices[name].get(period) == price]
                if price and season == alike[0]:
                    seasonal = alike != having
                    all_day = seasonal and all(len(prices[name]) == 1 for name in alike)
                    when = {
                        "season": bare(alike) if seasonal else None,
                        "period": None if all_day else period,
                    }
                    charges.append(when | price | {"prorated": (seasonal and prorated) or None})
        return sorted(charges, key=lambda charge: charge["season"] is None)


def _season_name(months: list[int]) -> str:
    if len(months) == 12:
        return "all-year"
    if len(months) > 2 and (1 in months) != (7 in months):
        return "winter" if 1 in months else "summer"
    return "-".join(month_span_names(months)).lower()


def _spans(day: list[str], other: str) -> Table:
    spans: dict[str, list[str]] = {}
    hour = 0
    for period, run in groupby(day):
        start, hour = hour, hour + len(list(run))
        if period != other:
            spans.setdefault(period, []).append(f"{clock(start * 4)}-{clock(hour * 4)}")
    return {period: bare(hours) for period, hours in spans.items()}


def bare(names: list[str]) -> str | list[str]:
    """A list of one is written without its brackets."""
    return names[0] if len(names) == 1 else names
