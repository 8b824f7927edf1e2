"""Brings other layouts to the usual one: a row for each reading, with its date and time as text."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise, zip_longest

from agent.times import is_date, split_stamp
from agent.usage.formats.sheets import Sheet
from agent.usage.model.vocabulary import flow_in, says, unit_in, words
from agent.usage.table.find import DATE, TIME_OF_DAY, Table, find_tables, sample
from agent.usage.table.numbers import is_blank, is_number

_EXCEL_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
_HEADING_ROWS = 60
"""How far down to look for headings that call for another layout."""


def tables_of(sheet: Sheet) -> list[Table]:
    sheet = _dates_from_titles(_days_down(sheet))
    sheet = sheet._replace(rows=_spelled_dates(sheet.rows))
    tables = find_tables(sheet)
    for step in (_slots_down, _without_totals, _bare_counts, _whole_clocks, _numbered_through_day):
        tables = list(map(step, tables))
    return list(map(_split_ranges, tables))


def _dates_from_titles(sheet: Sheet) -> Sheet:
    """Puts a date on each row where only a title above the day's rows has it."""
    some = [row for row in sample(sheet.rows) if any(row)]
    undated = [row for row in some if TIME_OF_DAY.match(row[0]) and not any(map(DATE.match, row))]
    if len(undated) <= len(some) / 2:
        return sheet
    rows, day = [], ""
    for row in sheet.rows:
        if row and TIME_OF_DAY.match(row[0]):
            rows.append([day, *row])
            continue
        title = " ".join(row)[:200].strip()
        starts = (word.start() for word in re.finditer(r"\S+", title))
        days = [title[start:] for start in starts if DATE.match(title, start)]
        day = days[0] if days else day
        rows.append(["date", *row] if row and not days and says(row[0], "time") else ["", *row])
    return sheet._replace(rows=rows)


def _without_totals(table: Table) -> Table:
    """Drops the rows that have a date but `Total` for a time."""
    for cells in table.columns:
        if any(map(TIME_OF_DAY.match, cells[:2])):
            totals = {cell for cell in set(cells) if not TIME_OF_DAY.match(cell) and says(cell, "total")}
            if totals:
                return table.only([row for row, cell in enumerate(cells) if cell not in totals])
    return table


def _bare_counts(table: Table) -> Table:
    """Undoes a spreadsheet's way with numbered hours and intervals: 1.0, or 2,400."""
    for index, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        counts = says(heading, "count") and not unit_in(heading) and not says(heading, "usage", "amount")
        if counts and all(re.fullmatch(r"(?:[12][, ]\d{3}|\d{1,4})(?:\.0)?", cell) for cell in cells):
            table.columns[index] = [re.sub(r"\.0|[, ]", "", cell) for cell in cells]
    return table


def _whole_clocks(table: Table) -> Table:
    """Joins a time of day whose minutes, or AM and PM, are in the next column."""
    for index in reversed(range(1, len(table.columns))):
        before, cells = table.columns[index - 1 : index + 1]
        if {cell.strip().lower() for cell in sample(cells)} <= {"am", "pm"}:
            joined = [f"{clock} {half}" for clock, half in zip(before, cells, strict=True)]
        elif re.fullmatch("(?:hour|hr) min(?:ute)?", words(" ".join(table.headings[index - 1 : index + 1]))):
            joined = [
                f"{hour.strip()}:{minute.strip():0>2}" for hour, minute in zip(before, cells, strict=True)
            ]
        else:
            continue
        table.columns[index - 1 : index + 1] = [joined]
        del table.headings[index]
    return table


def _numbered_through_day(table: Table) -> Table:
    """Makes intervals 1 to 96 of hours 1 to 24 that each have intervals 1 to 4."""
    hour = _numbered(table, r"\b(?:hour|hr|he)\b")
    part = _numbered(table, r"^(?!.*\b(?:hour|hr|he)\b).*\b(?:interval|int|quarter|qtr|slot)\b")
    if hour is None or part is None:
        return table
    hours, parts = ([int(cell.partition(":")[0]) for cell in table.columns[index]] for index in (hour, part))
    places = {number: place for place, number in enumerate(sorted(set(parts)), 1)}
    pairs = list(zip(hours, parts, strict=True))
    if len(places) not in (2, 4, 6, 12) or len(set(pairs)) <= (len(set(hours)) - 2) * len(places):
        return table
    first = 0 if 0 in hours or (says(table.headings[hour], "start") and max(hours) < 24) else 1
    table.columns[hour] = [str((number - first) * len(places) + places[within]) for number, within in pairs]
    table.headings[hour], table.step = "interval ending", 3600 // len(places)
    del table.columns[part], table.headings[part]
    return table


def _numbered(table: Table, pattern: str) -> int | None:
    """The first column of small whole numbers whose heading has the pattern."""
    for index, heading in enumerate(table.headings):
        named = re.search(pattern, words(heading)) and not unit_in(heading)
        if named and not says(heading, "not time", "usage", "amount", "price", "quality"):
            cells = set(table.columns[index])
            if all(re.fullmatch(r"\s*\d\d?(?::00)?\s*", cell) for cell in cells):
                return index
    return None


def _days_down(sheet: Sheet) -> Sheet:
    """Turns a sheet with a column for each day and a row for each time of day."""
    for index, (row, below) in enumerate(pairwise(sheet.rows[:_HEADING_ROWS])):
        dated = len(row) > 1 and DATE.match(row[1]) and not (DATE.match(row[0]) or TIME_OF_DAY.match(row[0]))
        if dated and below and TIME_OF_DAY.match(below[0]) and not any(map(DATE.match, below)):
            turned = [list(cells) for cells in zip_longest(*sheet.rows[index : index + 1500], fillvalue="")]
            corner, turned[0][0] = turned[0][0], "date"
            rows = [*sheet.rows[:index], [corner], *turned]
            return sheet._replace(rows=rows, lines=range(-index, len(turned) + 1), line_word="column")
    return sheet


def _spelled_dates(rows: Sequence[list[str]]) -> Sequence[list[str]]:
    """Writes out dates that are bare numbers or in three columns. Only their headings give them away."""
    for index in range(min(len(rows), _HEADING_ROWS) - 1):
        row, below = rows[index : index + 2]
        if any(map(DATE.match, below)) or any(map(is_number, row)) or sum(map(is_number, below)) < 2:
            continue
        names = [words(cell) for cell in row]
        if {"year", "month", "day"} <= set(names):
            year, month, day = (names.index(name) for name in ("year", "month", "day"))
            rows = list(rows)  # Packed rows cannot be changed.
            rows[index][day], rows[index][month] = "date", "month number"
            for cells in rows[index + 1 :]:
                if len(cells) > max(year, month, day) and cells[year].strip().isdecimal():
                    cells[day] = "-".join(cells[part].strip().zfill(2) for part in (year, month, day))
            return rows
        for column, (heading, first) in enumerate(zip(row, below, strict=False)):
            if not says(heading, "time") or says(heading, "not time") or unit_in(heading):
                continue
            dated = "date" in words(heading)
            if is_number(first) and (dated or not says(heading, "usage")):
                if not dated and _spelled(first) == first:
                    continue
                rows = list(rows)
                below_heading = [cells for cells in rows[index + 1 :] if len(cells) > column]
                run_together = dated and _are_run_together({cells[column].strip() for cells in below_heading})
                if run_together or _spelled(first) != first:
                    for cells in below_heading:
                        cells[column] = (_with_slashes if run_together else _spelled)(cells[column])
    return rows


def _are_run_together(cells: set[str]) -> bool:
    """Whether these are dates such as MV-90's 071326, even if a spreadsheet has dropped the first zero."""
    figures = [cell for cell in cells if cell.isdecimal() and len(cell) < 20]
    days = map(_with_slashes, figures)
    if not figures or not all(is_date(day, "mdy") or is_date(day, "dmy") for day in days):
        return False
    if any(_spelled(cell) == cell for cell in figures):
        return True
    # As Excel's day numbers, these would be a hundred days apart.
    return min((b - a for a, b in pairwise(sorted(map(int, figures)))), default=0) == 100


def _with_slashes(cell: str) -> str:
    parts = re.fullmatch(r"(\d\d?)(\d\d)(\d\d)|(\d\d?)(\d\d)((?:19|20)\d\d)", cell.strip())
    return "/".join(filter(None, parts.groups())) if parts else cell


def _spelled(cell: str) -> str:
    """The date in 202607131400, in Unix seconds or in Excel's day number. Any other cell stays as it is."""
    text = cell.strip()
    if compact := re.fullmatch(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:(\d\d)(\d\d)(\d\d)?|(\d\d))?", text):
        year, month, day, hour, minute, second, bare_hour = compact.groups()
        clock = f" {hour or bare_hour}:{minute or '00'}:{second or '00'}" if hour or bare_hour else ""
        return f"{year}-{month}-{day}{clock}"
    if epoch := re.fullmatch(r"([12]\d{9}|[6-9]\d{8})(?:\d{3}|\.\d+)?", text):
        return datetime.fromtimestamp(int(epoch[1]), UTC).isoformat()
    if re.fullmatch(r"[3-6]\d{4}(?:[.,]\d+)?", text):
        minutes = round(float(text.replace(",", ".")) * 1440)
        return f"{_EXCEL_EPOCH + timedelta(minutes=minutes):%Y-%m-%d %H:%M}"
    return cell


def _slots_down(table: Table) -> Table:
    """Unfolds a table with a row for each day and a column for each time of day."""
    if len(table.headings) < 12:
        return table
    slots = {index: slot for index, heading in enumerate(table.headings) if (slot := _slot(heading))}
    for index in list(slots):  # A slot may have a second column for its quality.
        cells = [cell for cell in sample(table.columns[index]) if not is_blank(cell)]
        if cells and not any(map(is_number, cells)):
            del slots[index]
    if len(slots) < 12:
        return table
    kinds = {rest for _, rest in slots.values()}
    labels = [label for label, _ in slots.values()]
    clocked = ":" in labels[0]
    if clocked and labels[0] != "00:00" and labels[-1] in ("00:00", "12:00") and labels[-2] >= "23:00":
        labels[-1] = "24:00"
    # A second column for the same time is for the repeated hour, and is zero on other days.
    named = list(zip(labels, (rest for _, rest in slots.values()), strict=True))
    numbers = [] if clocked else list(dict.fromkeys(labels))
    extra = numbers[len(numbers) * 24 // 25 :] if len(numbers) % 25 == 0 else []
    spare = [slot in named[:position] or slot[0] in extra for position, slot in enumerate(named)]
    picks = [
        (row, position, cell)
        for row, cells in enumerate(zip(*(table.columns[index] for index in slots), strict=True))
        for position, cell in enumerate(cells if clocked else _trimmed(cells))
        if not (spare[position] and (is_blank(cell) or not cell.strip("0., ")))
    ]
    kept = [
        index
        for index, heading in enumerate(table.headings)
        if index not in slots
        and (says(heading, "point", "multiplier") or not any(map(is_number, sample(table.columns[index]))))
        and not any(map(TIME_OF_DAY.match, sample(table.columns[index])))
    ]
    edge = next((edge for edge in ("start", "end") if all(says(kind, edge) for kind in kinds)), "")
    rows = [row for row, _, _ in picks]
    time_heading = f"{edge} {'time' if clocked else 'slot'}"
    return replace(
        table,
        headings=[*(table.headings[index] for index in kept), time_heading, "type", "value"],
        columns=[
            *([table.columns[index][row] for row in rows] for index in kept),
            [labels[position] for _, position, _ in picks],
            [named[position][1] for _, position, _ in picks],
            [cell for _, _, cell in picks],
        ],
        lines=[table.lines[row] for row in rows],
    )


def _trimmed(cells: tuple[str, ...]) -> tuple[str, ...]:
    """A day of 23 hours leaves its last numbers blank."""
    return cells[: next((end for end in range(len(cells), 0, -1) if not is_blank(cells[end - 1])), 0)]


def _slot(heading: str) -> tuple[str, str] | None:
    """The time of day or the number in a heading, and the rest of its words."""
    both = _range_in(heading, loose=True)
    try:
        rest, clock = split_stamp(both[0] if both else heading)
    except ValueError:
        return None
    if clock:
        rest = f"start {rest} {split_stamp(both[1])[0]}" if both else rest
        minutes = round(clock.seconds / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}", _without_dst(rest)
    numbered = re.fullmatch(r"(\D{0,20})(\d{1,4})(\D{0,20})", heading)
    if not numbered or says(heading, "point", "quality"):
        return None
    return str(int(numbered[2])), _without_dst(f"{numbered[1]} {numbered[3]}")


def _without_dst(text: str) -> str:
    return re.sub(r"\b(?:dst|x)\b", "", words(text)).strip()


def _split_ranges(table: Table) -> Table:
    """Makes a start and an end column of one that holds `00:00 to 00:15`."""
    for index, cells in reversed(list(enumerate(table.columns))):
        some = [cell for cell in sample(cells) if cell.strip()]
        if not some or not (DATE.match(some[0]) or TIME_OF_DAY.match(some[0])):
            continue
        # 05:00-06:00 is a range, not a time with an offset, if what follows the dash keeps changing.
        tails = {cell.rpartition("-")[2] for cell in some}
        loose = len(tails) > 3 or (len(tails) == len(some) and not DATE.match(some[0]))
        if all(_range_in(cell, loose) for cell in some[:5]):
            pairs = [_range_in(cell, loose) or (cell, cell) for cell in cells]
            table.columns[index : index + 1] = zip(*pairs, strict=True)
            heading = table.headings[index]
            table.flow = flow_in(heading) or table.flow
            zone = " utc" if "utc" in words(heading) else ""
            table.headings[index : index + 1] = f"start{zone}", f"end{zone}"
    return table


def _range_in(text: str, loose: bool) -> tuple[str, str] | None:
    for mark in (" to ", " - ", "–", " bis ", " TO ", " To "):
        first, found, second = text.partition(mark)
        if found and (":" in first or DATE.match(second) or TIME_OF_DAY.match(first)):
            return first.strip(), second.strip()
    tight = re.fullmatch(r"(?i)(.*\d(?::\d\d| ?[ap]m))-(\d\d?(?::\d\d| ?[ap]m).*)", text) if loose else None
    return (tight[1], tight[2]) if tight else None
