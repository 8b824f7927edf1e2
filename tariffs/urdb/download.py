"""Finding the records in an API answer or a bulk download, one at a time, and choosing among them."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain
from typing import Any, TextIO

from tariffs.model.errors import TariffError
from tariffs.model.field_types import MONTHS
from tariffs.ratebook.syntax import explain_json
from tariffs.urdb.record import Record, Table, field_name, one_line

_CHUNK = 1024 * 1024
_LARGEST_VALUE = 32 * _CHUNK
"""One JSON value may be this long, which is twice the API's longest answer."""
_LISTED = 25
_MARKS = {"label", "utility", "eiaid", "energyratestructure", "demandratestructure", "flatdemandstructure"}
_MARKS |= {"fixedchargefirstmeter", "fixedmonthlycharge"}
_BETWEEN = re.compile(r"[\s,\ufeff\0\x1a]*")
_TIER_COLUMN = re.compile(r"(\w+structure)/period(\d\d?)/tier(\d\d?)(\w+)")
_MONTH_COLUMNS = {
    f"{key.removesuffix('s')}{suffix}": (key, place)
    for key in ("flatdemandmonths", "lookbackmonths", "fueladjustmentsmonthly")
    for place, month in enumerate(MONTHS)
    for suffix in (month[:3].lower(), place + 1, f"{place + 1:02}")
}


def read_records(stream: TextIO) -> Iterator[Record]:
    head = stream.read(_CHUNK).lstrip("\ufeff \t\n")
    if head.startswith(("{", "[")):
        for value in _json_values(head, stream):
            yield from _records_in(value)
    else:
        yield from _csv_records(chain(re.findall(r".*\n|.+", head + stream.readline(_CHUNK)), stream))


def choose(records: Iterable[Record], wanted: str | None) -> Record:
    """The only record, the one with that label, or the only one whose utility and name have those words."""
    words = (wanted or "").lower().split()
    found: list[Record] = []
    total = matches = 0
    for record in records:
        if words and record.label and words[0].rpartition("/")[2] == record.label.lower():
            return record
        total += 1
        if all(word in str(record).lower() for word in words):
            matches += 1
            found += [record] * (matches <= _LISTED)
    if matches == 1:
        return found[0]
    if not total:
        raise TariffError("it holds no OpenEI rate record")
    if not matches:
        raise TariffError(f"no record has the label or the words {wanted!r}")
    more = [f"and {matches - _LISTED:,} more"] * (matches > _LISTED)
    heading = f"{matches:,} records; choose one with --record, by its label or by words of its line here:"
    raise TariffError("\n  ".join([heading, *map(str, found), *more]))


def _json_values(text: str, stream: TextIO) -> Iterator[Any]:
    """The items of a list, or values that follow one another. The bulk download is too large to hold."""
    decoder = json.JSONDecoder(parse_float=Decimal, parse_constant=str, strict=False)
    in_list = text.startswith("[")
    place, lines = int(in_list), 0
    while True:
        place = _BETWEEN.match(text, place).end()  # type: ignore[union-attr]  # It matches nothing too.
        if in_list and text.startswith("]", place):
            return
        try:
            value, place = decoder.raw_decode(text, place)
        except json.JSONDecodeError as error:
            rest = text[place:]
            more = stream.read(max(_CHUNK, len(rest))) if len(rest) < _LARGEST_VALUE else ""
            if not (more or rest or in_list):
                return
            if not more:
                where = f"the JSON is broken, cut short or too large at line {lines + error.lineno}"
                raise TariffError(f"{where}: {explain_json(error)}") from None
            text, place, lines = rest + more, 0, lines + text.count("\n", 0, place)
        except (RecursionError, ArithmeticError, ValueError):
            raise TariffError("a value is too large or nested too deeply") from None
        else:
            yield value


def _records_in(value: Any, depth: int = 8) -> Iterator[Record]:
    """Yield the records under `items`, or wherever another program has put them."""
    if isinstance(value, dict):
        if "items" not in value and not _MARKS.isdisjoint(map(field_name, value)):
            yield Record(value)
            return
        if error := value.get("error"):
            raise TariffError(f"it holds an error from OpenEI, not a record: {one_line(error)}")
        value = list(value.values())
    for item in value if isinstance(value, list) and depth else ():
        yield from _records_in(item, depth - 1)


def _csv_records(lines: Iterable[str]) -> Iterator[Record]:
    lines = iter(lines)
    header = next(lines, "")
    try:
        rows = csv.reader(chain([header], lines), delimiter=max(",;\t", key=header.count))
        names = [field_name(name) for name in next(rows, [])]
        if _MARKS.isdisjoint(names):
            raise TariffError("it is not the JSON or CSV of OpenEI rate records")
        for row in rows:
            if cells := {name: cell for name, cell in zip(names, row, strict=False) if cell.strip()}:
                yield Record(_nested(cells))
    except csv.Error as error:
        raise TariffError(f"the CSV is broken: {error}") from None


def _nested(cells: dict[str, str]) -> Table:
    """The CSV has a column for each figure of each tier, and for each month."""
    plain: Table = {}
    lists: dict[str, list[Any]] = {}
    for name, cell in cells.items():
        if found := _TIER_COLUMN.fullmatch(name):
            periods, period, tier = lists.setdefault(found[1], []), int(found[2]), int(found[3])
            periods += [[] for _ in range(len(periods), period + 1)]
            periods[period] += [{} for _ in range(len(periods[period]), tier + 1)]
            periods[period][tier][found[4]] = cell
        elif name in _MONTH_COLUMNS:
            key, month = _MONTH_COLUMNS[name]
            lists.setdefault(key, [None] * 12)[month] = cell
        else:
            plain[name] = cell
    return plain | lists
