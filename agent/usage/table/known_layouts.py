"""Applies `known_layouts.toml`: says in plain words what each row of a known layout holds."""

import re
import tomllib
import unicodedata
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from agent.usage.model.options import Hints
from agent.usage.model.vocabulary import words
from agent.usage.table.find import Table
from agent.usage.table.time_columns import row_stamps


class _Layout(NamedTuple):
    column: str
    when: str
    rows: dict[str, str]
    note: str
    sheet: str = ".*"


def relabelled(table: Table, hints: Hints) -> Table:
    """The table as the first layout that fits describes it, or else as it is."""
    for layout in _layouts():
        for index, heading in enumerate(table.headings):
            if not (_match(layout.sheet, table.sheet.title) and _match(layout.column, words(heading))):
                continue
            names = set(table.columns[index])
            if hints.usage_point and hints.usage_point.casefold() in {n.strip().casefold() for n in names}:
                return table
            if any(_match(layout.when, name) for name in names):
                return _applied(layout, table, index)
    return table


def _applied(layout: _Layout, table: Table, index: int) -> Table:
    meanings = {name: _meaning(layout, name) for name in set(table.columns[index])}
    kept = table.only([row for row, name in enumerate(table.columns[index]) if meanings[name]])
    names, stamps = kept.columns[index], row_stamps(kept)
    labels = [meanings[name] for name in names]
    if len(set(zip(stamps, labels, strict=True))) < len(set(zip(stamps, names, strict=True))):
        return table  # Names that have readings at the same time are not one series.
    meters, kinds = zip(*labels, strict=True)
    kept.columns[index] = meters
    table.warnings.append(layout.note)
    return replace(kept, headings=[*kept.headings, "direction"], columns=[*kept.columns, kinds])


def _meaning(layout: _Layout, name: str) -> tuple[str, ...]:
    """The meter of the rows with this name, and what they hold. It is empty for rows to leave out."""
    for kind, pattern in layout.rows.items():
        if found := _match(pattern, name):
            return "".join(found.groups("")), kind
    return ()


def _match(pattern: str, text: str) -> re.Match[str] | None:
    plain = " ".join(unicodedata.normalize("NFKC", text[:100]).split()).rstrip(".")
    return re.fullmatch(pattern, plain, re.IGNORECASE)


@cache
def _layouts() -> list[_Layout]:
    text = Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
    return [_Layout(**layout) for layout in tomllib.loads(text)["layout"]]
