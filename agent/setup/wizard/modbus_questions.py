"""From flags and answers to the table of a Modbus meter."""

import contextlib
import textwrap
from functools import partial
from pathlib import Path
from typing import Any

from agent.config.reader import anchored
from agent.setup.wizard.config_writer import Table
from agent.setup.wizard.prompts import Questions, checked, say
from agent.setup.wizard.source_questions import show_reading
from drivers.meter import Meter
from drivers.modbus.client import ModbusClient
from drivers.model.errors import MeterError
from drivers.probe import ProbeResult, find_meter, probe
from drivers.registers.profile_loader import builtin_ids as profile_ids
from drivers.registers.profile_loader import load_profile
from drivers.registers.sunspec import choose, grid_meter, listed
from drivers.settings import MeterSettings

_SILENT_LINE = (
    "No meter answers at the usual speed: check its power, and that wires A and B are not swapped.\n"
    "Other speeds and parities are tried for up to two minutes. Ctrl-C stops, and --profile skips the search"
)


def ask_unit(questions: Questions, url: str) -> int:
    return int(_meter_key(questions, url, "unit", "Its Modbus unit id", "1"))


def unprobed_modbus(questions: Questions, url: str, unit: int) -> Table:
    return {"profile": _profile(questions), "url": url, "unit": unit}


def finish_modbus(questions: Questions, table: Table) -> Table:
    """Add what a probe cannot find out, and show a reading."""
    url = table["url"]
    if load_profile(table["profile"]).pulses or questions.flags.get("kwh_per_pulse"):
        table["kwh_per_pulse"] = _meter_key(questions, url, "kwh_per_pulse", "kWh in one pulse")
    table |= _sunspec_choice(questions, table)
    ratio = "CT ratio x PT ratio, unless the meter applies them itself"
    table["multiplier"] = _meter_key(questions, url, "multiplier", ratio, "1")
    try:
        with Meter(MeterSettings(**table), Path()).connected() as poll:
            show_reading(poll())
    except MeterError as error:
        say(f"warning: the meter cannot be read yet: {error}")
    return table


def _meter_key(questions: Questions, url: str, key: str, question: str, default: str | None = None) -> Any:
    return questions.ask(key, question, partial(checked, MeterSettings, key, profile="any", url=url), default)


def find_modbus(questions: Questions, url: str, unit: int) -> Table:
    if questions.flags.get("profile"):
        return unprobed_modbus(questions, url, unit)
    say(f"Asking unit {unit} at {url} what it is")
    may_scan = url.startswith("rtu:") and "?" not in url
    is_stated = unit != 1 or questions.flags.get("unit") is not None
    found = _find_stated(url, unit, may_scan) if is_stated else _find_any(url, may_scan)
    # Which of several SunSpec meters to take is a later question.
    table = found._replace(sunspec_meter=None).table
    return table | {"profile": _profile_of_found(questions, found)}


def _find_any(url: str, may_scan: bool) -> ProbeResult:
    say("If no meter answers there, the other usual ids are tried")
    bad_replies: list[str] = []
    findings = find_meter(url, may_scan, bad_replies=bad_replies, on_silence=partial(say, _SILENT_LINE))
    if not findings:
        for reply in bad_replies[:1]:
            say(f"Something is there: {reply}")
        raise MeterError(
            f"unit 1 does not answer at {url}, nor do the other usual ones; "
            "`probe --unit all` searches further"
        )
    if findings[0].unit != 1:
        say(f"No meter answers as unit 1, but unit {findings[0].unit} answers")
    return findings[0]


def _find_stated(url: str, unit: int, may_scan: bool) -> ProbeResult:
    """Another unit is never taken in its place, as that may be the meter of something else."""
    if findings := probe(url, [unit]):
        return findings[0]
    if others := find_meter(url):
        raise MeterError(f"unit {unit} does not answer at {url}, but unit {others[0].unit} does")
    if may_scan:
        say(_SILENT_LINE)
        if findings := probe(url, [unit], try_serial_settings=True):
            return findings[0]
    raise MeterError(f"unit {unit} does not answer at {url}; `probe --unit all` searches further")


def _sunspec_choice(questions: Questions, table: Table) -> Table:
    """The key `sunspec_meter`, where the unit has several meters or the flag gives one."""
    meter = Meter(MeterSettings(**table), Path())
    if meter.profile.sunspec:
        # A meter that cannot be read is reported later, with the reading.
        with contextlib.suppress(MeterError), ModbusClient(meter.url) as client:
            meter.read_any(client)
    meters = meter.sunspec_meters or []
    is_flagged = questions.flags.get("sunspec_meter") is not None
    if len(meters) < 2 and not is_flagged:
        return {}

    def take(text: str) -> Any:
        choice = checked(MeterSettings, "sunspec_meter", text, **table)
        if len(meters) < 2:
            return choice
        chosen = choose(meters, choice)
        say(f"Taking meter {chosen}")
        return choice if is_flagged else chosen.choice_among(meters)

    if len(meters) > 1:
        say(f"Unit {table['unit']} has {len(meters)} meters: {listed(meters)}")
    grid = grid_meter(meters)
    proposal = str(grid.position) if grid else None
    question = "Which of them measures what the utility bills"
    return {"sunspec_meter": questions.ask("sunspec_meter", question, take, proposal)}


def _profile_of_found(questions: Questions, found: ProbeResult) -> str:
    if found.profile and found.certainty != "guess":
        reason = "" if found.sunspec_meter else f": {found.reason}"
        say(f"Found {load_profile(found.profile).name}{reason}")
        return found.profile
    # The wrong profile can give readings that look right, and a bill that is not.
    candidates = ", ".join(filter(None, [found.profile, *found.alternatives]))
    doubt = f"cannot tell which meter this is: {found.reason}" + (candidates and f" (it may be {candidates})")
    if not questions.interactive:
        raise MeterError(doubt)
    say(f"  {doubt}")
    return _profile(questions, found.profile)


def _profile(questions: Questions, default: str | None = None) -> str:
    def take(name: str) -> str:
        if name == "?":
            raise ValueError(textwrap.fill(", ".join(profile_ids()), 76, subsequent_indent="  "))
        load_profile(name)
        return anchored(name)

    return questions.ask("profile", "Its profile (? lists them)", take, default)
