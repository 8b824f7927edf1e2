"""Which of a table's columns tell the time, and what their clocks read."""

import re
from array import array
from collections.abc import Iterable, Sequence
from datetime import date, tzinfo
from functools import cache
from itertools import pairwise
from operator import add, itemgetter
from typing import NamedTuple

from agent.times import TimeOfDay, is_date, is_dotted, is_month_first, parse_clock, parse_date, split_stamp
from agent.usage.model.options import Hints, NotUsageError
from agent.usage.model.vocabulary import edge_in, says, unit_in, words
from agent.usage.table.find import DATE, TIME_OF_DAY, Table, sample
from agent.usage.table.instants import RowTimes, Stamps, day_length, wall_of
from agent.usage.table.time_zone import stated_zone
from tariffs.model.time_units import DAY, HOUR

_EPOCH_DAY = date(1970, 1, 1).toordinal()
_MIDNIGHT = TimeOfDay(0)
_DAY_COUNT = (
    r"(?:(?:number|num|no|of|total|bill\w*|service|read) )*days(?: (?:of|in|bill\w*|service|period|cycle))*"
)


class _Column(NamedTuple):
    number: int
    kind: str
    """`stamp` (date and time), `date`, `clock`, or `count` (hour 1 to 24, interval 1 to 96)."""
    edge: str | None
    variety: int
    """How many different cells a sample of it has."""
    of_use: bool
    """Whether it says that it dates the usage, where another may date the meter's reading."""


class _TimeColumns(NamedTuple):
    """The columns that together give a start or an end."""

    day: _Column | None
    clock: _Column | None

    @property
    def timed(self) -> bool:
        return bool(self.clock or (self.day and self.day.kind == "stamp"))


def time_columns(table: Table) -> list[_Column]:
    found = []
    for index, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        some = {cell.strip() for cell in sample(cells)} - {""}
        kind = _kind(heading, some) if some and not says(heading, "not time", "zone") else None
        if kind:
            found.append(_Column(index, kind, edge_in(heading), len(some), says(heading, "usage")))
    return found


def row_stamps(table: Table) -> list[tuple[str, ...]]:
    """Each row's time, as the text of its cells."""
    columns = [table.columns[column.number] for column in time_columns(table)]
    return list(zip(*columns, strict=True)) or [()] * len(table.lines)


def day_counts(table: Table) -> list[int]:
    """How many days each row covers, where a column says so, as in a history of bills."""
    for heading, cells in zip(table.headings, table.columns, strict=True):
        if re.fullmatch(_DAY_COUNT, words(heading)):
            counts = [re.fullmatch(r"(?i)\W*([1-9]\d{0,2})(?:[.,]0+)?(?: days?)?\W*", cell) for cell in cells]
            if all(counts):
                return [int(count[1]) for count in counts if count]
    return []


def read_times(table: Table, zone: tzinfo, hints: Hints) -> RowTimes:
    month_first = is_month_first(zone)
    start, end = _start_and_end(table)
    first = start or end
    if first is None or first.day is None:
        raise NotUsageError(f"{table.sheet.name} holds no readings: no column gives their dates")
    stated, offsets = stated_zone(table, [column.number for column in first if column], zone, hints)
    zone = hints.file_timezone or stated or zone
    edge = (first.clock or first.day).edge or first.day.edge
    days, clocks = _split(table, first.day)
    timed = first.timed
    end_days, end_clocks = _split(table, end.day) if start and end and end.day else ([], [])
    order = hints.date_order or _date_order(table, days, end_days, timed, month_first)
    midnights = _midnights(table, first.day, days, order)
    counts = [] if timed or (start and end) else day_counts(table)
    if max(counts, default=0) > 1:
        return _counted_days(table, midnights, counts, hints.stamps or edge, zone)
    step = None
    if first.clock and first.clock.kind == "count":
        clocks, step, edge = _counted(table, first.clock, midnights, zone, hints)
    elif first.clock:
        clocks = _clocks(table, first.clock)
    marks, ends = _stamps(midnights, clocks, offsets), None
    if start and end and not step:
        if end.day:
            midnights = _midnights(table, end.day, end_days, order)
        ends = _stamps(midnights, _clocks(table, end.clock) if end.clock else end_clocks, offsets)
    elif not step:
        edge = hints.stamps or edge or ("end" if TimeOfDay(DAY) in set(clocks) else None)
    return RowTimes(marks, ends, edge, step or (hints.step_minutes or 0) * 60, timed, zone)


def _counted_days(
    table: Table, dates: list[int], counts: list[int], edge: str | None, zone: tzinfo
) -> RowTimes:
    """Periods from one date and a number of days. The date is the edge at which they fit together."""
    ahead = [day + count * DAY for day, count in zip(dates, counts, strict=True)]
    back = [day - count * DAY for day, count in zip(dates, counts, strict=True)]
    if not edge:
        edge = "start" if len(set(ahead) & set(dates)) > len(set(back) & set(dates)) else "end"
        table.warnings.append(f"Each date was read as the {edge} of its number of days; see --stamps.")
    starts, ends = (dates, ahead) if edge == "start" else (back, dates)
    offsets: list[int | None] = [None] * len(dates)
    # They count as timed, as each end is a midnight and not a last day.
    return RowTimes(Stamps(starts, offsets), Stamps(ends, offsets), "start", 0, True, zone)


def _kind(heading: str, cells: set[str]) -> str | None:
    if sum(bool(DATE.match(cell)) for cell in cells) > len(cells) / 2:
        if says(heading, "point") and not says(heading, "time"):
            return None
        if all(cell.startswith(("1899-12-3", "1900-01-0")) for cell in cells):
            return "clock"  # Excel's date for a time of day.
        return "stamp" if any(map(_has_time, cells)) else "date"
    if sum(bool(TIME_OF_DAY.match(cell)) for cell in cells) > len(cells) / 2:
        return "clock"
    if says(heading, "count") and not unit_in(heading) and not says(heading, "usage", "amount", "price"):
        if all(re.fullmatch(r"\d\d?\.[0-5][05]", cell) for cell in cells):
            return "clock"
        if len(cells) > 1 and all(re.fullmatch(r"(?i)(?:he ?)?\d{1,4}[*x]?", cell) for cell in cells):
            return "count"
    return None


def _has_time(cell: str) -> bool:
    try:
        clock = split_stamp(cell)[1]
    except ValueError:
        return True
    return bool(clock and clock.seconds)


def _start_and_end(table: Table) -> tuple[_TimeColumns | None, _TimeColumns | None]:
    columns = time_columns(table)
    # A second column of times that no heading explains is the end if it runs one row ahead.
    for earlier, later in pairwise(columns):
        if earlier.kind == later.kind != "date" and not later.edge and earlier.edge != "end":
            first, second = table.columns[earlier.number][:4], table.columns[later.number][:4]
            if len(set(first)) > 1 and (first[1:] == second[:-1] or first[:-1] == second[1:]):
                columns[columns.index(later)] = later._replace(edge="end")
                break
    start = _finest([column for column in columns if column.edge != "end"])
    end = _finest([column for column in columns if column.edge == "end"])
    # Dates that change far less often than the others are the billing period's.
    if start.day and end.day and end.day.variety <= start.day.variety / 2:
        end = end._replace(day=None)
    if not end.day and not end.clock:
        return start, None
    if not start.day:
        return None, _TimeColumns(end.day, end.clock or start.clock)
    are_pair = end.day and not end.clock and end.day.variety == start.day.variety
    if end.timed and not start.timed and not are_pair:
        return None, _TimeColumns(end.day or start.day, end.clock)
    return start, None if start.clock and not end.timed else end


def _finest(columns: list[_Column]) -> _TimeColumns:
    def best(*kinds: str) -> _Column | None:
        fitting = [column for column in columns if column.kind in kinds]
        return max(fitting, key=lambda each: (each.variety, each.of_use, bool(each.edge)), default=None)

    stamp, day, clock = best("stamp"), best("date"), best("clock") or best("count")
    if stamp and not (day and clock and clock.variety > stamp.variety):
        return _TimeColumns(stamp, None)
    return _TimeColumns(day, clock)


def _split(table: Table, column: _Column) -> tuple[list[str], list[TimeOfDay]]:
    """Each cell's date, still as text, and time of day. A year has few distinct ones of either."""
    cells = table.columns[column.number]
    cached_clock = cache(parse_clock)
    cached_split = cache(split_stamp)
    shared: dict[str, str] = {}  # A day's rows share one string.
    days: list[str] = []
    clocks: list[TimeOfDay] = []
    for cell in cells:
        # A time of day usually begins two digits before the first colon.
        cut = cell.find(":") - 2
        day = cell[:cut]
        try:
            clock = cached_clock(cell[cut:]) if cut > 0 else None
            if not clock:
                day, clock = cached_split(cell[:100])
        except ValueError as error:
            raise table.error(f"{cell!r:.60} is not a time: {error}", cells.index(cell)) from None
        days.append(shared.setdefault(day, day))
        clocks.append(clock or _MIDNIGHT)
    return days, clocks


def _clocks(table: Table, column: _Column) -> list[TimeOfDay]:
    cells = table.columns[column.number]
    known = {}
    for cell in dict.fromkeys(cells):
        try:
            day, clock = split_stamp(re.sub(r"^\s*(\d\d?)\.(\d\d)\s*$", r"\1:\2", cell[:100]))
        except ValueError:
            clock = None
        if clock is None:
            raise table.error(f"{cell.strip()!r:.60} is not a time of day", cells.index(cell))
        # Excel writes 24:00 as the day after its date for a time of day.
        known[cell] = TimeOfDay(DAY) if day == "1900-01-01" and not clock.seconds else clock
    return [known[cell] for cell in cells]


def _counted(
    table: Table, column: _Column, midnights: list[int], zone: tzinfo, hints: Hints
) -> tuple[list[TimeOfDay], int | None, str | None]:
    """Clocks for numbered hours or intervals, their length, and the edge that they mark."""
    cells = table.columns[column.number]
    known = {}
    for cell in dict.fromkeys(cells):
        if not (found := re.fullmatch(r"\D*(\d{1,4})\D*", cell)):
            cause = f"{cell.strip()!r:.60} is not the number of an hour or interval"
            raise table.error(cause, cells.index(cell))
        known[cell] = int(found[1])
    numbers = [known[cell] for cell in cells]
    low, high = min(known.values()), max(known.values())
    edge = hints.stamps or column.edge
    if 100 < high <= 2400 and all(number % 100 < 60 and number % 5 == 0 for number in known.values()):
        # They are times of day with no colon, such as 1315.
        clocks = [TimeOfDay(number // 100 * HOUR + number % 100 * 60) for number in numbers]
        return clocks, None, edge or ("end" if high == 2400 else None)
    of_intervals = re.search("interval|period|slot", words(table.headings[column.number]))
    hourly = high <= 25 and (high >= 23 or not of_intervals)
    filling_day = (step for step in (1800, 900, 600, 300) if -1 <= high - DAY // step <= HOUR // step)
    step = table.step or (hints.step_minutes or 0) * 60 or (HOUR if hourly else next(filling_day, 0))
    if not step:
        raise table.error(
            f"its intervals are numbered {low} to {high}: give their length with --step-minutes"
        )
    if low and high < DAY // step - 1 and not edge:
        raise table.error(f"hour {low} could start or end at {low}:00: give --stamps start or --stamps end")
    base = 1 if low and (edge != "start" or high >= DAY // step) else 0
    # On a day of 23 or 25 hours, numbers that run to the day's own length count elapsed time.
    last: dict[int, int] = {}
    for midnight, number in zip(midnights, numbers, strict=True):
        last[midnight] = max(last.get(midnight, 0), number)
    elapsed = {day for day, top in last.items() if DAY != day_length(day, zone) == (top + 1 - base) * step}
    clocks = []
    for row, (midnight, number) in enumerate(zip(midnights, numbers, strict=True)):
        seconds = (number - base) * step
        if midnight in elapsed:
            seconds = wall_of(midnight, seconds, zone) - midnight
        if seconds >= DAY:
            raise table.error(f"that day has no interval {number} in {zone}; see --file-timezone", row)
        clocks.append(TimeOfDay(seconds))
    return clocks, step, "start"


def _date_order(table: Table, days: list[str], end_days: list[str], timed: bool, month_first: bool) -> str:
    """The order in which every date exists or days follow each other; failing that, the country's."""
    distinct = [day for day in dict.fromkeys(days) if not re.match(r"\W*\d{4}", day)]
    if len(distinct) > 50_000:
        raise table.error("it has more dates than any usage file can")
    tried = {*sample(distinct), *sample(end_days)} if distinct else set()
    valid = {order: sum(is_date(day, order) for day in tried) for order in ("mdy", "dmy", "ymd")}
    orders = [order for order, count in valid.items() if count == max(valid.values())]
    if len(orders) == 1 or not max(valid.values()):
        return orders[0]
    readings = {
        order: [parse_date(day, order).toordinal() for day in distinct[:400] if is_date(day, order)]
        for order in orders
    }
    if "ymd" in orders and _runs(readings["ymd"]) <= max(_runs(readings[o]) for o in orders if o != "ymd"):
        orders.remove("ymd")
    if all(readings[order] == readings[orders[0]] for order in orders):
        return orders[0]
    runs = {order: _runs(readings[order]) for order in orders}
    best = [order for order in orders if runs[order] == max(runs.values())]
    # Rows for 1/1, 2/1 and 3/1 with no times could as well be months as days.
    intervals = timed and len(days) > len(distinct)
    steady = [order for order in orders if _steady(readings[order])]
    if len(best) == 1 and intervals:
        shown = best[0]
    else:
        shown = steady[0] if len(steady) == 1 and len(distinct) > 2 else ""
    if not shown and "dmy" in orders and is_dotted(distinct[0]):
        return "dmy"
    if shown and (shown == "mdy") == month_first:
        return shown
    choices = " or ".join(f"--date-order {order}" for order in orders)
    example = next(
        day for day in distinct if len({parse_date(day, o) for o in orders if is_date(day, o)}) > 1
    )
    if shown or (month_first and "mdy" in orders and (intervals or day_counts(table))):
        order = shown or "mdy"
        day = parse_date(example, order)
        table.warnings.append(f"{example.strip()!r} was read as {day.day} {day:%B %Y}; see --date-order.")
        return order
    raise table.error(
        f"in {example.strip()!r} the day or the month could be first: give {choices}", days.index(example)
    )


def _runs(days: Iterable[int]) -> int:
    """How many of the days have the next day among them."""
    return sum(later - earlier == 1 for earlier, later in pairwise(sorted(set(days))))


def _steady(days: list[int]) -> bool:
    steps = [later - earlier for earlier, later in pairwise(days)]
    return all(0 <= step < 70 for step in steps) or all(-70 < step <= 0 for step in steps)


def _midnights(table: Table, column: _Column, days: list[str], order: str) -> list[int]:
    known = {}
    for day in dict.fromkeys(days):
        try:
            known[day] = (parse_date(day, order).toordinal() - _EPOCH_DAY) * DAY
        except ValueError as error:
            row = days.index(day)
            cell = table.columns[column.number][row]
            raise table.error(f"{cell!r:.60} is not a date: {error}", row) from None
    return [known[day] for day in days]


def _stamps(midnights: list[int], clocks: list[TimeOfDay], offsets: Sequence[int | None] | None) -> Stamps:
    walls = array("q", map(add, midnights, map(itemgetter(0), clocks)))
    own = [clock[1] for clock in clocks]
    return Stamps(walls, list(offsets) if offsets and own[0] is None else own)
