"""Which of a table's columns hold figures, and which say whose they are and how good."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from agent.usage.model.options import NotUsageError
from agent.usage.model.vocabulary import flow_in, says, unit_in, words
from agent.usage.table.find import Table, sample
from agent.usage.table.numbers import floats, is_blank, is_number
from agent.usage.table.time_columns import time_columns

_PART_OF_SITE = re.compile(r"(?:phase|circuit|device|premises?|site|submeter)(?: (?:id|name|number|no))?")
Values = Sequence[float | None]


class ValueColumns(NamedTuple):
    """Columns by their part."""

    figures: list[int]
    labels: list[int]
    """Text that gives each row's direction, unit or commodity."""
    points: list[int]
    qualities: list[int]


def layout_of(table: Table, chosen: Sequence[str] = ()) -> ValueColumns:
    """`chosen` are the columns that the user says hold the values."""
    layout = ValueColumns([], [], [], [])
    taken = {column.number for column in time_columns(table)}
    taken |= {named_column(table, name) for name in chosen}
    for index, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        if index in taken:
            continue
        some = {cell for cell in sample(cells) if not is_blank(cell)}
        some = some or set(sample([cell for cell in dict.fromkeys(cells) if not is_blank(cell)]))
        numeric = sum(map(is_number, some)) >= len(some) / 2
        measure = bool(unit_in(heading) or flow_in(heading) or says(heading, "usage", "amount", "price"))
        has_amounts = numeric and some and _measured(heading, some)
        if says(heading, "quality") and not says(heading, "money") and not has_amounts:
            layout.qualities.append(index)
        if _PART_OF_SITE.fullmatch(words(heading)):
            layout.points.append(index)
        elif says(heading, "point") and (not measure or says(heading, "other") or "point" in words(heading)):
            if not numeric and all(map(_is_label, some)):
                layout.labels.append(index)
            elif not says(heading, "time", "quality", "demand") and "type" not in words(heading):
                layout.points.append(index)
        elif numeric or (unit_in(heading) and not says(heading, "unit", "label", "quality")):
            if index not in layout.qualities and not (says(heading, "not time", "zone") and not measure):
                layout.figures.append(index)
        elif not says(heading, "personal", "money", "other") and (
            says(heading, "label", "unit") or all(map(_is_label, some))
        ):
            layout.labels.append(index)
    return layout


def named_column(table: Table, name: str) -> int:
    """The column that --column names, by its heading or its number."""
    for index, heading in enumerate(table.headings):
        if words(heading) == words(name):
            return index
    if name.isdecimal() and 0 < int(name) <= len(table.headings):
        return int(name) - 1
    raise NotUsageError(f"{table.sheet.name} has no column {name!r} among {listed(table)}: see --column")


def listed(table: Table, columns: list[int] | None = None) -> str:
    """The columns as a message names them: by heading, or by number where that is blank or shared."""
    headings = table.headings
    shown = range(len(headings)) if columns is None else columns
    return ", ".join(
        f"{headings[i]!r:.60}" if headings[i] and headings.count(headings[i]) == 1 else f"column {i + 1}"
        for i in shown[:20]
    )


def numbers_in(table: Table, index: int, decimal_mark: str | None) -> Values:
    cells = table.columns[index]
    with table.reading(cells):
        return floats(cells, decimal_mark, table.sheet.separator)


def price_columns(table: Table, layout: ValueColumns) -> list[int]:
    """The columns that say they hold prices, or else the `value` of the forecast's shape."""
    if table.sheet.line_word == "item" and sorted(map(words, table.headings)) == ["end", "start", "value"]:
        return layout.figures
    return [index for index in layout.figures if says(table.headings[index], "price")]


def is_estimated(heading: str, cell: str) -> bool:
    text = words(cell)
    if says(heading, "estimated") and text in ("y", "yes", "true", "1", "x"):
        return True
    return text in ("e", "s") or (says(cell, "estimated") and not text.startswith(("not ", "non ")))


def _measured(heading: str, cells: set[str]) -> bool:
    """Whether figures under a heading such as `Actual usage` are amounts and not flags."""
    return bool(unit_in(heading) or (says(heading, "usage") and not cells <= {"0", "1"}))


def _is_label(cell: str) -> bool:
    return len(cell) < 50 and bool(unit_in(cell) or flow_in(cell) or says(cell, "usage", "gas"))
