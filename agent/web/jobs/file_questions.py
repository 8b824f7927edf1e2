"""The usage reader's flags as the fields of a form, and its messages without them."""

import ast
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple


class Question(NamedTuple):
    label: str
    choices: Mapping[str, str] = {}
    """Each value and its words. With none, the answer is typed."""
    several: bool = False


_US_ZONES = {"New_York": "Eastern", "Chicago": "Central", "Denver": "Mountain", "Los_Angeles": "Pacific"}
_ZONES = {f"America/{city}": f"{name} time" for city, name in _US_ZONES.items()}
_ZONES |= {
    f"UTC-{hours}": f"{name} standard time all year" for hours, name in enumerate(_US_ZONES.values(), 5)
}
_ENERGY_UNITS = {unit: unit for unit in ("kWh", "Wh", "MWh", "kW", "W", "MW")}
_PRICE_UNITS = {"cents/kWh": "Cents a kWh", "usd/kWh": "Dollars a kWh", "usd/MWh": "Dollars a MWh"}

QUESTIONS = {
    "date-order": Question(
        "How are its dates written?", {"mdy": "Month first", "dmy": "Day first", "ymd": "Year first"}
    ),
    "decimal-mark": Question("How does it write one and a half?", {"point": "1.5", "comma": "1,5"}),
    "file-unit": Question("What unit are its figures in?", _ENERGY_UNITS | _PRICE_UNITS),
    "file-timezone": Question("Which clock does it keep?", _ZONES | {"UTC": "UTC"}),
    "stamps": Question(
        "What does a reading's time mark?", {"start": "When the reading began", "end": "When it ended"}
    ),
    "step-minutes": Question("How many minutes does one reading cover?"),
    "usage-point": Question("Which of the file's meters is wanted?"),
    "column": Question("Which column is to be read?"),
    "multiplier": Question("What are the readings to be multiplied by?"),
    "sheet": Question("Which sheet, or which file of a zip, is wanted?"),
    "duplicates": Question(
        "Where two readings share a time, which counts?",
        {"first": "The first", "last": "The last", "sum": "Both, added up"},
    ),
}
"""By the name of the flag that each stands for."""

_FLAG = re.compile(rf"--({'|'.join(QUESTIONS)})\b")
# Messages quote the file's own words as Python does.
_QUOTED = re.compile(r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)""")
_ARGPARSE_FRAME = re.compile(r"^argument --[\w-]+: | \(see --help\)$")


def _own_words(message: str) -> str:
    """The message with the file's words blanked out, so that none of them is taken for a flag."""
    return _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), message)


def without_flags(message: str) -> str:
    """A message gives the cause and then the remedy, so the clause that names a flag and the rest can go."""
    message = _ARGPARSE_FRAME.sub("", message).replace("`", "")
    own = _own_words(message)
    if flag := _FLAG.search(own):
        message = message[: max(0, *(own.rfind(f"{mark} ", 0, flag.start()) for mark in ".;:"))]
    return f"{message.rstrip('.')}."


def questions_in(message: str) -> dict[str, Question]:
    """What would settle the message, with only the choices that it leaves open."""
    return {name: _narrowed(name, message) for name in _FLAG.findall(_own_words(message))}


def _narrowed(name: str, message: str) -> Question:
    question, own = QUESTIONS[name], _own_words(message)
    choices = dict(question.choices)
    if name == "column":
        choices = {heading: heading for heading, _ in _quoted(message)}
        choices |= {number: f"Column {number}" for number in re.findall(r"\bcolumn (\d+)", own)}
        if "for each one" in own:
            return Question("Which columns hold the usage? Several are added up.", choices, several=True)
    elif name == "usage-point":
        choices = {point: point + kwh for point, kwh in _quoted(message)}
        if "--usage-point all" in own:
            choices["all"] = "All of them, added up"
    elif name == "file-timezone":
        suggested = re.findall(r"--file-timezone (UTC[-+][\d:]+)", own)
        choices = dict.fromkeys(suggested, "Standard time all year") or choices
    elif name in ("date-order", "duplicates", "file-unit") and not message.startswith("argument"):
        named = re.findall(r"[\w/]+", own[own.index(f"--{name}") :])
        choices = {value: words for value, words in choices.items() if value in named} or choices
    return question._replace(choices=choices)


def _quoted(message: str) -> Iterator[tuple[str, str]]:
    """Each name that the message quotes, and the kWh that it gives after the name, if any."""
    for found in _QUOTED.finditer(message):
        kwh = re.match(r" \([-\d,.]+ kWh\)", message[found.end() :])
        with suppress(SyntaxError, ValueError):  # A long name is cut short.
            yield ast.literal_eval(found[0]), kwh[0] if kwh else ""
