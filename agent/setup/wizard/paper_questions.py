"""Saying that our prices are old, and fitting them from the last paper bill."""

import time
from functools import partial
from typing import Any

from agent.config import Config
from agent.paper_figures import NEEDED_FIGURES, parse_day, parse_figure
from agent.setup.wizard.config_editor import checked_edit
from agent.setup.wizard.prompts import Questions, say
from tariffs.account.cycle_rates import CycleRates
from tariffs.analysis.paper_bill import PaperBill
from tariffs.analysis.reconcile import needs_intervals, reconcile
from tariffs.model.field_types import MONTHS_A_YEAR, month_index
from tariffs.model.market import Market

_QUESTIONS = {
    "start": "The date of the earlier meter reading",
    "end": "The date of the later meter reading",
    "kwh": "The kWh used",
    "demand": "The billing demand",
    "total": "The total of this month's charges, in dollars",
    "fuel": "Fuel in dollars, if it is shown apart",
    "fee": "The monthly fee or reserve in dollars, if it is shown apart",
    "tax": "Tax in dollars, if it is shown apart",
}
_LATER = "`meter-agent reconcile --write` fits the prices from a paper bill at any time"


def _is_flagged(flags: dict[str, Any]) -> bool:
    return any(flags.get(f"bill_{name}") is not None for name in _QUESTIONS)


def check_paper_flags(flags: dict[str, Any]) -> None:
    missing = [f"--bill-{name}" for name in NEEDED_FIGURES if flags.get(f"bill_{name}") is None]
    if missing and _is_flagged(flags):
        raise ValueError(f"a paper bill also needs {', '.join(missing)}")


def fit_prices(questions: Questions, config: Config) -> list[str]:
    """Return the changes made to the config. A bill that is skipped or cannot be fitted makes none."""
    rules = config.plan("main").rules_at(time.time())
    if _is_flagged(questions.flags):
        questions = Questions(questions.flags, interactive=False)
    elif not _offer(questions, rules):
        return []
    while True:
        try:
            paper = _paper(questions, rules)
            return _fit(config, paper) if paper else []
        except ValueError as error:
            say(f"warning: the prices were not fitted: {error}")
        if not questions.confirm("Try the bill's figures again", default=False):
            say(f"The other answers are kept. {_LATER}.")
            return []


def _offer(questions: Questions, rules: CycleRates) -> bool:
    part = rules.main
    version = part.versions[part.schedule.code]
    if part.hourly or part.shift is not None or rules.index - month_index(version) <= MONTHS_A_YEAR:
        return False
    say(f"Our prices for {part.schedule.code} date from {version}, so yours may well be higher.")
    if needs_intervals(rules, Market()):
        say(f"With a usage file or a month of readings, {_LATER}.")
        return False
    if questions.confirm("Fit them from your last paper bill now", default=False):
        say("Enter alone skips a figure; with no dates, kWh or total, nothing is fitted.")
        return True
    say(f"{_LATER}.")
    return False


def _paper(questions: Questions, rules: CycleRates) -> PaperBill | None:
    figures: dict[str, Any] = {}
    for name, question in _QUESTIONS.items():
        if name == "demand" and questions.interactive and not rules.main.rates.demand_rule:
            continue
        parse = partial(parse_day, zone=rules.zone) if name in ("start", "end") else parse_figure
        figures[name] = questions.ask_if_any(f"bill_{name}", question, parse)
        if figures[name] is None and name in NEEDED_FIGURES:
            say(f"Skipped. {_LATER}.")
            return None
    return PaperBill(**figures)


def _fit(config: Config, paper: PaperBill) -> list[str]:
    """`init` may be running as root, so it goes by the paper alone and leaves the ledger closed."""
    found = reconcile(config.accounts["main"], config.base_dir, paper, None, Market())
    say(f"\n{found.comparison()}")
    edit = checked_edit(config, "main", found, paper, None, Market())
    if edit.changes:
        edit.save()
    else:
        say("The bills agree.")
    return edit.changes
