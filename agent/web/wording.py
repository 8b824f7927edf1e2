"""The daemon's sentences in a customer's words. `/setup` shows them as they are.

This knows no sentence, only the config's keys and the commands. So a sentence says what is wrong first, and
puts advice that names a key or a command in a clause of its own, or in brackets as "(set KEY)".
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import get_args

from pydantic import BaseModel

from agent.config import Config

_SEE_SETUP = "see Setup"
_KEYS_IN_WORDS = {
    "min_shed_minutes": "its shortest time off",
    "max_shed_minutes": "its longest time off",
    "min_run_minutes": "its shortest time on",
    "max_shed_hours_per_day": "its daily limit of hours off",
    "max_sheds_per_day": "its daily limit of sheds",
    "max_price": "price limit",
    "generator_kw": "the generator's size",
    "transformer_kva": "the transformer's size",
    "price_shift": "price adjustment",
    "prices_of": "base month",
    "fuel_per_kwh": "the fuel charge",
    "export_per_kwh": "the export price",
    "monthly_fee": "the monthly fee",
    "tax_percent": "the tax rate",
    "(past_peaks)": "(from an earlier bill)",
}
_BETWEEN_CLAUSES = r"(?=[;:.] )"


def plain(text: str) -> str:
    """The text is cut off at the first clause that names a command, or a key that the table lacks."""
    text = re.sub(r" \(set [^()]*\)", f" ({_SEE_SETUP})", text)
    text = re.sub(r": see `[^`]*`", "", text)
    for key, words in _KEYS_IN_WORDS.items():
        text = text.replace(key, words)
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
