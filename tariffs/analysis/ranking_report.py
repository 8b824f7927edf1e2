"""The result of comparing schedules, as JSON and for people."""

from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from textwrap import fill
from typing import Any, NamedTuple

from tariffs.model.formatting import WIDTH, bullets, money, row_json, table


class Option(NamedTuple):
    tariff: str
    riders: tuple[str, ...]
    name: str
    own: bool
    prices_from: str
    total: Decimal
    """Over the months compared, with the events that were given."""
    yearly_cost: Decimal | None
    """None where the usage holds no whole billing month."""
    difference: Decimal | None
    """From the account's own schedule, if that can be priced: by the year, or else over the months."""
    why: str
    unchecked: list[str]
    """The conditions that neither the settings nor the usage can show to be met."""
    event_hours: int = 0
    cost_range: tuple[Decimal, Decimal] | None = None
    """This runs from no events to `event_hours` of the dearest, and up to peaks `peak_percent` higher."""
    difference_range: tuple[Decimal, Decimal] | None = None
    """This is the range of `difference`, low end first, where this cost or the account's own has one."""
    peak_percent: int = 0
    """Where hourly readings hide the peaks, the high end of the range has them this much higher."""

    @property
    def cost(self) -> Decimal:
        return self.total if self.yearly_cost is None else self.yearly_cost

    @property
    def highest_cost(self) -> Decimal:
        return self.cost_range[1] if self.cost_range else self.cost

    def to_json(self) -> dict[str, Any]:
        return row_json(self)


class Unranked(NamedTuple):
    """The account could take this schedule, but the data cannot price it."""

    tariff: str
    riders: tuple[str, ...]
    name: str
    own: bool
    reasons: list[str]
    unchecked: list[str]
    cost_at_least: Decimal | None
    """This is known where the data only understates the peaks."""
    difference_at_least: Decimal | None


class Advice(NamedTuple):
    """A move to another schedule that the data fully supports."""

    tariff: str
    riders: tuple[str, ...]
    name: str
    prices_from: str
    yearly_saving: Decimal
    """This is the least: where costs have ranges, it sets the new one's top against the own one's bottom."""


@dataclass(frozen=True)
class Comparison:
    months: list[str]
    options: list[Option]
    """Cheapest first, each at its highest cost."""
    excluded: dict[str, list[str]]
    """These are all the schedules that are not ranked, those in `unranked` too."""
    warnings: list[str]
    unranked: list[Unranked] = field(default_factory=list)
    other_trades: int = 0
    """This many of the excluded are left out only for being a special trade's."""
    basis: list[str] = field(default_factory=list)
    """These warnings say what the figures rest on, and are shown above them."""
    advice: Advice | None = None

    def to_json(self) -> dict[str, Any]:
        return {
            "months": self.months,
            "schedules": [option.to_json() for option in self.options if not option.unchecked],
            "conditional": [option.to_json() for option in self.options if option.unchecked],
            "unranked": [row_json(each) for each in self.unranked],
            "excluded": [{"tariff": tariff, "reasons": reasons} for tariff, reasons in self.excluded.items()],
            "other_trades": self.other_trades,
            "warnings": self.warnings,
            "advice": row_json(self.advice) if self.advice else None,
        }

    def text(self, with_excluded: bool = False) -> str:
        paragraphs = [
            [fill(f"{note}.", WIDTH) for note in self.basis],
            [f"Billing months {self.months[0]} to {self.months[-1]}"],
            _table([option for option in self.options if not option.unchecked]),
        ]
        conditional = [option for option in self.options if option.unchecked]
        if conditional:
            paragraphs += [["With conditions that cannot be checked here:"], _table(conditional)]
            paragraphs.append(
                bullets(f"{_label(option)}: {'; '.join(option.unchecked)}" for option in conditional)
            )
        paragraphs.append(bullets(_range_note(option) for option in self.options if option.event_hours))
        if self.unranked:
            reasons = bullets(map(_unranked_note, self.unranked))
            paragraphs.append(["Not ranked, because this data cannot price them:", *reasons])
        paragraphs.append(self._left_out(with_excluded))
        paragraphs.append(bullets(warning for warning in self.warnings if warning not in self.basis))
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)

    def _left_out(self, with_reasons: bool) -> list[str]:
        listed = {each.tariff for each in self.unranked}
        left_out = {name: why for name, why in self.excluded.items() if name not in listed}
        if not left_out:
            return []
        if with_reasons:
            reasons = (f"{name.rpartition('/')[2]} {'; '.join(why)}" for name, why in left_out.items())
            lines = ["Left out:", *bullets(reasons)]
        else:
            lines = [f"{len(left_out)} schedules are left out: --excluded says why."]
        if self.other_trades:
            lines.append(f"Of those, --all-trades adds the {self.other_trades} for special trades and uses.")
        return lines


def _table(options: list[Option]) -> list[str]:
    if not options:
        return []
    cost = "Cost" if options[0].yearly_cost is None else "A year"
    rows = [("Schedule", "Prices", cost, "Difference", "Why")]
    rows += [
        (
            _label(option),
            option.prices_from,
            _figures(money, option.cost, option.cost_range),
            "" if option.own else _figures(signed, option.difference, option.difference_range),
            option.why,
        )
        for option in options
    ]
    return table(rows, (2, 3))


def _figures(
    form: Callable[[Decimal], str], figure: Decimal | None, ends: tuple[Decimal, Decimal] | None
) -> str:
    if ends:
        return " to ".join(map(form, ends))
    return "unknown" if figure is None else form(figure)


def _range_note(option: Option) -> str:
    note = (
        f"{_label(option)} depends on events that the utility calls. Its range runs from none to "
        f"{option.event_hours} hours of them, in the dearest hours allowed and with no change of use. "
        "It is ranked at the high end"
    )
    if option.cost_range and option.cost != option.cost_range[0]:
        note += f". With the events given, it comes to {money(option.cost)}"
    return note


def _unranked_note(each: Unranked) -> str:
    own = ", the account's own," if each.own else ""
    note = f"{_label(each)}{own} {'; '.join(each.reasons)}"
    if each.cost_at_least is not None:
        note += f". It costs at least {money(each.cost_at_least)}"
    if each.difference_at_least is not None and each.difference_at_least > 0:
        note += f", so at least {money(each.difference_at_least)} more than the account's own"
    if each.unchecked:
        note += f". Conditions: {'; '.join(each.unchecked)}"
    return note


def _label(row: Option | Unranked) -> str:
    return "+".join([row.tariff.rpartition("/")[2], *row.riders])


def signed(dollars: Decimal) -> str:
    return f"{'+' if dollars > 0 else ''}{money(dollars)}"
