"""Intervals and bills as CSV, JSON or an Excel workbook."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import Any, Literal, TextIO

from tariffs.model.intervals import Interval

Form = Literal["csv", "json"]

INTERVAL_FIELDS = ("start", "end", "kwh", "export_kwh", "kvarh", "untimed_kwh", "quality")
BILL_FIELDS = (
    *("billing_month", "start", "end", "complete", "tariff", "prices_from", "kwh", "estimated_kwh"),
    *("max_kw", "billing_demand", "billing_demand_reason"),
)
LINE_FIELDS = ("label", "quantity", "unit", "rate", "amount")
_BILL_HEADINGS = (*BILL_FIELDS, "total", "warnings", *LINE_FIELDS, "untimed_kwh")


def write_intervals(out: TextIO, intervals: Iterable[Interval], zone: tzinfo, form: Form) -> None:
    """One row or object for each quarter hour, written as it comes."""
    rows = _interval_rows(intervals, zone)
    if form == "csv":
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(INTERVAL_FIELDS)
        writer.writerows(rows)
        return
    out.write("[")
    for index, row in enumerate(rows):
        out.write((",\n" if index else "\n") + json.dumps(dict(zip(INTERVAL_FIELDS, row, strict=True))))
    out.write("\n]\n")


def write_bills(out: TextIO, bills: Sequence[Mapping[str, Any]], form: Form) -> None:
    if form == "json":
        json.dump(bills, out, indent=2, default=float)
        out.write("\n")
        return
    write_table(out, _BILL_HEADINGS, _bill_rows(bills))


def write_table(out: TextIO, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """CSV in which any text stays text in a spreadsheet."""
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_cell, headings))
    writer.writerows(map(_cell, row) for row in rows)


def intervals_workbook(intervals: Iterable[Interval], zone: tzinfo) -> bytes:
    """Times stay text, as Excel's own have no offset to tell the two passes of a repeated hour apart."""
    return _workbook("Intervals", INTERVAL_FIELDS, _interval_rows(intervals, zone))


def bills_workbook(bills: Sequence[Mapping[str, Any]]) -> bytes:
    return _workbook("Bills", _BILL_HEADINGS, _bill_rows(bills))


def _interval_rows(intervals: Iterable[Interval], zone: tzinfo) -> Iterator[Sequence[Any]]:
    for interval in intervals:
        yield (
            datetime.fromtimestamp(interval.start, zone).isoformat(),
            datetime.fromtimestamp(interval.end, zone).isoformat(),
            interval.wh / 1000,
            interval.export_wh / 1000,
            None if interval.varh is None else interval.varh / 1000,
            interval.untimed_wh / 1000,
            interval.quality.name.lower(),
        )


def _bill_rows(bills: Sequence[Mapping[str, Any]]) -> Iterator[Sequence[Any]]:
    """A row for each line of each bill.

    A bill's own figures stand on its first row only, so that the sum of any column is right.
    """
    for bill in bills:
        head = [*map(bill.get, BILL_FIELDS), bill.get("total"), "; ".join(bill.get("warnings", ()))]
        untimed_kwh = bill.get("untimed_kwh", 0.0)
        for line in bill.get("lines") or [{}]:
            yield (*head, *map(line.get, LINE_FIELDS), untimed_kwh)
            head[1:] = [None] * (len(head) - 1)
            untimed_kwh = None


def _workbook(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    import openpyxl  # A quarter of a second that other exports need not pay.
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell, WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for number, heading in enumerate(headings, 1):
        width = 26 if heading in ("start", "end", "tariff", "label") else 14
        sheet.column_dimensions[get_column_letter(number)].width = width

    def text_cell(text: str) -> Cell:
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", text))
        cell.data_type = "s"  # openpyxl takes text that begins with = for a formula.
        return cell

    sheet.append(headings)
    for row in rows:
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float | Decimal):
        return format(Decimal(str(value)), "f")
    text = " ".join(str(value).splitlines())
    # A spreadsheet would run these as formulas; the apostrophe makes it show them as text.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith("\t") else text
