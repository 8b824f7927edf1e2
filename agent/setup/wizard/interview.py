"""From flags and answers to the tables of a first config."""

import re
import sys
import textwrap
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from agent.config import Config
from agent.config.reader import anchored
from agent.mqtt.settings import MqttSettings
from agent.setup.wizard.config_writer import ConfigDraft, Table
from agent.setup.wizard.prompts import Questions, checked, say
from agent.text import read_text
from agent.web.settings import WebSettings
from drivers.meter import Meter
from drivers.modbus.client import ModbusClient
from drivers.model.errors import MeterError
from drivers.probe import ProbeResult, probe
from drivers.registers.profile_loader import builtin_ids as profile_ids
from drivers.registers.profile_loader import load_profile
from drivers.settings import MeterSettings
from tariffs.model.account_settings import AccountSettings
from tariffs.ratebook import catalog
from tariffs.ratebook.schedule import Schedule

NONE = "none"
_SERIAL_PORTS = Path("/dev/serial/by-id")
_PASSWORD_BYTES = 1024
_DEPENDENT_FLAGS = {
    "url": ("unit", "profile", "multiplier", "kwh_per_pulse"),
    "mqtt": ("mqtt_username", "mqtt_password_file", "mqtt_ca_file"),
    "web": ("web_password_file",),
}


def interview(questions: Questions, database: Path) -> ConfigDraft:
    _refuse_idle_flags(questions.flags)
    site = questions.ask("site", "A name for this site", partial(checked, Config, "site"), "home")
    draft = ConfigDraft({"": {"site": site, "database": database}})
    if meter := _meter(questions):
        draft.tables["meters.main"] = meter | {"account": "main"}
    account = _account(questions)
    _broker(questions, draft)
    _page(questions, draft)
    draft.tables["accounts.main"] = account
    return draft


def _refuse_idle_flags(flags: dict[str, Any]) -> None:
    for main, others in _DEPENDENT_FLAGS.items():
        for flag in others:
            if flags[flag] and (flags[main] or "").lower() == NONE:
                raise ValueError(f"--{flag.replace('_', '-')} has no use with --{main} {NONE}")


def _meter(questions: Questions) -> Table | None:
    ports = sorted(map(str, _SERIAL_PORTS.glob("*"))) if questions.interactive else []
    question = "The meter's address or serial port (such as 192.168.1.20 or /dev/ttyUSB0)"
    while url := questions.ask("url", question, _meter_url, next(iter(ports), None)):
        unit = _meter_key(questions, url, "unit", "Its Modbus unit id", "1")
        try:
            table = _identify(questions, url, unit)
        except MeterError as error:
            if not questions.interactive or questions.flags["url"]:
                raise MeterError(f"{error}. With --profile, the config is written all the same") from None
            say(f"  {error}")
            if questions.confirm("Try another address or unit id", default=True):
                continue
            table = {"profile": _profile(questions), "url": url, "unit": unit}
        if load_profile(table["profile"]).pulses or questions.flags["kwh_per_pulse"]:
            table["kwh_per_pulse"] = _meter_key(questions, url, "kwh_per_pulse", "kWh in one pulse")
        ratio = "CT ratio x PT ratio, unless the meter applies them itself"
        table["multiplier"] = _meter_key(questions, url, "multiplier", ratio, "1")
        _show_reading(Meter(MeterSettings(**table), Path()))
        return table
    return None


def _meter_key(questions: Questions, url: str, key: str, question: str, default: str | None = None) -> Any:
    return questions.ask(key, question, partial(checked, MeterSettings, key, profile="any", url=url), default)


def _meter_url(text: str) -> str | None:
    if text.lower() == NONE:
        return None
    url = text if "://" in text else f"rtu://{text}" if text.startswith("/") else f"tcp://{text}"
    return str(checked(MeterSettings, "url", url, profile="any"))


def _identify(questions: Questions, url: str, unit: int) -> Table:
    if questions.flags["profile"]:
        return {"profile": _profile(questions), "url": url, "unit": unit}
    say(f"Asking unit {unit} at {url} what it is")
    findings = probe(url, [unit])
    if not findings and url.startswith("rtu:") and "?" not in url:
        say("No answer; trying the other usual speeds and parities, which takes about a minute")
        findings = probe(url, [unit], try_serial_settings=True)
    if not findings:
        raise MeterError(f"unit {unit} does not answer at {url}; `probe --unit all` searches further")
    found = findings[0]
    return {"profile": _settle(questions, found), "url": found.url, "unit": unit}


def _settle(questions: Questions, found: ProbeResult) -> str:
    if found.profile and found.certainty != "guess":
        say(f"Found {load_profile(found.profile).name}: {found.reason}")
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


def _show_reading(meter: Meter) -> None:
    try:
        with ModbusClient(meter.url) as client:
            values, counters = meter.read(client)
    except MeterError as error:
        print(f"warning: the meter cannot be read yet: {error}", file=sys.stderr)
        return
    shown = [f"{values['kw']:,.2f} kW"] if "kw" in values else []
    shown += [f"{counters['import_wh'].value / 1000:,.1f} kWh"] if "import_wh" in counters else []
    say(f"It reads {' and '.join(shown)}: hold that against its display")


def _account(questions: Questions) -> Table:
    schedule, name = questions.ask(
        "tariff", "The rate on the bill, such as FD or LPM (? lists them)", _tariff
    )
    say(f"{schedule.code}: {schedule.name}")
    table: Table = {"tariff": name}
    riders = questions.flags["rider"]
    if questions.interactive and not riders:
        offered = (rider for rider in _schedules() if set(rider.rider_for) & set(schedule.lineage))
        riders = [r.code for r in offered if questions.confirm(f"With {r.code}, {r.name}", default=False)]
    if riders:
        table["riders"] = list(map(anchored, riders))
    day = partial(checked, AccountSettings, "cycle_day", tariff=name)
    table["cycle_day"] = questions.ask("cycle_day", "The day of the month that the meter is read", day, "1")
    for setting in questions.flags["set"] or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise ValueError("--set takes KEY=VALUE, such as contract_capacity=300")
        table[key.strip()] = _value(value.strip())
    for key, question in _further_questions(schedule).items():
        if questions.interactive and key not in table:
            table[key] = questions.ask(key, question, partial(_term, key))
    return table


def _schedules() -> list[Schedule]:
    return [catalog.load(name) for name in catalog.builtin_ids()]


def _tariff(name: str) -> tuple[Schedule, str]:
    if name == "?":
        raise ValueError("\n  ".join(f"{s.code:<10}{s.name}" for s in _schedules() if not s.rider_for))
    schedule = catalog.load(name)
    if schedule.rider_for:
        raise ValueError(
            f"{schedule.code} is a rider: name the rate that it goes with, {schedule.rider_for[0]}"
        )
    return schedule, anchored(name) if Path(name).is_file() else schedule.id


def _further_questions(schedule: Schedule) -> dict[str, str]:
    """The settings without which the schedule cannot be billed."""
    found = {} if schedule.timezone else {"timezone": "Its time zone, such as America/Chicago"}
    if rule := schedule.incremental:
        found["standard_tariff"] = "The standard rate that bills the load below the threshold"
        for period in ("",) if rule.thresholds == "one" else ("on-peak ", "off-peak "):
            key = re.sub("[ -]", "_", f"threshold {period}kw")
            found[key] = f"The {period}threshold in kW: one figure, or [12 of them] from January"
    if not schedule.metered:
        found["inventory"] = 'The inventory, as [{ item = "NAME", count = 1 }]'
    return found


def _term(key: str, text: str) -> Any:
    value = _value(text)
    checked(AccountSettings, key, value, tariff="any")
    return _tariff(text)[1] if key == "standard_tariff" else value


def _value(text: str) -> Any:
    """A number, date, list or table where it reads as just one; otherwise the text itself."""
    try:
        tables = tomllib.loads(f"value = {text}")
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
    return tables["value"] if len(tables) == 1 else text


def _broker(questions: Questions, draft: ConfigDraft) -> None:
    def take(text: str) -> str | None:
        url = text if "://" in text else f"mqtt://{text}"
        return None if text.lower() == NONE else checked(MqttSettings, "url", url)

    if url := questions.ask("mqtt", f"The MQTT broker, or {NONE}", take, "mqtt://127.0.0.1:1883"):
        table = draft.tables["mqtt"] = {"url": url}
        if username := questions.ask("mqtt_username", "Its user name, if it needs one", str, ""):
            table["username"] = username
        if username or questions.flags["mqtt_password_file"]:
            _password(questions, draft, "mqtt", f"The password of {username}")
        if MqttSettings(url=url).tls or questions.flags["mqtt_ca_file"]:
            question = "The file of its CA's certificate, unless that is a public one"
            if path := questions.ask("mqtt_ca_file", question, _existing, ""):
                table["ca_file"] = path


def _existing(path: str) -> str:
    if path and not Path(path).is_file():
        raise ValueError(f"there is no file {path}")
    return anchored(path)


def _page(questions: Questions, draft: ConfigDraft) -> None:
    def take(text: str) -> str | None:
        return None if text.lower() == NONE else checked(WebSettings, "listen", text)

    listen = "127.0.0.1:8080"
    if questions.interactive and not questions.flags["web"]:
        if questions.confirm("Open the page to other devices on this network", default=False):
            listen = "0.0.0.0:8080"
    elif not (listen := questions.ask("web", "", take, listen) or ""):
        return
    draft.tables["web"] = {"listen": listen}
    if not listen.startswith("127.") or questions.flags["web_password_file"]:
        _password(questions, draft, "web", "A password for the page (Enter for none)")


def _password(questions: Questions, draft: ConfigDraft, heading: str, question: str) -> None:
    source: str | None = questions.flags[f"{heading}_password_file"]
    if source is None:
        password = questions.password(question)
    elif source == "-" and sys.stdin and not sys.stdin.isatty():
        password = sys.stdin.readline(_PASSWORD_BYTES).strip("\r\n")
    else:
        password = "\n".join(filter(str.strip, read_text(Path(source), _PASSWORD_BYTES).split("\n")))
    if source and (not password or "\n" in password):
        raise ValueError(f"--{heading}-password-file: {source} must hold the password, on one line")
    if password:
        draft.keep_secret(heading, password)
