"""The daemon's sentences in a customer's words. `/setup` shows them as they are."""

import re
from collections.abc import Iterator
from functools import cache
from typing import get_args

from pydantic import BaseModel

from agent.config import Config

_SEE_SETUP = "see Setup"
# Each is a pattern and what takes its place. They apply in this order.
_REWORDINGS = (
    (r"`reconcile` finds the price_shift that updates them", "a recent paper bill can bring them up to date"),
    (
        r"A price_shift with no prices_of keeps out (.*?)\. To take them.*",
        rf"An earlier fit to a paper bill keeps out \1; {_SEE_SETUP}",
    ),
    (r"import that usage or set \w+", "the utility's download of those months would mend that"),
    (r": see `rebill`", ", but a closed bill stays as it is"),
    (r"\(past_peaks\)", "(from an earlier bill)"),
    (r" \(set [^()]*\)", f" ({_SEE_SETUP})"),
    (r"its state_topic \S*[^\s,]", "its status report"),
    (r"nothing has come on its status report", "it has not reported whether it is on"),
    (r"has the state_key \S*[^\s,]", "says whether it is on"),
    (r"has JSON, and no state_key picks the state", "is not understood"),
    (r"waiting for min_shed_minutes", "waiting out its shortest time off"),
    (r"max_shed_minutes", "its longest time off"),
    (r"min_run_minutes", "its shortest time on"),
    (r"max_shed_hours_per_day", "its daily limit of hours off"),
    (r"max_sheds_per_day", "its daily limit of sheds"),
    (r"max_price", "price limit"),
    (r"generator_kw", "the generator's size"),
    (r"transformer_kva", "the transformer's size"),
    (r"price_shift", "price adjustment"),
    (r"fuel_per_kwh", "the fuel charge"),
    (r"export_per_kwh", "the export price"),
    (r"monthly_fee", "the monthly fee"),
    (r"tax_percent", "the tax rate"),
)
_BETWEEN_CLAUSES = r"(?=[;:.] )"


def plain(text: str) -> str:
    """What the table does not reword is cut off at the first clause that names a key or command."""
    for pattern, words in _REWORDINGS:
        text = re.sub(pattern, words, text)
    if not technical_names().search(text):
        return text
    first, *others = re.split(_BETWEEN_CLAUSES, text)
    kept = [technical_names().sub(_without_name, first)]
    for clause in others:
        if technical_names().search(clause):
            break
        kept.append(clause)
    return f"{''.join(kept).rstrip('.')}; {_SEE_SETUP}"


def _without_name(found: re.Match[str]) -> str:
    return "a command" if found[0].startswith("`") else "a setting"


@cache
def technical_names() -> re.Pattern[str]:
    """Finds a command, a flag, a table or a key. A key of one word, such as `tariff`, is plain English."""
    keys = {key for key in _keys_of(Config) if "_" in key} | {"net_wh"}
    tables = "|".join(Config.model_fields)
    return re.compile(
        rf"`[^`]*`|(?<!\S)--[a-z-]+|\[(?:{tables})[\w.-]*\]|(?<![\w/])(?:{'|'.join(keys)})(?![\w/])"
    )


def _keys_of(kind: object) -> Iterator[str]:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield name
            yield from _keys_of(field.annotation)
    for part in get_args(kind):
        yield from _keys_of(part)
