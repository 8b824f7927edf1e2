"""Splits a table that gives the same time more than once: in columns side by side, or in blocks."""

from bisect import bisect_left
from datetime import tzinfo
from itertools import pairwise

from agent.usage.model.options import Hints
from agent.usage.model.vocabulary import says, unit_in, words
from agent.usage.table.find import Table
from agent.usage.table.instants import usual_spacing
from agent.usage.table.numbers import is_blank
from agent.usage.table.time_columns import read_times, row_stamps
from agent.usage.table.value_columns import layout_of, named_column


def by_resolution(table: Table, zone: tzinfo, hints: Hints) -> list[tuple[Table, Hints]]:
    """A table for each column, with only its own rows, where hourly usage stands beside finer usage."""
    layout = layout_of(table)
    columns = [index for index in layout.figures if _is_plain_usage(table.headings[index])]
    filled = {index: _filled_rows(table, index) for index in columns} if len(columns) > 1 else {}
    filled = {index: rows for index, rows in filled.items() if rows}
    # The finer column can be blank throughout, and still have its rows.
    sparse = len(filled) == 1 and all(len(rows) <= len(table.lines) / 2 for rows in filled.values())
    if len(set(map(tuple, filled.values()))) < 2 and not sparse:
        return [(table, hints)]
    walls = read_times(table, zone, hints).marks.walls
    steps = {usual_spacing([walls[row] for row in rows]) for rows in filled.values()}
    chosen = {named_column(table, name) for name in hints.columns or ()} or set(filled)
    if len(steps) < len(filled) or not chosen <= set(filled):
        return [(table, hints)]
    # Each column has its own labels, such as its unit, to its right.
    ends = dict(pairwise([*columns, len(table.headings)]))
    tables = []
    for index in sorted(chosen):
        own = table.only(filled[index])
        for other in set(columns) - {index}:
            for place in range(other, ends[other]):
                if place == other or table.headings.count(table.headings[place]) > 1:
                    own.columns[place] = [""] * len(own.lines)
        tables.append((own, hints._replace(columns=None)))
    return tables


def by_pass(table: Table) -> list[Table]:
    """A table for each time that the blocks go over the same period."""
    if len(table.block_lines) < 2:
        return [table]
    stamps = row_stamps(table)
    edges = [bisect_left(table.lines, line) for line in table.block_lines]
    passes: list[tuple[set[tuple[str, ...]], list[int]]] = []
    for first, end in pairwise([*edges, len(stamps)]):
        times = set(stamps[first:end])
        free = next((each for each in passes if len(each[0] & times) <= len(times) / 2), None)
        if free is None:
            free = (set(), [])
            passes.append(free)
        free[0].update(times)
        free[1].extend(range(first, end))
    return [table.only(rows) for _, rows in passes] if len(passes) > 1 else [table]


def _is_plain_usage(heading: str) -> bool:
    """Whether a heading names usage and at most its unit and resolution, as `Hourly usage (kWh)` does."""
    unit = unit_in(heading)
    if (unit.power or unit.reactive) if unit else not says(heading, "usage"):
        return False
    return all(
        word.isdecimal() or unit_in(word) or says(word, "usage", "plain", "resolution")
        for word in words(heading).split()
    )


def _filled_rows(table: Table, index: int) -> list[int]:
    blanks = set(filter(is_blank, set(table.columns[index])))
    return [row for row, cell in enumerate(table.columns[index]) if cell not in blanks]
