"""A paper bill's figures, and the report that sets ours beside them."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import tomlkit

from tariffs.model.bill import Bill
from tariffs.model.errors import TariffError
from tariffs.model.field_types import plain
from tariffs.model.formatting import bullets, money, row_json, table
from tariffs.model.toml_text import add_at, comment_item, key_item, table_of, toml_item

LONGEST_DAYS = 45
ADDED = {"fuel": "Fuel", "fee": "Monthly fee", "tax": "Tax"}


@dataclass(frozen=True)
class PaperBill:
    start: date
    end: date
    """`start` and `end` are the dates of the two meter readings."""
    kwh: Decimal
    total: Decimal
    demand: Decimal | None = None
    """The billing demand, in the schedule's unit."""
    fuel: Decimal | None = None
    fee: Decimal | None = None
    tax: Decimal | None = None

    def __post_init__(self) -> None:
        for name in ("kwh", "total", "demand", *ADDED):
            if (value := getattr(self, name)) is not None:
                number = Decimal(str(value))
                is_possible = number.is_finite() and abs(number) <= 10**12
                if not is_possible or (number < 0 and name in ("kwh", "demand", "tax")):
                    raise TariffError(f"{value} is not a possible {name} on a bill")
                object.__setattr__(self, name, number)
        if not 0 < (self.end - self.start).days <= LONGEST_DAYS:
            raise TariffError(f"the second reading must be 1 to {LONGEST_DAYS} days after the first")


class Difference(NamedTuple):
    item: str
    unit: str
    paper: Decimal | None
    ours: Decimal | None
    proposed: Decimal | None
    """Ours, with the proposed settings."""


@dataclass(frozen=True)
class Reconciliation:
    before: Bill
    after: Bill
    differences: list[Difference]
    settings: dict[str, Any]
    """Account keys; each replaces the key of its name, except `adjustments`, which holds entries to add."""
    closed: bool
    """Whether kWh and demand agree, and the settings bring the total within a cent of the paper's."""
    notes: list[str]
    doubts: tuple[str, ...] = ()
    """These notes are reasons for a person to look again before the settings are used."""

    def toml(self, account: str = "main") -> str:
        document = tomlkit.document()
        keys = {key: value for key, value in self.settings.items() if key != "adjustments"}
        if keys:
            # The config has that heading already, and TOML allows it only once.
            document.add(comment_item(f"In [accounts.{key_item(account).as_string()}]:"))
        for key, value in keys.items():
            document.add(key_item(key), toml_item(value))
        adjustments = tomlkit.aot()
        for entry in self.settings.get("adjustments", []):
            adjustments.append(table_of({key: toml_item(value) for key, value in entry.items()}))
        if adjustments:
            add_at(document, ("accounts", account, "adjustments"), adjustments)
        return document.as_string().rstrip("\n")

    def to_json(self, account: str = "main") -> dict[str, Any]:
        return {
            "billing_month": self.before.billing_month,
            "tariff": self.before.tariff,
            "differences": [row_json(row) for row in self.differences],
            "settings": self.toml(account),
            "closed": self.closed,
            "notes": self.notes,
            "bill": self.after.to_json(),
        }

    def comparison(self) -> str:
        """The two bills side by side, and the notes."""

        def show(value: Decimal | None, unit: str) -> str:
            return "" if value is None else money(value) if unit == "$" else f"{plain(value)} {unit}"

        rows: list[tuple[str, ...]] = [("", "Paper", "Ours", "Difference", "With the settings")]
        for item, unit, paper, ours, proposed in self.differences:
            gap = None if paper is None or ours is None else paper - ours
            rows.append((item, *(show(value, unit) for value in (paper, ours, gap, proposed))))
        heading = f"Billing month {self.before.billing_month}, {self.before.tariff}"
        lines = [heading, "", *table(rows, range(1, 5)), ""]
        lines += [*bullets(self.notes), ""] if self.notes else []
        return "\n".join(lines)

    def text(self, account: str = "main") -> str:
        if not self.settings:
            verdict = "The bills agree." if self.closed else "No setting closes the gap."
        else:
            effect = "close" if self.closed else "narrow"
            verdict = f"These settings {effect} the gap:\n\n{self.toml(account)}"
        return f"{self.comparison()}\n{verdict}"
