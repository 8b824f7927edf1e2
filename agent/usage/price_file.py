"""A file of hourly prices."""

from collections.abc import Sequence
from datetime import tzinfo
from decimal import Decimal
from pathlib import Path
from statistics import median

from agent.usage.formats.detect import Xml, documents
from agent.usage.formats.sheets import Watch
from agent.usage.model.options import NO_HINTS, FileError, Hints, NotUsageError
from agent.usage.model.series import MAX_YEARS
from agent.usage.model.vocabulary import says, unit_in, words
from agent.usage.price_slots import Slot, checked_price, hourly_prices
from agent.usage.table.find import Table
from agent.usage.table.instants import spans
from agent.usage.table.numbers import plain_numbers
from agent.usage.table.time_columns import read_times
from agent.usage.table.to_series import read_tables
from agent.usage.table.value_columns import ValueColumns, layout_of, listed, named_column, price_columns
from tariffs.model.time_units import HOUR

_PER_DOLLAR_KWH = {"usd/kwh": 1, "cents/kwh": 100, "usd/mwh": 1000}
_MAX_USUAL_PRICE = Decimal("1.5")
"""A file whose usual price is above this, and that names no unit, is not in $/kWh."""


def read_prices(path: Path, zone: tzinfo, hints: Hints = NO_HINTS) -> dict[int, Decimal]:
    """$/kWh by the start of the hour, from CSV, xlsx or JSON. Hours with a blank price are left out."""
    slots: list[Slot] = []
    refusals = []
    for document in documents(path, hints, Watch()):
        try:
            if isinstance(document, Xml):
                raise NotUsageError(f"{document.name} is XML; prices are read from CSV, xlsx or JSON")
            slots += read_tables(document, hints, None, lambda table, hints, _: _slots(table, zone, hints))
        except NotUsageError as refusal:
            refusals.append(refusal)
    if not slots:
        raise refusals[0]
    try:
        return hourly_prices(slots, zone, MAX_YEARS * 366)
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None


def _slots(table: Table, zone: tzinfo, hints: Hints) -> list[Slot]:
    layout = layout_of(table, hints.columns or ())
    index = _price_column(table, layout, hints)
    cells = table.columns[index]
    with table.reading(cells):
        plain = plain_numbers(cells, hints.decimal_mark, table.sheet.separator)
    numbers = {cell: Decimal(text) for cell, text in plain.items()}
    if not numbers:
        raise NotUsageError(f"{table.sheet.name} holds no prices: {listed(table, [index])} is blank")
    divisor = _divisor(table, layout, index, numbers, hints)
    prices = {}
    for cell, number in numbers.items():
        try:
            prices[cell] = checked_price(number / divisor)
        except ValueError as error:
            # Another unit would shrink the sound prices too.
            all_high = median(map(abs, numbers.values())) / divisor > _MAX_USUAL_PRICE
            remedy = "see --file-unit" if all_high else "correct or delete it"
            raise table.error(f"{error}; {remedy}", cells.index(cell)) from None
    rows = _rows(table, layout, hints)
    times = read_times(table, zone, hints)
    rows, starts, ends, _ = spans(times, rows, lambda row: prices.get(cells[row]), HOUR)
    found: dict[int, tuple[int, Slot]] = {}
    for row, start, end in zip(rows, starts, ends, strict=True):
        if (price := prices.get(cells[row])) is None:
            continue
        earlier, slot = found.setdefault(start, (row, (start, end, price)))
        if hints.duplicates == "last":
            found[start] = row, (start, end, price)
        elif slot[2] != price and hints.duplicates != "first":
            other = f"{table.sheet.line_word} {table.lines[earlier]}"
            raise table.error(
                f"{other} has another price for the same time: give --duplicates first or last", row
            )
    return [slot for _, slot in found.values()]


def _price_column(table: Table, layout: ValueColumns, hints: Hints) -> int:
    if hints.columns:
        if len(hints.columns) > 1:
            raise table.error("prices are read from one column: give --column once")
        return named_column(table, hints.columns[0])
    unitless = [index for index in layout.figures if not unit_in(table.headings[index])]
    unnamed = [index for index in unitless if not says(table.headings[index], "usage", "other")]
    columns = price_columns(table, layout) or unnamed
    if not columns:
        raise NotUsageError(f"{table.sheet.name} has no column of prices among {listed(table)}: see --column")
    if len(columns) > 1:
        raise table.error(f"any of {listed(table, columns)} could be the price: name one with --column")
    return columns[0]


def _rows(table: Table, layout: ValueColumns, hints: Hints) -> Sequence[int]:
    """All rows, or those of the chosen node where a market's file has several."""
    for index in layout.points:
        nodes = sorted({cell.strip() for cell in table.columns[index]})
        if len(nodes) > 1:
            wanted = (hints.usage_point or "").casefold()
            rows = [row for row, cell in enumerate(table.columns[index]) if cell.strip().casefold() == wanted]
            if not rows:
                shown = ", ".join(nodes[:20])
                raise table.error(f"it has prices for {shown:.400}: choose with --usage-point")
            return rows
    return range(len(table.lines))


def _divisor(
    table: Table, layout: ValueColumns, index: int, numbers: dict[str, Decimal], hints: Hints
) -> int:
    if hints.file_unit:
        if hints.file_unit not in _PER_DOLLAR_KWH:
            raise FileError(
                f"{hints.file_unit} is not a price: give --file-unit usd/kWh, cents/kWh or usd/MWh"
            )
        return _PER_DOLLAR_KWH[hints.file_unit]
    notes = [note for row in table.notes if says(note := " ".join(row), "price", "unit")]
    labels = [table.columns[label][0] for label in layout.labels]
    for text in (f"{table.headings[index]} {next(iter(numbers))}", *labels, *notes):
        if "mwh" in words(text):
            return 1000
        if says(text, "cents"):
            return 100
        if "kwh" in words(text) and says(text, "money"):
            return 1
    if (usual := median(map(abs, numbers.values()))) > _MAX_USUAL_PRICE:
        raise table.error(
            f"prices of about {usual:.4g} do not look like $/kWh: "
            "give --file-unit cents/kWh, usd/MWh or usd/kWh"
        )
    return 1
