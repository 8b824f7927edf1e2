"""Finds the tables of readings among a sheet's titles, preambles, totals and footnotes."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import accumulate, zip_longest
from typing import TypeVar

from agent.times import MONTHS, WEEKDAY
from agent.usage.formats.packed import column_of, picked, widths_of
from agent.usage.formats.sheets import MAX_COLUMNS, Sheet
from agent.usage.model.options import FileError, NotUsageError
from agent.usage.model.vocabulary import other_commodity, says, unit_in
from agent.usage.table.numbers import BadCell, is_blank, is_number

T = TypeVar("T")

_MONTH = rf"(?:{'|'.join(MONTHS)})[^\W\d]{{0,7}}"
DATE = re.compile(
    rf"""[\s'"=]*(?:\d{{1,4}}[-/.]\ ?\d\d?[-/.]\ ?\d
    | (?:\d\d?:\d\d[:\d]*(?:\ ?[ap]m)?,?\ +)? (?:{WEEKDAY}\.?,?\ +)?
      (?:\d{{1,4}}[-/.]\d\d?[-/.]\d | \d{{1,4}}(?:st|nd|rd|th)?[-\ ./]*{_MONTH}[-\ .,/]*\d\d
         | {_MONTH}\.?[-\ /]+\d)
    | (?:(?:19|20)\d\d[-/]\d\d | \d\d?/\d{{4}})\s*$ | \d{{8}}[t\ ]\d\d)""",
    re.IGNORECASE | re.VERBOSE,
)
TIME_OF_DAY = re.compile(r"""(?i)[\s'"=]*\d\d?(?:[:h]\d\d|:\d:\d|(?::\d)?\s*[ap]\.?m\b)""")
MAX_TABLES = 500


@dataclass
class Table:
    """Rows under one set of headings, held as columns."""

    sheet: Sheet
    headings: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    notes: list[list[str]] = field(default_factory=list)
    """The rows of text above it."""
    flow: str | None = None
    """The direction that a title above it names."""
    point: str = ""
    """The meter that a title above it names."""
    warnings: list[str] = field(default_factory=list)
    step: int = 0
    """The seconds in a numbered interval, where the layout shows them."""
    block_lines: Sequence[int] = ()
    """The first line of each block of rows that came under the same headings."""

    def only(self, rows: list[int]) -> "Table":
        columns = [picked(cells, rows) for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def error(self, cause: str, row: int | None = None) -> FileError:
        return FileError(f"{self.sheet.name if row is None else self.sheet.place(self.lines[row])}: {cause}")

    @contextmanager
    def reading(self, cells: Sequence[str]) -> Iterator[None]:
        """Gives the line of any bad cell among `cells`."""
        try:
            yield
        except BadCell as bad:
            row = next((row for row, cell in enumerate(cells) if cell == bad.cell), None)
            raise self.error(str(bad), row) from None


@dataclass
class _Block:
    headings: list[str]
    notes: list[list[str]]
    rows: "array[int]" = field(default_factory=lambda: array("i"))
    strays: list[int] = field(default_factory=list)
    """Rows with figures but no date, below the headings."""
    first_rows: list[int] = field(default_factory=list)
    continues: bool = False
    """Whether some rows leave out the date, as it is that of the row above."""


def sample(cells: Sequence[T]) -> list[T]:
    """The first cells, and others from all the way down. The stride is prime, so as to miss no hour."""
    stride = next((prime for prime in (1, 7, 53, 331, 2003) if len(cells) < prime * 150), 9973)
    return [*cells[:100], *cells[100::stride]]


def date_column(rows: Sequence[list[str]]) -> int | None:
    """The column that most rows have a date in; of several, the one that varies most."""
    dates: dict[int, list[str]] = {}
    for row in sample(rows):
        if len(row) > 1:
            for index, cell in enumerate(row[:120]):
                if DATE.match(cell):
                    dates.setdefault(index, []).append(cell)
    return max(dates, key=lambda index: (len(dates[index]), len(set(dates[index]))), default=None)


def find_tables(sheet: Sheet) -> list[Table]:
    """The sheet's tables, largest first. Blocks under the same headings and title make one table."""
    key = date_column(sheet.rows)
    if key is None:
        cause = "it has no rows with a date and a value" if any(map(any, sheet.rows)) else "it is empty"
        raise NotUsageError(f"{sheet.name} holds no readings: {cause}")
    if max(widths := widths_of(sheet.rows)) > MAX_COLUMNS:
        raise FileError(f"{sheet.name} has more than the limit of {MAX_COLUMNS:,} columns")
    merged: dict[tuple[tuple[str, ...], str | None, str, str | None], _Block] = {}
    flow, point, commodity = _title_flow(sheet.title, not sheet.first), "", None
    for block in _blocks(sheet, key):
        for note in (" ".join(row) for row in block.notes):
            flow = _title_flow(note, bool(merged)) or flow
            point = _title_point(note) or point
            commodity = None if says(note, "electric") else other_commodity(note) or commodity
        headings = tuple(heading.strip().lower() for heading in block.headings)
        first = merged.setdefault((headings, flow, point, commodity), block)
        first.first_rows.append(block.rows[0])
        if first is not block:
            first.rows += block.rows
            first.strays += block.strays
            first.continues |= block.continues
    if not merged:
        raise NotUsageError(f"{sheet.name} holds no readings: it has no rows with a date and a value")
    if len(merged) > MAX_TABLES:
        raise FileError(f"{sheet.name} has more than the limit of {MAX_TABLES} separate tables")
    tables = [_table(sheet, block, key, widths, flow, point) for (_, flow, point, _), block in merged.items()]
    return sorted(tables, key=lambda table: -len(table.lines))


def _blocks(sheet: Sheet, key: int) -> Iterator[_Block]:
    """The rows under each set of headings that have a date in the column `key`."""
    rows = sheet.rows
    # A day's rows mostly begin alike, and so need one test between them.
    cells = column_of(rows, key, range(len(rows)))
    dated = {head for head in {cell[:10] for cell in cells} if DATE.match(f"{head}?")}
    undated = [index for index, cell in enumerate(cells) if cell[:10] not in dated and not DATE.match(cell)]
    block, start = _Block([], []), 0
    above: list[int] = []  # The rows since the last reading.
    for index in [*undated, len(rows)]:
        if run := range(start, index):
            headed = _heading_rows(rows, above, key, bool(block.rows))
            is_new = bool(headed) or not block.rows
            if is_new and not any(_has_figures(rows[row], key) for row in sample(run)):
                # Dates in a preamble, or readings that are all blank: the headings may yet be needed.
                above += run if not headed or len(run) < 3 else ()
            else:
                if is_new:
                    if block.rows:
                        yield block
                    parts = zip_longest(*(rows[row] for row in headed), fillvalue="")
                    notes = [rows[row] for row in above if row not in headed and any(rows[row])]
                    block = _Block([" ".join(part).strip() for part in parts], notes)
                    above = [row for row in above if headed and row > headed[-1]]
                block.strays += _strays(rows, above, key)
                block.rows.extend(run)
                above = []
        start = index + 1
        if index == len(rows) or not "".join(row := rows[index]).strip():
            continue
        if block.rows and not above and _continues_day(row, key):
            block.continues = True
            block.rows.append(index)
        else:
            above.append(index)
    if block.rows:
        block.strays += _strays(rows, above[:50], key)
        yield block


def _heading_rows(rows: Sequence[list[str]], above: list[int], key: int, in_table: bool) -> list[int]:
    """The last row above that reads as headings, with the row of units under it if there is one."""
    fallback: list[int] = []
    for position in reversed(range(max(0, len(above) - 8), len(above))):
        row = rows[above[position]]
        cells = [cell for cell in row if cell.strip()]
        figures = sum(map(is_number, cells))
        if 0 < figures < 20 or any(map(DATE.match, cells)) or len(row) <= key:
            continue
        if len(cells) < 2 and (row[key].strip() or not cells):
            continue
        if position and all(len(cell) < 12 and (unit_in(cell) or not says(cell, "time")) for cell in cells):
            upper = rows[above[position - 1]]
            if len(upper) > key and says(upper[key], "time") and not any(map(is_number, upper)):
                return above[position - 1 : position + 1]
        if says(row[key], "time", "start", "end") and not says(row[key], "total"):
            return [above[position]]
        if not in_table and not fallback:
            fallback = [above[position]]
    return fallback


def _has_figures(row: list[str], key: int) -> bool:
    return any(is_number(cell) for index, cell in enumerate(row) if index != key)


def _continues_day(row: list[str], key: int) -> bool:
    """Whether this is a reading whose date is written only on the day's first row."""
    return len(row) > key + 2 and not row[key].strip() and bool(TIME_OF_DAY.match(row[key + 1]))


def _strays(rows: Sequence[list[str]], between: list[int], key: int) -> list[int]:
    return [
        index
        for index in between
        if _has_figures(rows[index], key)
        and not says(" ".join(rows[index]), "total", "summary", "calendar", "average", "period")
        and not rows[index][0].lstrip().startswith("#")
    ]


def _title_flow(note: str, follows: bool) -> str | None:
    """The direction in a short title such as `Energy received`.

    A bare `Export` may just name the download, so it counts only where it `follows` another part.
    """
    if len(note.strip()) > 60 or says(note, "personal", "total", "net"):
        return None
    if re.search(r"(?i)\b(?:generated|produced|exported|received|delivered)\W+(?:on|at|by|\d)", note):
        return None
    bare = r"(?i)\W*(?:(?:energy|kwh?)\W+)?(?:export|generation)(?:\W+(?:energy|kwh|data))*\W*"
    if follows and re.fullmatch(bare, note):
        return "export"
    if re.search(r"(?i)\b(?:received|surplus|to (?:the )?grid)\b|energy exported|exported energy", note):
        return "export"
    return "import" if says(note, "import", "from grid") or note.strip().lower() == "consumption" else None


def _title_point(note: str) -> str:
    named = re.match(
        r"(?i)\W*(?:meter|(?:service|usage) point)\W*(?:number|id|no)?\W+([\w-]*\d[\w-]*)\W*$", note
    )
    named = named or re.match(r"(?i)\W*for:\W*(\d{6,})\W*$", note)  # SmartHub's way to name a service.
    return named[1] if named else ""


def _or_above(above: str, cell: str) -> str:
    return cell if cell.strip() else above


def _table(
    sheet: Sheet, block: _Block, key: int, widths: Sequence[int], flow: str | None, point: str
) -> Table:
    rows: Sequence[int] = range(block.rows[0], block.rows[-1] + 1)
    lines = sheet.lines[rows[0] : rows[-1] + 1]
    if len(rows) > len(block.rows):  # Other rows lie between, so a range will not do.
        rows, lines = block.rows, array("i", map(sheet.lines.__getitem__, block.rows))
    headings = block.headings + [""] * (max(map(widths.__getitem__, rows)) - len(block.headings))
    columns = [column_of(sheet.rows, index, rows) for index in range(len(headings))]
    if block.continues:
        columns[key] = list(accumulate(columns[key], _or_above))
    table = Table(sheet, headings, columns, lines, block.notes, flow, point)
    table.block_lines = [sheet.lines[index] for index in block.first_rows]
    if block.headings and sheet.separator == ",":
        for cells in columns[len(block.headings) :]:
            if (row := next((row for row, cell in enumerate(cells) if is_number(cell)), None)) is not None:
                raise table.error(
                    "it has more cells than there are headings; is a decimal comma not quoted?", row
                )
    filled = Counter(
        index for row in sample(rows) for index, cell in enumerate(sheet.rows[row]) if is_number(cell)
    )
    for index in block.strays:
        row_cells = sheet.rows[index]
        if not any(is_number(cell) for column, cell in enumerate(row_cells) if filled[column]):
            continue
        text = " ".join(cell.strip() for cell in row_cells if not is_blank(cell))
        place = sheet.place(sheet.lines[index])
        if index < block.rows[-1]:
            raise FileError(f"{place}: {text!r:.80} has a value but no date that can be read")
        table.warnings.append(f"{place} was left out, as it has no date: {text!r:.80}")
    return table
