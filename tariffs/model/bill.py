"""An itemised bill."""

from dataclasses import dataclass
from datetime import datetime
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any, NamedTuple

_CENT = Decimal("0.01")
_WIDE = Context(prec=60)


def to_cents(dollars: Decimal) -> Decimal:
    """Round to the cent, with halves going away from zero."""
    return dollars.quantize(_CENT, ROUND_HALF_UP, _WIDE) + 0  # Adding zero turns -0.00 into 0.00.


def _number(value: Decimal | None, places: int) -> float | None:
    return None if value is None else round(float(value), places)


class Line(NamedTuple):
    """A line of a bill charges for a quantity at a rate."""

    kind: str
    """base, capacity, demand, energy, export, transformation, power-factor, motors, equipment,
    facilities, minimum, adder, fuel, fee or tax."""
    label: str
    quantity: Decimal
    unit: str
    rate: Decimal | None
    """Dollars per unit; None for energy that has no price yet."""
    amount: Decimal

    def to_json(self) -> dict[str, Any]:
        return {
            "label": self.label,
            "quantity": _number(self.quantity, 4),
            "unit": self.unit,
            "rate": _number(self.rate, 8),
            "amount": float(self.amount),
        }


@dataclass(frozen=True)
class Bill:
    """This is the bill of one cycle, or of as much of it as there is usage for. Money is in dollars."""

    billing_month: str
    start: datetime
    end: datetime
    complete: bool
    """Whether every quarter hour of the cycle has data."""
    provisional: bool
    """Whether energy was used in an hour that has no price."""
    tariff: str
    prices_from: str
    kwh: Decimal
    estimated_kwh: Decimal
    export_kwh: Decimal
    max_kw: Decimal
    billing_demand: Decimal | None
    billing_demand_reason: str | None
    demand_unit: str
    lines: list[Line]
    total: Decimal
    warnings: list[str]
    untimed_kwh: Decimal = Decimal(0)
    """The part of `kwh` that is left out of demand. The JSON has it only if there is any."""

    def to_json(self) -> dict[str, Any]:
        return {
            "billing_month": self.billing_month,
            "start": self.start.isoformat(),
            "end": self.end.isoformat(),
            "complete": self.complete,
            "provisional": self.provisional,
            "tariff": self.tariff,
            "prices_from": self.prices_from,
            "kwh": float(self.kwh),
            "estimated_kwh": float(self.estimated_kwh),
            **({"untimed_kwh": float(self.untimed_kwh)} if self.untimed_kwh else {}),
            "export_kwh": float(self.export_kwh),
            "max_kw": float(self.max_kw),
            "billing_demand": _number(self.billing_demand, 4),
            "billing_demand_reason": self.billing_demand_reason,
            "demand_unit": self.demand_unit,
            "lines": [line.to_json() for line in self.lines],
            "total": float(self.total),
            "warnings": list(self.warnings),
        }
