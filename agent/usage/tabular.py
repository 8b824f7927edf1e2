"""Series of readings from the tables of a sheet."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import tzinfo
from typing import NamedTuple, TypeVar

from agent.usage.columns import Layout, energy_columns, is_estimated, layout_of, listed
from agent.usage.headings import UNITS, Unit, flow_in, other_commodity, says, unit_in, words
from agent.usage.hints import FileError, Hints, NotUsageError, OtherCommodityError
from agent.usage.numbers import plain_numbers
from agent.usage.reshape import tables_of
from agent.usage.series import MICRO, Series, is_rising
from agent.usage.sheets import Sheet
from agent.usage.stamps import read_times, time_columns
from agent.usage.tables import Table
from agent.usage.timeline import HOUR, NoClockChangeError, TimeError, Times, spans
from tariffs.usage import QUARTER_HOUR

T = TypeVar("T")
Values = list[float | None]


class _Label(NamedTuple):
    """What the text cells of a row say about it."""

    point: str = ""
    flow: str | None = None
    unit: Unit | None = None
    foreign: str | None = None
    """What it measures, if that is not electric energy or power."""


def read_tables(
    sheet: Sheet, hints: Hints, warnings: list[str] | None, read: Callable[[Table, Hints, list[str]], list[T]]
) -> list[T]:
    """What `read` makes of the sheet's largest table, and of the others that are laid out like it.

    With nowhere to put `warnings`, a file whose clock never changes is refused and not guessed at.
    """
    tables = tables_of(sheet)
    shapes = [[(column.number, column.kind) for column in time_columns(table)] for table in tables]
    found: list[T] = []
    notes: list[str] = []
    refusals = []
    for table, shape in zip(tables, shapes, strict=True):
        if found and shape != shapes[len(refusals)]:
            if len(table.lines) > 2:
                notes.append(f"The smaller table from {sheet.place(table.lines[0])} was left out.")
            continue
        if len(tables) > 1:
            table.notes += min(tables, key=lambda other: other.lines[0]).notes if not table.notes else []
        try:
            found += read(table, hints, notes)
            notes += table.warnings
        except NotUsageError as refusal:
            if found:
                notes.append(f"The table from {sheet.place(table.lines[0])} was left out: {refusal}")
            else:
                refusals.append(refusal)
        except NoClockChangeError as error:
            if hints.file_timezone or warnings is None:
                raise table.error(str(error), error.row) from None
            warnings.append(
                f"{sheet.place(table.lines[error.row or 0])} has a reading in the hour that the clocks skip, "
                f"so all times were read as standard time ({error.standard}). If the file keeps another "
                "clock, give --file-timezone."
            )
            return read_tables(sheet, hints._replace(file_timezone=error.standard), warnings, read)
        except TimeError as error:
            raise table.error(str(error), error.row) from None
    if not found:
        raise refusals[0] if refusals else NotUsageError(f"{sheet.name} holds no readings")
    if warnings is not None:
        warnings += notes
    return found


def table_series(table: Table, zone: tzinfo, hints: Hints, warnings: list[str]) -> list[Series]:
    layout = layout_of(table)
    groups = _row_groups(table, layout)
    if all(label.foreign for label in groups):
        foreign = next(iter(groups)).foreign
        if foreign in ("gas", "water"):
            raise OtherCommodityError(table.sheet.name, str(foreign))
        raise NotUsageError(f"{table.sheet.name} holds {foreign}, not energy")
    parts = energy_columns(table, layout, hints)
    if commodity := _commodity(table, parts):
        raise OtherCommodityError(table.sheet.name, commodity)
    times = read_times(table, zone, hints)
    values = {part: _sum([_numbers(table, index, hints) for index in parts[part]]) for part in parts}
    flags = _flags(table, layout, values)
    if "net" in values and not {"import", "export"}.isdisjoint(values):
        _complete_from_net(values, parts)
    found = []
    for label, rows in groups.items():
        if not label.foreign:
            found += _group_series(table, label, rows, parts, values, flags, times, hints, warnings)
        elif label.foreign in ("gas", "water"):
            warnings.append(f"The rows for {label.foreign} were left out.")
    return found


def _group_series(
    table: Table,
    label: _Label,
    rows: Sequence[int],
    parts: dict[str, list[int]],
    values: dict[str, Values],
    flags: bytes,
    times: Times,
    hints: Hints,
    warnings: list[str],
) -> Iterator[Series]:
    main = next(part for part in ("import", "net", "export", "reactive", "untimed") if part in parts)
    plain = [words(heading) for heading in table.headings[:2]] == ["start", "kwh"]
    register = not plain and _is_register(table.headings[parts[main][0]], values[main], rows)
    if register:
        times = times._replace(marks=times.ends or times.marks, ends=None, edge="start", step=1)

    def size(row: int) -> float:
        return sum(abs(column[row] or 0) for column in values.values())

    rows, starts, ends, notes = spans(times, rows, size, QUARTER_HOUR if plain else None)
    warnings += notes
    for part, indexes in parts.items():
        unit = _unit(table, indexes[0], label, part, hints)
        column, own_rows, own_starts, own_ends = values[part], rows, starts, ends
        if None in column:
            kept = [position for position, row in enumerate(rows) if column[row] is not None]
            if part == main and len(kept) < len(rows):
                blank = next(row for row in rows if column[row] is None)
                place = table.sheet.place(table.lines[blank])
                warnings.append(
                    f"Rows with no value were left out ({len(rows) - len(kept):,}, from {place})."
                )
            own_rows, own_starts, own_ends = ([run[at] for at in kept] for run in (rows, starts, ends))
        if not own_rows:
            continue
        scale = unit.scale * MICRO
        if not unit.power:
            amounts = [round((column[row] or 0) * scale) for row in own_rows]
        elif own_ends[0] - own_starts[0] > HOUR and not says(table.headings[indexes[0]], "average"):
            raise NotUsageError(
                f"{table.sheet.name} holds the demand of long periods in {unit.name}, not their energy"
            )
        else:
            timed = zip(own_rows, own_starts, own_ends, strict=True)
            amounts = [round((column[row] or 0) * scale * (end - start) / HOUR) for row, start, end in timed]
        if part == "import" and not flow_in(table.headings[indexes[0]]):
            part = label.flow or table.flow or part
        series = Series(
            "reactive" if unit.reactive else "import" if part == "net" else part,
            label.point or table.point,
            f"{listed(table, indexes)} in {unit.name}",
            own_starts,
            own_ends,
            amounts,
            bytes(flags[row] for row in own_rows) if any(flags) else bytes(len(own_rows)),
            table.lines if own_rows == range(len(column)) else [table.lines[row] for row in own_rows],
            table.sheet.place,
            from_power=unit.power,
            net=part == "net",
        )
        if not (unit.reactive and part == "export"):
            yield series.between_reads() if register and not unit.power else series


def _row_groups(table: Table, layout: Layout) -> dict[_Label, Sequence[int]]:
    """The rows of each meter, direction and unit."""
    indexes = [*layout.points, *layout.labels]
    keys = list(zip(*(table.columns[index] for index in indexes), strict=True)) or [()]
    distinct = set(keys)
    if len(distinct) > 5000:
        raise table.error(f"{listed(table, indexes)} name too many different meters or kinds of reading")
    # The columns that tell meters apart name them; where there is one meter, the first does.
    naming = [at for at in range(len(layout.points)) if len({key[at].strip() for key in distinct} - {""}) > 1]
    naming = naming or list(range(len(layout.points)))[:1]
    labels = {}
    for key in distinct:
        texts = key[len(layout.points) :]
        unit = next(filter(None, map(unit_in, texts)), None)
        foreign = next(filter(None, map(other_commodity, texts)), None)
        other = next(
            (t for t in texts if re.search(r"\b(?:kvah?|volt\w*|v|pf|cost|temp\w*|leading)\b|\$", words(t))),
            None,
        )
        point = "/".join(key[at].strip(" '\"=") for at in naming)
        labels[key] = _Label(point, next(filter(None, map(flow_in, texts)), None), unit, foreign or other)
    if len(set(labels.values())) == 1:
        return {labels[keys[0]]: range(len(table.lines))}
    groups: dict[_Label, list[int]] = {}
    for row, key in enumerate(keys):
        groups.setdefault(labels[key], []).append(row)
    return dict(groups)


def _commodity(table: Table, parts: dict[str, list[int]]) -> str | None:
    """Gas or water, if the cells, the preamble or the sheet's name say so and nothing says electricity."""
    indexes = [index for group in parts.values() for index in group]
    texts = [table.columns[index][0] for index in indexes] + [table.sheet.title]
    texts += [note for row in table.notes if len(note := " ".join(row)) < 80 and not says(note, "personal")]
    if any(
        says(text, "electric") for text in [*texts, *table.headings, *(cells[0] for cells in table.columns)]
    ):
        return None
    return next(filter(None, map(other_commodity, texts)), None)


def _numbers(table: Table, index: int, hints: Hints) -> Values:
    cells = table.columns[index]
    with table.reading(cells):
        plain = plain_numbers(cells, hints.decimal_mark, table.sheet.separator)
    return list(map({cell: float(text) for cell, text in plain.items()}.get, cells))


def _sum(columns: list[Values]) -> Values:
    if len(columns) == 1:
        return columns[0]
    rows = zip(*columns, strict=True)
    return [None if row.count(None) == len(row) else sum(filter(None, row)) for row in rows]


def _flags(table: Table, layout: Layout, values: dict[str, Values]) -> bytes:
    """Which rows are estimated. A zero that is flagged as missing becomes a blank."""
    flags = bytearray(len(table.lines))
    for index in layout.qualities:
        cells = table.columns[index]
        missing = {cell for cell in set(cells) if says(cell, "missing")}
        doubtful = missing | {cell for cell in set(cells) if is_estimated(table.headings[index], cell)}
        for row in (row for row, cell in enumerate(cells) if cell in doubtful) if doubtful else ():
            flags[row] = 1
            if cells[row] in missing and not any(column[row] for column in values.values()):
                for column in values.values():
                    column[row] = None
    return bytes(flags)


def _complete_from_net(values: dict[str, Values], parts: dict[str, list[int]]) -> None:
    """With net energy and one direction, the other direction is the difference."""
    known, wanted, sign = ("import", "export", -1) if "import" in values else ("export", "import", 1)
    pairs = zip(values.pop("net"), values[known], strict=True)
    values[wanted] = [
        None if net is None else max(0, round(abs(one or 0) + sign * net, 9)) for net, one in pairs
    ]
    parts[wanted] = parts.pop("net")
    if known == "import":  # `Usage` beside `Net` may itself be net.
        values[known] = [value and max(value, 0) for value in values[known]]


def _is_register(heading: str, column: Values, rows: Sequence[int]) -> bool:
    """Whether a column is a meter's running total, by its heading or by never falling."""
    if says(heading, "running"):
        return True
    values = [value for row in rows if (value := column[row]) is not None]
    if not (is_rising(values) or is_rising(values[::-1])):
        return False
    far_from_zero = min(values) > 20 * (max(values) - min(values)) / len(values)
    if says(heading, "register"):
        return far_from_zero or len(values) > 12
    return far_from_zero and len(set(values)) > 12


def _unit(table: Table, index: int, label: _Label, part: str, hints: Hints) -> Unit:
    if hints.file_unit and part != "reactive" and not (label.unit and label.unit.reactive):
        if hints.file_unit not in UNITS:
            raise FileError(f"--file-unit {hints.file_unit} is not a unit of energy or power")
        return UNITS[hints.file_unit]
    heading = table.headings[index]
    in_cells = {unit for cell in set(table.columns[index]) if cell[-1:].isalpha() and (unit := unit_in(cell))}
    if len(in_cells) > 1:
        raise table.error(f"{listed(table, [index])} mixes {' and '.join(sorted(u.name for u in in_cells))}")
    own = unit_in(heading)
    # A unit column speaks for a lone column of values, even one with a unit in its heading.
    if own and label.unit and part != "reactive" and (label.unit.reactive or label.unit.power == own.power):
        own = label.unit
    unit = next(iter(in_cells), None) or own or label.unit or _preamble_unit(table)
    if unit is None:
        raise table.error(
            f"nothing gives the unit of {listed(table, [index])}: give --file-unit kWh, Wh, kW or W"
        )
    return unit


def _preamble_unit(table: Table) -> Unit | None:
    """The one unit that the text above a table names, preferring lines that are about the unit."""
    notes = [" ".join(row) for row in table.notes]
    stated = {unit_in(note) for note in notes if says(note, "unit")}
    if any(says(note, "unit") for note in notes):
        stated |= {UNITS.get(words(cell)) for row in table.notes for cell in row}
    mentioned = {unit for note in [*notes, table.sheet.title] if (unit := unit_in(note)) and unit.name != "W"}
    if any(says(note, "summary", "period") and unit_in(note) for note in notes):
        mentioned = {unit for unit in mentioned if not unit.power}  # A peak demand, not the table's unit.
    units = (stated - {None}) or mentioned
    return next(iter(units)) if len(units) == 1 else None
