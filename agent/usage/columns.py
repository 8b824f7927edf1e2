"""Which of a table's columns hold energy, and which say whose it is and how good."""

from typing import NamedTuple

from agent.usage.headings import flow_in, other_commodity, says, unit_in, words
from agent.usage.hints import Hints, NotUsageError, OtherCommodityError
from agent.usage.numbers import is_blank, is_number
from agent.usage.stamps import time_columns
from agent.usage.tables import Table, sample


class Layout(NamedTuple):
    """Columns by their part."""

    figures: list[int]
    labels: list[int]
    """Text that gives each row's direction, unit or commodity."""
    points: list[int]
    qualities: list[int]


def layout_of(table: Table, chosen: str | None = None) -> Layout:
    """`chosen` is the column that the user says holds the values."""
    layout = Layout([], [], [], [])
    taken = {column.number for column in time_columns(table)}
    if chosen:
        taken.add(named_column(table, chosen))
    for index, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        if index in taken:
            continue
        some = {cell for cell in sample(cells) if not is_blank(cell)}
        some = some or set(sample([cell for cell in dict.fromkeys(cells) if not is_blank(cell)]))
        numeric = sum(map(is_number, some)) >= len(some) / 2
        measure = bool(unit_in(heading) or flow_in(heading) or says(heading, "usage", "amount", "price"))
        if (
            says(heading, "quality")
            and not says(heading, "money")
            and not (numeric and some and _measured(heading, some))
        ):
            layout.qualities.append(index)
        if says(heading, "point") and (not measure or says(heading, "other") or "point" in words(heading)):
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
    raise NotUsageError(f"{table.sheet.name} has no column {name!r} for --column: {listed(table)}")


def listed(table: Table, columns: list[int] | None = None) -> str:
    shown = range(len(table.headings)) if columns is None else columns
    return ", ".join(
        f"{table.headings[i]!r:.60}" if table.headings[i] else f"column {i + 1}" for i in shown[:20]
    )


def price_columns(table: Table, layout: Layout) -> list[int]:
    """The columns that say they hold prices, or else the `value` of the forecast's shape."""
    priced = [index for index in layout.figures if says(table.headings[index], "price")]
    if table.sheet.line_word == "item" and sorted(map(words, table.headings)) == ["end", "start", "value"]:
        return layout.figures
    return priced


def energy_columns(table: Table, layout: Layout, hints: Hints) -> dict[str, list[int]]:
    """The columns to add up for each of `import`, `export`, `net`, `reactive` and `untimed`."""
    if hints.column:
        index = named_column(table, hints.column)
        return {_part(table.headings[index]): [index]}
    has_units = any(unit_in(cell) for index in layout.labels for cell in set(sample(table.columns[index])))
    timed = any(column.kind != "date" for column in time_columns(table))
    ranked: dict[str, dict[tuple[int, ...], list[int]]] = {}
    for index in layout.figures:
        if rank := _rank(table, index, has_units, timed):
            ranked.setdefault(_part(table.headings[index]), {}).setdefault(rank, []).append(index)
    tiers = {part: max(ranks)[0] for part, ranks in ranked.items() if part not in ("reactive", "untimed")}
    if not tiers:
        raise _no_energy(table, layout)
    # A column that only might be usage gives way to any that says it is.
    parts = [part for part in ranked if tiers.get(part, 9) > 2 or tiers[part] == max(tiers.values())]
    if {"import", "export"} <= set(parts) and "net" in parts:
        parts.remove("net")
    return {part: _settled(table, ranked[part][max(ranked[part])]) for part in parts}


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


def _part(heading: str) -> str:
    unit = unit_in(heading)
    if unit and unit.reactive:
        return "reactive"
    return (
        "untimed"
        if "untimed" in words(heading)
        else flow_in(heading) or ("export" if says(heading, "solar") else "import")
    )


def _rank(table: Table, index: int, has_units: bool, timed: bool) -> tuple[int, ...] | None:
    """How surely a column holds the energy of each interval; None if it does not."""
    heading, cells = table.headings[index], table.columns[index]
    unit = unit_in(heading)
    if says(heading, "price", "money") or other_commodity(heading) or any(c in cells[0] for c in "$€£¢"):
        return None
    if says(heading, "other") and (not unit or unit.reactive or "%" in heading):
        return None
    if all(map(is_blank, cells)) or (unit and unit.reactive and flow_in(heading) == "export"):
        return None
    if (says(heading, "register", "running") and not says(heading, "usage")) or says(heading, "running"):
        tier = 4 if unit or has_units else 2
    elif unit:
        tier = 3 if unit.power else 6
    elif says(heading, "usage") or flow_in(heading) or (has_units and says(heading, "amount")):
        tier = 5
    elif says(heading, "time") and not says(heading, "amount"):
        return None
    else:
        tier = 2 if says(heading, "amount", "demand") else 1
    # `Max kW` and `Daily total` give way to the interval's own figure; `Solar` gives way to `Export`.
    own = not (says(heading, "summary", "estimated") or (timed and says(heading, "calendar")))
    own = own or "15 min" in words(heading)
    return tier if own else min(tier, 2), own, says(heading, "import", "export", "to grid", "from grid")


def _settled(table: Table, equals: list[int]) -> list[int]:
    """Of columns that rank the same: their total, or all if they are time-of-use periods."""
    if all(table.columns[index] == table.columns[equals[0]] for index in equals[1:]) and not any(
        says(table.headings[index], "period", "point") for index in equals[1:]
    ):
        return equals[:1]
    units = [unit_in(table.headings[index]) for index in equals]
    totals = [index for index in equals if says(table.headings[index], "total")]
    others = [table.headings[index] for index in equals if index not in totals]
    if all(says(heading, "period") for heading in others) and len(totals) < 2 and len(set(units)) == 1:
        if totals or not (units[0] and units[0].power):
            return totals or equals
    elif len(set(units)) == len(units) and None not in units:
        return equals[:1]  # The same energy in kWh and in Wh.
    raise table.error(f"any of {listed(table, equals)} could be the usage: name one with --column")


def _no_energy(table: Table, layout: Layout) -> NotUsageError:
    name = table.sheet.name
    if commodity := next(filter(None, (other_commodity(table.headings[i]) for i in layout.figures)), None):
        return OtherCommodityError(name, commodity)
    if price_columns(table, layout):
        return NotUsageError(f"{name} holds prices, not usage")
    return NotUsageError(f"{name} has no column of energy among {listed(table)}: name one with --column")
