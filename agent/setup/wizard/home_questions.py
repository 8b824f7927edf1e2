"""A plug-in car and solar panels, and the riders and settings that they bring."""

import time
from decimal import Decimal
from typing import Any

from agent.paper_figures import parse_figure
from agent.setup.wizard.config_writer import Table
from agent.setup.wizard.prompts import Questions
from tariffs.ratebook import catalog
from tariffs.ratebook.schedule import Schedule

_CAR_RIDER = "PEV"
_SOLAR_RIDER = "RGB"
_SURELY_CENTS = Decimal("0.5")


def goes_with(rider: Schedule, schedule: Schedule) -> bool:
    return bool(set(rider.rider_for) & set(schedule.lineage))


def ask_about_car_and_solar(questions: Questions, schedule: Schedule, account: Table) -> None:
    """Add the answers to the table `account`."""
    flags = questions.flags
    riders = [str(name).upper() for name in _listed(account.get("riders", []))]

    def wants(code: str, question: str) -> bool:
        is_offered = code not in riders and goes_with(catalog.load(code), schedule)
        return is_offered and questions.confirm(question, default=False)

    added = []
    if wants(_CAR_RIDER, f"Do you get the night discount for a plug-in car ({_CAR_RIDER})"):
        added.append(_CAR_RIDER)
    has_solar = _SOLAR_RIDER in riders
    if not has_solar and (flags.get("generator_kw") or wants(_SOLAR_RIDER, "Do you have solar panels")):
        has_solar = True
        added.append(_SOLAR_RIDER)
    if has_solar and "generator_kw" not in account:
        question = "Their size in kW, for which the utility charges each month (Enter if unknown)"
        if size := questions.ask_if_any("generator_kw", question, _size):
            account["generator_kw"] = size
    if has_solar or flags.get("export_per_kwh"):
        question = "The dollars that you earn for a kWh sent to the grid, such as 0.03 (Enter if unknown)"
        if price := questions.ask_if_any("export_per_kwh", question, _export_price):
            # From January, so that the year's usage is priced alike if it is imported.
            entry = {"from": time.strftime("%Y-01"), "export_per_kwh": price}
            account["adjustments"] = [entry, *_listed(account.get("adjustments", []))]
    if added:
        account["riders"] = [*_listed(account.get("riders", [])), *added]


def _listed(value: object) -> list[Any]:
    """`--set` may have given one value in place of a list."""
    return value if isinstance(value, list) else [value]


def _size(text: str) -> Decimal:
    size = parse_figure(text)
    if not 0 < size < 1000:
        raise ValueError("give the size in kW, such as 6.5")
    return size


def _export_price(text: str) -> Decimal:
    price = parse_figure(text)
    if not 0 <= price < _SURELY_CENTS:
        raise ValueError("give it in dollars: 3 cents is 0.03")
    return price
