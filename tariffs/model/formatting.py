"""Bills for people to read, and the layout that the other renderings share."""

from collections.abc import Container, Iterable, Sequence
from datetime import datetime, time, timedelta
from decimal import Decimal
from textwrap import fill
from typing import Any, NamedTuple

from tariffs.model.field_types import MONTHS, plain

WIDTH = 100


def table(rows: Sequence[Sequence[str]], right: Container[int] = (), indent: str = "") -> list[str]:
    """Rows in columns; those numbered in `right` are aligned on their right edge."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        indent
        + "  ".join(
            cell.rjust(width) if column in right else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def bullets(texts: Iterable[str], indent: str = "") -> list[str]:
    return [
        fill(text, WIDTH, initial_indent=f"{indent}- ", subsequent_indent=f"{indent}  ") for text in texts
    ]


def money(dollars: Decimal | float) -> str:
    return f"{'-' if dollars < 0 else ''}${abs(dollars):,.2f}"


def dollars_per_kwh(price: float | None) -> str:
    return "no price" if price is None else f"${price:.4f}/kWh"


def row_json(row: NamedTuple) -> dict[str, Any]:
    """A row's fields by name, with floats for its Decimals."""

    def as_float(value: object) -> object:
        if isinstance(value, tuple):
            return tuple(map(as_float, value))
        return float(value) if isinstance(value, Decimal) else value

    return {key: as_float(value) for key, value in row._asdict().items()}


def _number(value: float, places: int = 3) -> str:
    return plain(Decimal(str(value)), places)


def rate_text(line: dict[str, Any]) -> str:
    rate = line["rate"]
    unit = line["unit"]
    if rate is None:
        return ""
    if unit in ("kWh", "W", "$"):
        return _number(rate * 100, 4) + ("%" if unit == "$" else "¢")
    return money(rate) if round(rate, 2) == rate else f"{'-' if rate < 0 else ''}${_number(abs(rate), 5)}"


def quantity_text(line: dict[str, Any]) -> tuple[str, str]:
    return (money(line["quantity"]), "") if line["unit"] == "$" else (_number(line["quantity"]), line["unit"])


def _service_text(bill: dict[str, Any]) -> str:
    """A bill that adjoins one closed in another time zone does not run from midnight to midnight."""
    start, end = (datetime.fromisoformat(bill[key]) for key in ("start", "end"))
    days = round((end - start) / timedelta(1))
    if max(start.time(), end.time()) == time():
        return f"{start.date()} through {end.date() - timedelta(1)}, {days} days"
    return f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}, {days} days"


def bill_text(bill_json: dict[str, Any]) -> str:
    """An itemised bill, from what `Bill.to_json` gave."""
    bill = bill_json
    year, month = bill["billing_month"].split("-")
    marks = ["incomplete"] * (not bill["complete"]) + ["provisional"] * bool(bill.get("provisional"))
    heading = f"{MONTHS[int(month) - 1]} {year} bill, {bill['tariff']}" + (
        f" ({', '.join(marks)})" if marks else ""
    )
    estimated = f", of which {_number(bill['estimated_kwh'])} estimated" if bill["estimated_kwh"] else ""
    facts = [
        ("Service", _service_text(bill)),
        ("Prices from", bill["prices_from"]),
        ("Energy", f"{_number(bill['kwh'])} kWh{estimated}"),
    ]
    if bill.get("untimed_kwh"):
        facts.append(("Left out of demand", f"{_number(bill['untimed_kwh'])} kWh"))
    if bill.get("export_kwh"):
        facts.append(("Exported", f"{_number(bill['export_kwh'])} kWh"))
    if bill["max_kw"]:
        facts.append(("Highest demand", f"{_number(bill['max_kw'])} kW"))
    if bill["billing_demand"] is not None:
        demand = f"{_number(bill['billing_demand'])} {bill.get('demand_unit', 'kW')}"
        facts.append(("Billing demand", f"{demand} ({bill['billing_demand_reason']})"))

    rows = [
        (line["label"], *quantity_text(line), rate_text(line), money(line["amount"]))
        for line in bill["lines"]
    ]
    header, *items, total = table(
        [("Charge", "Quantity", "", "Rate", "Amount"), *rows, ("Total", "", "", "", money(bill["total"]))],
        (1, 3, 4),
    )
    rule = "-" * len(header)
    notes = ["", *bullets(bill["warnings"])] if bill["warnings"] else []
    return "\n".join([heading, *table(facts), "", header, rule, *items, rule, total, *notes])
