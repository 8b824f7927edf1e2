"""The result of comparing schedules, as JSON and for people."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from tariffs.model.formatting import bullets, money, table


class Option(NamedTuple):
    tariff: str
    riders: tuple[str, ...]
    name: str
    own: bool
    prices_from: str
    total: Decimal
    """Over the months compared."""
    yearly_cost: Decimal | None
    """None where the usage holds no whole billing month."""
    difference: Decimal
    """From the account's own schedule: by the year, or else over the months compared."""
    why: str
    unchecked: list[str]
    """The conditions that neither the settings nor the usage can show to be met."""

    def to_json(self) -> dict[str, Any]:
        fields = self._asdict().items()
        return {key: float(value) if isinstance(value, Decimal) else value for key, value in fields}


@dataclass(frozen=True)
class Comparison:
    months: list[str]
    options: list[Option]
    """Cheapest first."""
    excluded: dict[str, list[str]]
    warnings: list[str]

    def to_json(self) -> dict[str, Any]:
        return {
            "months": self.months,
            "schedules": [option.to_json() for option in self.options if not option.unchecked],
            "conditional": [option.to_json() for option in self.options if option.unchecked],
            "excluded": [{"tariff": tariff, "reasons": reasons} for tariff, reasons in self.excluded.items()],
            "warnings": self.warnings,
        }

    def text(self, with_excluded: bool = False) -> str:
        lines = [f"Billing months {self.months[0]} to {self.months[-1]}", ""]
        lines += self._table([option for option in self.options if not option.unchecked])
        conditional = [option for option in self.options if option.unchecked]
        if conditional:
            lines += ["", "With conditions that cannot be checked here:", "", *self._table(conditional), ""]
            lines += bullets(f"{_label(option)}: {'; '.join(option.unchecked)}" for option in conditional)
        if with_excluded:
            lines += ["", "Left out:"]
            lines += bullets(
                f"{name.rpartition('/')[2]} {'; '.join(why)}" for name, why in self.excluded.items()
            )
        elif self.excluded:
            lines += ["", f"{len(self.excluded)} schedules are left out: --excluded says why."]
        return "\n".join([*lines, "", *bullets(self.warnings)]).rstrip()

    def _table(self, options: list[Option]) -> list[str]:
        cost = "Cost" if options[0].yearly_cost is None else "A year"
        rows = [("Schedule", "Prices", cost, "Difference", "Why")]
        rows += [
            (
                _label(option),
                option.prices_from,
                money(option.total if option.yearly_cost is None else option.yearly_cost),
                "" if option.own else signed(option.difference),
                option.why,
            )
            for option in options
        ]
        return table(rows, (2, 3))


def _label(option: Option) -> str:
    return "+".join([option.tariff.rpartition("/")[2], *option.riders])


def signed(dollars: Decimal) -> str:
    return f"{'+' if dollars > 0 else ''}{money(dollars)}"
