"""What text says about a table's figures: whose they are, their direction, commodity and unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from agent.usage.formats.packed import text_of
from agent.usage.model.options import Hints, MissingUnitError
from agent.usage.model.vocabulary import UNITS, Unit, flow_in, other_commodity, says, unit_in, words
from agent.usage.table.find import Table
from agent.usage.table.value_columns import ValueColumns, listed

MAX_GROUPS = 200

# Codes for import and export, which mean that only when a column holds just the pair.
_CODES = (("c", "g"), ("d", "r"), ("i", "e"), ("in", "out"), ("a+", "a-"), ("ai", "ae"), ("e1", "b1"))
_MULTIPLIER = re.compile(
    r"(?i)(?:^|(?:mult[a-z]*|constant|ratio)\b)[\s:=x]*(\d{1,6}(?:[.,]\d+)?)(?:[:/]([1-9]\d?))?(?!\d)"
)
_OTHER_QUANTITY = re.compile(r"\b(?:kvah?|volt\w*|v|pf|cost|temp\w*|leading)\b|\$")


class Label(NamedTuple):
    """What the text cells of a row say about it."""

    point: str
    flow: str | None
    units: tuple[Unit, ...]
    commodity: str | None
    """Gas or water."""
    other: bool
    """Whether the row holds volts, dollars or the like."""
    wording: str = ""
    """The text that gives its direction."""


def row_groups(table: Table, layout: ValueColumns) -> dict[Label, Sequence[int]]:
    """The rows of each meter, direction and unit."""
    indexes = [*layout.points, *layout.labels]
    columns = [table.columns[index] for index in indexes]
    distinct = set(zip(*columns, strict=True)) or {()}
    too_many = table.error(f"{listed(table, indexes)} name more than {MAX_GROUPS} meters or kinds of reading")
    if len(distinct) > 50 * MAX_GROUPS:
        raise too_many
    seen = [{key[at].strip().lower() for key in distinct} - {""} for at in range(len(indexes))]
    coded = {at: pair for at, cells in enumerate(seen) for pair in _CODES if cells == set(pair)}
    # The columns that tell meters apart name them; where there is one meter, the first does.
    points = [at for at in range(len(layout.points)) if at not in coded]
    naming = [at for at in points if len(seen[at]) > 1] or points[:1]
    labels = {}
    for key in distinct:
        texts = key[len(layout.points) :]
        flows = ["export" if key[at].strip().lower() == pair[1] else "import" for at, pair in coded.items()]
        labels[key] = Label(
            "/".join(key[at].strip(" '\"=") for at in naming),
            next(filter(None, [*map(flow_in, texts), *flows]), None),
            tuple(dict.fromkeys(filter(None, map(unit_in, texts)))),
            next(filter(None, map(other_commodity, texts)), None),
            any(_OTHER_QUANTITY.search(words(text)) for text in texts),
            _wording(texts),
        )
    if len(set(labels.values())) > MAX_GROUPS:
        raise too_many
    if len(set(labels.values())) == 1:
        return {labels[distinct.pop()]: range(len(table.lines))}
    groups: dict[Label, list[int]] = {}
    for row, key in enumerate(zip(*columns, strict=True)):
        groups.setdefault(labels[key], []).append(row)
    return {label: rows for label, rows in groups.items() if not label.other} or dict(groups)


def _wording(texts: Sequence[str]) -> str:
    """Only words that bear on the direction are kept, so that other text does not part a meter's rows."""
    named = " ".join(map(words, texts)).split()
    return " ".join(sorted({word for word in named if says(word, "generation", "export", "import", "grid")}))


def table_commodity(table: Table, index: int) -> str | None:
    """Gas or water, if the cells, the preamble or the sheet's name say so and nothing says electricity."""
    texts = [table.columns[index][0], table.sheet.title]
    texts += [note for row in table.notes if len(note := " ".join(row)) < 80 and not says(note, "personal")]
    first_row = [cells[0] for cells in table.columns]
    if any(says(text, "electric") for text in [*texts, *table.headings, *first_row]):
        return None
    return next(filter(None, map(other_commodity, texts)), None)


def unit_of(table: Table, index: int, label: Label, hints: Hints) -> Unit:
    """A column's unit: from the user, its cells, its heading, its rows' label, or else the text round it."""
    heading = table.headings[index]
    own, power = unit_in(heading), says(heading, "demand")
    if own and own.reactive:
        return own
    # A row may give a unit for its usage and another for its demand.
    labelled = min(label.units, key=lambda unit: (unit.reactive, unit.power != power), default=None)
    if labelled and labelled.reactive:
        return labelled
    if hints.file_unit:
        if hints.file_unit not in UNITS:
            raise table.error(f"{hints.file_unit} is not a unit of energy or power: see --file-unit")
        return UNITS[hints.file_unit]
    cells = table.columns[index]
    lettered = set(cells) if re.search("[WwVv]", text_of(cells)) else ()  # Every unit has a W or a V.
    in_cells = {unit for cell in lettered if cell[-1:].isalpha() and (unit := unit_in(cell))}
    if len(in_cells) > 1:
        raise table.error(f"{listed(table, [index])} mixes {' and '.join(sorted(u.name for u in in_cells))}")
    unit = next(iter(in_cells), None) or own or labelled or _preamble_unit(table)
    if not unit and not power and (says(heading, "usage") or flow_in(heading)):
        beside = {unit_in(other) for other in table.headings if not says(other, "price", "money")}
        energy = [unit for unit in beside if unit and not unit.power and not unit.reactive]
        unit = energy[0] if len(energy) == 1 else None
    unit = unit or UNITS.get(hints.missing_unit or "")
    if not unit:
        raise MissingUnitError(
            f"{table.sheet.name}: nothing gives the unit of {listed(table, [index])}: "
            "give --file-unit kWh, Wh, kW or W"
        )
    return unit


def stated_multipliers(table: Table, rows: Sequence[int]) -> set[float]:
    """The meter's multipliers in a column or the preamble, written as 40 or as a ratio, 200:5."""
    texts = {
        text
        for heading, cells in zip(table.headings, table.columns, strict=True)
        if says(heading, "multiplier") and not unit_in(heading)
        for text in map(cells.__getitem__, rows)
    }
    texts = texts or {note for row in table.notes if says(note := " ".join(row), "multiplier")}
    figures = filter(None, (_MULTIPLIER.search(re.sub(r",(?=\d{3}\b)", "", text[:200])) for text in texts))
    return {float(figure[1].replace(",", ".")) / int(figure[2] or 1) for figure in figures} - {0}


def _preamble_unit(table: Table) -> Unit | None:
    """The one unit that the text above a table names, preferring lines that are about the unit."""
    notes = [" ".join(row) for row in table.notes]
    stated = {unit_in(note) for note in notes if says(note, "unit") and not says(note, "personal")}
    if any(says(note, "unit") for note in notes):
        stated |= {UNITS.get(words(cell)) for row in table.notes for cell in row}
    # A figure in kW is a peak demand or a system's size, not the unit of the table.
    mentioned = {
        unit
        for note in [*notes, table.sheet.title]
        if (unit := unit_in(note))
        and not (unit.power and (unit.name != "kW" or re.search(r"\d\W*kw|kw\W*\d", note.lower())))
    }
    units = (stated - {None}) or mentioned
    return next(iter(units)) if len(units) == 1 else None
