"""Make and label the line that a charge puts on a bill."""

from decimal import Decimal

from tariffs.model.bill import Line
from tariffs.ratebook.rate_components import Charge


def priced_line(kind: str, label: str, quantity: Decimal, unit: str, rate: Decimal) -> Line:
    return Line(kind, label, quantity, unit, rate, quantity * rate)


def charge_label(charge: Charge, noun: str) -> str:
    """Return the charge's own label, or make one such as "Summer on-peak energy"."""
    if charge.label:
        return charge.label
    words = ("/".join(charge.season), "/".join(charge.period), noun)
    return " ".join(filter(None, words)).capitalize()
