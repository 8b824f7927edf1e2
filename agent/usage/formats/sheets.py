"""Rows of text cells from CSV, JSON or an Excel workbook."""

import csv
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, time, timedelta
from itertools import chain, islice
from typing import IO, NamedTuple

from agent.usage.formats.packed import packed
from agent.usage.model.options import FileError
from tariffs.ratebook.syntax import explain_json

MAX_ROWS = 1_200_000
MAX_CELLS = 12_000_000
MAX_COLUMNS = 2000


class Sheet(NamedTuple):
    name: str
    """For messages: the file, and the sheet or member within it."""
    rows: Sequence[list[str]]
    lines: Sequence[int]
    """The number that the user sees for each row."""
    line_word: str = "line"
    title: str = ""
    separator: str = ""
    first: bool = True
    """Whether it is the first sheet of its workbook."""

    def place(self, line: int) -> str:
        return f"{self.name}, {self.line_word} {line}"


class Watch(NamedTuple):
    """How a caller follows the slow reading of a workbook, or cuts it short."""

    progress: Callable[[float], None] = lambda share: None
    rows: int | None = None


def text_sheet(name: str, text: str) -> Sheet:
    if re.match(r'\s*(?:\[\s*[\[\]{]|\{\s*["}])', text):
        return _json_sheet(name, text)
    text = text.replace("\xa0", " ").replace("\u202f", " ").replace("\ufeff", "")
    separator = _separator(text)
    if separator == " ":
        text, separator = re.sub(" {2,}", "\t", text), "\t"
    _check_size(name, text.count("\n"), text.count(separator))
    reader = csv.reader(chain.from_iterable(_pieces(text)), delimiter=separator, skipinitialspace=True)
    try:
        rows = packed(reader, MAX_COLUMNS)
    except csv.Error:
        raise FileError(
            f"{name}, line {reader.line_num}: a cell is too long; is a quote not closed?"
        ) from None
    lines = range(1, len(rows) + 1) if reader.line_num == len(rows) else _lines(name, rows, separator)
    return Sheet(name, rows, lines, separator=separator)


def _pieces(text: str) -> Iterator[IO[str]]:
    """The text as small files of whole lines, because StringIO takes four bytes for each letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 100_000) + 1 or len(text)
        yield io.StringIO(text[start:end])
        start = end


def workbook_sheets(name: str, file: IO[bytes], watch: Watch) -> Iterator[Sheet]:
    import openpyxl  # A quarter of a second that other files need not pay. It parses with defusedxml.

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        cells = 0
        for page in book.worksheets:
            stated = page.max_row or MAX_ROWS
            page.reset_dimensions()  # Some writers state a wrong size.
            rows: list[list[str]] = []
            for row in islice(page.iter_rows(values_only=True), watch.rows):
                if not len(rows) % 2000:
                    watch.progress(min(len(rows) / stated, 1))
                cells += len(row)
                _check_size(name, len(rows), cells)
                rows.append([_cell_text(cell) for cell in row])
            place = f"{name}, sheet {page.title!r}" if len(book.worksheets) > 1 else name
            is_first = page is book.worksheets[0]
            yield Sheet(place, rows, range(1, len(rows) + 1), "row", page.title, first=is_first)
    except FileError:
        raise
    except Exception as error:  # A damaged workbook can make openpyxl raise nearly anything.
        raise FileError(f"{name} is not a workbook that can be read: {error!s:.200}") from None


def _cell_text(cell: object) -> str:
    # Excel holds times as fractions of a day, so they can be a hair short of the second.
    if isinstance(cell, datetime):
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(cell, time):
        cell = timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second + cell.microsecond / 1e6)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return "" if cell is None else str(cell).replace("\xa0", " ").replace("\u202f", " ")


def _json_sheet(name: str, text: str) -> Sheet:
    """A list of objects, alone or as the only such list in an object, with their keys as headings."""
    _check_size(name, text.count("{") + text.count("["), text.count(","))
    try:
        items = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise FileError(
            f"{name}, line {error.lineno}: this is not valid JSON: {explain_json(error)}"
        ) from None
    except RecursionError:
        raise FileError(f"{name}: its JSON is nested too deeply") from None
    if isinstance(items, dict):
        lists = [value for value in items.values() if value and isinstance(value, list)]
        items = lists[0] if len(lists) == 1 else None
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise FileError(f"{name}: JSON must be a list of objects, each with a time and a value")
    keys = list(dict.fromkeys(key for item in items for key in item))
    _check_size(name, len(items), len(items) * len(keys))
    rows = [keys, *([_cell_text(item.get(key)) for key in keys] for item in items)]
    return Sheet(name, rows, range(len(rows)), "item")


def _separator(text: str) -> str:
    """The separator of most lines with figures. The comma comes last, as it may be a decimal mark."""
    middle = len(text) // 2
    sample = text if len(text) < 20_000 else text[middle : middle + 10_000]
    lines = [re.sub('"[^"]*"', "", line) for line in sample.split("\n") if re.search(r"\d[-/.:]?\d", line)]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    most = max(counts.values())
    return next(mark for mark, count in counts.items() if count >= 0.7 * most) if most else " "


def _lines(name: str, rows: Sequence[list[str]], separator: str) -> list[int]:
    """Line numbers where quoted cells hold line breaks."""
    lines = [1]
    for row in rows:
        broken = "".join(row).split("\n")
        # A further line that holds a time or a date is a row that the quote has swallowed.
        if any(separator in line and re.search(r"\d:\d\d|\d[-/.]\d+[-/.]\d", line) for line in broken[1:]):
            raise FileError(f"{name}, line {lines[-1]}: a quote is not closed")
        lines.append(lines[-1] + len(broken))
    return lines[:-1]


def _check_size(name: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise FileError(f"{name} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells: split it")
