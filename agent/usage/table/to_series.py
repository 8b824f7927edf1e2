"""Series of readings from the tables of a sheet."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import tzinfo
from itertools import compress
from typing import TypeVar

from agent.usage.formats.sheets import Sheet
from agent.usage.model.directions import unlabelled_directions
from agent.usage.model.options import Hints, NotUsageError, OtherCommodityError
from agent.usage.model.series import MICRO, Series, compact, is_rising
from agent.usage.model.vocabulary import Unit, flow_in, says, words
from agent.usage.table.energy_columns import PER_DAY, energy_columns
from agent.usage.table.find import Table
from agent.usage.table.instants import NoClockChangeError, Spans, TimeError, spans
from agent.usage.table.known_layouts import relabelled
from agent.usage.table.labels import Label, row_groups, stated_multipliers, table_commodity, unit_of
from agent.usage.table.reshape import tables_of
from agent.usage.table.split import by_pass, by_resolution
from agent.usage.table.time_columns import read_times, time_columns
from agent.usage.table.value_columns import ValueColumns, Values, is_estimated, layout_of, listed, numbers_in
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR

T = TypeVar("T")
_NO_READING = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)


def read_tables(
    sheet: Sheet, hints: Hints, warnings: list[str] | None, read: Callable[[Table, Hints, list[str]], list[T]]
) -> list[T]:
    """What `read` makes of the sheet's largest table, and of the others that are laid out like it.

    With nowhere to put `warnings`, a file whose clock never changes is refused and not guessed at.
    """
    tables = tables_of(sheet)
    preamble = min(tables, key=lambda table: table.lines[0]).notes
    found: list[T] = []
    notes: list[str] = []
    refusals: list[NotUsageError] = []
    first_shape = None
    for table in tables:
        shape = [(column.number, column.kind) for column in time_columns(table)]
        if not found:
            first_shape = shape
        elif shape != first_shape:
            if len(table.lines) > 2:
                notes.append(f"The smaller table from {sheet.place(table.lines[0])} was left out.")
            continue
        table.notes = table.notes or preamble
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
    found = []
    for part, own_hints in by_resolution(relabelled(table, hints), zone, hints):
        found += _from_blocks(part, zone, own_hints, warnings) or _from_rows(part, zone, own_hints, warnings)
    return found


def _from_blocks(table: Table, zone: tzinfo, hints: Hints, warnings: list[str]) -> list[Series]:
    """Import and export, where blocks for the same period do not say which they hold. Else nothing."""
    passes = by_pass(table)
    if len(passes) < 2:
        return []
    notes: list[str] = []
    read = [_from_rows(each, zone, hints, notes) for each in passes]
    if not all(len(each) == 1 and each[0].part == "import" for each in read):
        return []
    blocks = [each[0] for each in read]
    if len({block.point for block in blocks}) > 1:
        return []
    meters = [unlabelled_directions(blocks[first : first + 3]) for first in range(0, len(blocks), 3)]
    if all(meters):
        warnings += notes
        warnings.append(
            "The blocks do not say which is import, export or net: their signs and sums settled it."
        )
        if len(meters) == 1:
            return meters[0]
        return [replace(series, point=str(n)) for n, meter in enumerate(meters, 1) for series in meter]
    readings = [set(zip(block.starts, block.values, strict=True)) for block in blocks]
    if not hints.duplicates and any(len(each - readings[0]) > len(each) / 2 for each in readings):
        lines = ", ".join(str(each.lines[0]) for each in passes[:10])
        raise table.error(
            f"the blocks at {table.sheet.line_word}s {lines} give different readings for the same period: "
            "put a title above each (`Energy delivered`, `Energy received`, `Meter 2`), or keep only one"
        )
    return []


def _from_rows(table: Table, zone: tzinfo, hints: Hints, warnings: list[str]) -> list[Series]:
    layout = layout_of(table, hints.columns or ())
    groups = row_groups(table, layout)
    others = [label.commodity for label in groups if label.commodity]
    if len(others) == len(groups):
        raise OtherCommodityError(table.sheet.name, others[0])
    warnings += (f"The rows for {commodity} were left out." for commodity in others)
    figures = _Figures(table, layout, zone, hints, warnings)
    electric = [label for label in groups if not label.commodity]
    return [series for label in electric for series in figures.series(label, groups[label])]


class _Figures:
    """A table's times and values, parsed once for all its groups of rows."""

    def __init__(
        self, table: Table, layout: ValueColumns, zone: tzinfo, hints: Hints, warnings: list[str]
    ) -> None:
        self.table, self.hints, self.warnings = table, hints, warnings
        self.parts = parts = energy_columns(table, layout, hints)
        if commodity := table_commodity(table, next(iter(parts.values()))[0]):
            raise OtherCommodityError(table.sheet.name, commodity)
        self.times = read_times(table, zone, hints)
        if str(self.times.zone) != str(hints.file_timezone or zone):
            warnings.append(
                f"The file says that its times are in {self.times.zone}, so they were read as such."
            )
        columns = {index: _readings(table, index, hints) for indexes in parts.values() for index in indexes}
        self.values = {part: _sum([columns[index] for index in parts[part]]) for part in parts}
        estimates = [columns[index] for index in columns if says(table.headings[index], "estimated")]
        for indexes in parts.values():
            if short := _short_rows([columns[index] for index in indexes]):
                estimates.append([float(row in short) for row in range(len(table.lines))])
                warnings.append(
                    f"Rows that lack one of {listed(table, indexes)} may be too low, and were marked as "
                    f"estimated ({len(short):,}, from {table.sheet.place(table.lines[min(short)])})."
                )
        self.flags = _flags(table, layout, self.values, estimates)
        if "net" in parts and ("import" in parts or "export" in parts):
            _complete_from_net(self.values, parts)
        self.main = next(part for part in ("import", "net", "export", "reactive", "untimed") if part in parts)

    def series(self, label: Label, rows: Sequence[int]) -> Iterator[Series]:
        table, times = self.table, self.times
        units = {part: unit_of(table, indexes[0], label, self.hints) for part, indexes in self.parts.items()}
        own = units[self.main]
        if label.units and own not in label.units and not self.hints.file_unit:
            self.warnings.append(
                f"{listed(table, self.parts[self.main])} was read in {own.name}, though its rows say "
                f"{label.units[0].name}. If they are right, give --file-unit {label.units[0].name}."
            )
        # `start,kwh` is the manual's own layout, in which a row is never a running total.
        plain = [words(heading) for heading in table.headings[:2]] == ["start", "kwh"]
        register = not plain and not own.power and self._is_register(rows)
        multiplier = self._multiplier(rows, register)
        if plain and is_rising(list(filter(None, self.values[self.main][:500]))) and self._is_register(rows):
            self.warnings.append(
                "The kwh never fall, but were read as each interval's own. "
                "If they are a meter's running total, head the column `cumulative kwh`."
            )
        if register:  # Each read is a moment, so its length of a second is never used.
            times = times._replace(marks=times.ends or times.marks, ends=None, edge="start", step=1)
        timed = spans(times, rows, self._size, QUARTER_HOUR if plain else None)
        self.warnings += timed.warnings
        for part, indexes in self.parts.items():
            unit, filled = units[part], self._filled(part, timed)
            flow = part
            if part == "import" and not flow_in(table.headings[indexes[0]]):
                flow = label.flow or table.flow or part
            if not filled.rows or (unit.reactive and flow == "export") or (register and unit.power):
                continue
            whole = filled.rows == range(len(table.lines))
            series = Series(
                "reactive" if unit.reactive else "import" if flow == "net" else flow,
                label.point or table.point,
                f"{listed(table, indexes)} in {unit.name}",
                filled.starts,
                filled.ends,
                self._energy(part, unit, filled),
                self.flags if whole else bytes(map(self.flags.__getitem__, filled.rows)),
                table.lines if whole else compact(map(table.lines.__getitem__, filled.rows)),
                table.sheet._replace(rows=[]).place,  # The series outlives the rows.
                from_power=unit.power,
                net=flow == "net",
                wording=self._wording(part, label),
            )
            if register:
                series = series.between_reads(self.warnings)
            yield series.times(multiplier) if multiplier != 1 else series

    def _wording(self, part: str, label: Label) -> str:
        headings = self.table.headings
        beside = "beside net" if any(flow_in(heading) == "net" for heading in headings) else ""
        return f"{headings[self.parts[part][0]]} {label.wording} {beside}"

    def _multiplier(self, rows: Sequence[int], register: bool) -> float:
        """A meter's dials leave out its multiplier, and a utility's figures for usage include it."""
        stated = stated_multipliers(self.table, rows)
        if self.hints.multiplier or stated <= {1}:
            return 1
        if not register:
            self.warnings.append(
                f"The readings were taken to include the meter's multiplier of {max(stated):g}. "
                f"If they do not, give --multiplier {max(stated):g}."
            )
            return 1
        if len(stated) > 1:
            raise self.table.error("the meter's multiplier changes: split the file where it does")
        return stated.pop()

    def _size(self, row: int) -> float:
        return sum(abs(column[row] or 0) for column in self.values.values())

    def _filled(self, part: str, timed: Spans) -> Spans:
        """Those of the rows that have a value for `part`."""
        column = self.values[part]
        if None not in column:
            return timed
        if part == self.main:
            blank = [row for row in timed.rows if all(other[row] is None for other in self.values.values())]
            if blank:
                place = self.table.sheet.place(self.table.lines[min(blank)])
                self.warnings.append(f"Rows with no value were left out ({len(blank):,}, from {place}).")
        kept = [column[row] is not None for row in timed.rows]
        rows, starts, ends = (compact(compress(run, kept)) for run in timed[:3])
        return Spans(rows, starts, ends, [])

    def _energy(self, part: str, unit: Unit, timed: Spans) -> Sequence[int]:
        column, scale = self.values[part], unit.scale * MICRO
        heading = self.table.headings[self.parts[part][0]]
        seconds = timed.ends[0] - timed.starts[0]
        if not unit.power and PER_DAY.search(heading) and seconds > 7 * DAY:
            self.warnings.append(f"{heading!r:.60} was multiplied by the days of each period.")
            return [
                round((column[row] or 0) * scale * round((end - start) / DAY))
                for row, start, end in zip(*timed[:3], strict=True)
            ]
        if not unit.power:
            return compact(round((column[row] or 0) * scale) for row in timed.rows)
        if seconds > HOUR and not says(heading, "average"):
            name = self.table.sheet.name
            raise NotUsageError(f"{name} holds the demand of long periods in {unit.name}, not their energy")
        return compact(
            round((column[row] or 0) * scale * (end - start) / HOUR)
            for row, start, end in zip(*timed[:3], strict=True)
        )

    def _is_register(self, rows: Sequence[int]) -> bool:
        """Whether the values are a meter's running total, by their heading or by never falling."""
        heading, column = self.table.headings[self.parts[self.main][0]], self.values[self.main]
        if says(heading, "running"):
            return True
        if self.times.ends and not says(heading, "register"):
            return False
        # One value for each time on the clock, so that the repeated hour does not look like a fall.
        walls = self.times.marks.walls
        if _falls([(walls[row], value) for row in rows[:500] if (value := column[row]) is not None], walls):
            return False
        by_clock = {walls[row]: value for row in rows if (value := column[row]) is not None}
        values = [by_clock[wall] for wall in sorted(by_clock)]
        if not is_rising(values):
            return False
        far_from_zero = values[0] > 20 * (values[-1] - values[0]) / len(values)
        if says(heading, "register"):
            return far_from_zero or len(values) > 12
        return far_from_zero and len(set(values)) > 12


def _falls(some: list[tuple[int, float]], walls: Sequence[int]) -> bool:
    """Whether a few (time, value) pairs show a fall, which spares sorting all the rows to find one."""
    times = {wall for wall, _ in some}
    rows_at = Counter(filter(times.__contains__, walls))
    values = [value for wall, value in sorted(some) if rows_at[wall] == 1]
    return values != sorted(values)


def _readings(table: Table, index: int, hints: Hints) -> Values:
    """A column's figures. A logger's -999 is a blank, where no true reading comes near it."""
    column = numbers_in(table, index, hints.decimal_mark)
    if min(filter(None, column), default=0) <= max(_NO_READING):
        largest = max(map(abs, filter(None, set(column).difference(_NO_READING))), default=0)
        blanks = {mark for mark in _NO_READING if -mark > 5 * largest}
        return [None if value in blanks else value for value in column]
    return column


def _sum(columns: list[Values]) -> Values:
    if len(columns) == 1:
        return columns[0]
    rows = zip(*columns, strict=True)
    return [None if row.count(None) == len(row) else sum(filter(None, row)) for row in rows]


def _short_rows(columns: list[Values]) -> set[int]:
    """Rows with a blank among columns that are nearly always filled together, as phases are."""
    if len(columns) == 1:
        return set()
    used = list(filter(any, columns))
    rows = list(zip(*used, strict=True))
    short = {row for row, values in enumerate(rows) if 0 < values.count(None) < len(used)}
    return short if len(short) < sum(map(all, rows)) else set()


def _flags(table: Table, layout: ValueColumns, values: dict[str, Values], estimates: list[Values]) -> bytes:
    """Which rows are estimated. A zero that is flagged as missing becomes a blank."""
    flags = bytearray(map(any, zip(*estimates, strict=True))) or bytearray(len(table.lines))
    blanked = set()
    for index in layout.qualities:
        cells = table.columns[index]
        missing = {cell for cell in set(cells) if says(cell, "missing")}
        doubtful = missing | {cell for cell in set(cells) if is_estimated(table.headings[index], cell)}
        for row in (row for row, cell in enumerate(cells) if cell in doubtful) if doubtful else ():
            flags[row] = 1
            if cells[row] in missing and not any(column[row] for column in values.values()):
                blanked.add(row)
    for part, column in values.items() if blanked else ():
        values[part] = [None if row in blanked else value for row, value in enumerate(column)]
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
