"""Intervals and bills as CSV or JSON."""

import csv
import json
from collections.abc import Iterable, Mapping, Sequence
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


def write_intervals(out: TextIO, intervals: Iterable[Interval], zone: tzinfo, form: Form) -> None:
    """One row or object for each quarter hour, written as it comes."""
    rows = (
        (
            datetime.fromtimestamp(interval.start, zone).isoformat(),
            datetime.fromtimestamp(interval.end, zone).isoformat(),
            interval.wh / 1000,
            interval.export_wh / 1000,
            None if interval.varh is None else interval.varh / 1000,
            interval.untimed_wh / 1000,
            interval.quality.name.lower(),
        )
        for interval in intervals
    )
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
    """CSV has a row for each line of each bill.

    A bill's own figures stand on its first row only, so that the sum of any column is right.
    """
    if form == "json":
        json.dump(bills, out, indent=2, default=float)
        out.write("\n")
        return
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow((*BILL_FIELDS, "total", "warnings", *LINE_FIELDS))
    for bill in bills:
        head = [*map(bill.get, BILL_FIELDS), bill.get("total"), "; ".join(bill.get("warnings", ()))]
        for line in bill.get("lines") or [{}]:
            writer.writerow(map(_cell, (*head, *map(line.get, LINE_FIELDS))))
            head[1:] = [None] * (len(head) - 1)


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
