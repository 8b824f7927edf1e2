"""From flags and answers to the tables of a first config."""

import re
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from agent.config import Config
from agent.config.reader import anchored
from agent.mqtt.settings import MqttSettings
from agent.setup.wizard.circuit_questions import add_loads, add_sub_meters
from agent.setup.wizard.config_writer import ConfigDraft, Table
from agent.setup.wizard.home_questions import ask_about_car_and_solar, goes_with
from agent.setup.wizard.meter_questions import add_meter
from agent.setup.wizard.prompts import NONE, Questions, checked, existing_file, say
from agent.setup.wizard.source_questions import MAIN, show_source_reading
from agent.web.settings import WebSettings
from drivers.settings import MeterSettings
from tariffs.model.account_settings import AccountSettings
from tariffs.ratebook import catalog
from tariffs.ratebook.schedule import Schedule

_DEPENDENT_FLAGS = {
    "url": tuple(key for key in MeterSettings.model_fields if key != "url"),
    "mqtt": ("mqtt_username", "mqtt_password_file", "mqtt_ca_file", "topic"),
    "web": ("web_password_file", "allow_actions"),
}
"""The flags that have no use where the answer to another is `none`."""


def interview(questions: Questions, database: Path) -> ConfigDraft:
    _refuse_idle_flags(questions.flags)
    site = questions.ask("site", "A name for this site", partial(checked, Config, "site"), "home")
    draft = ConfigDraft({"": {"site": site, "database": database}})
    add_meter(questions, draft, MAIN)
    meter = draft.tables.get(MAIN, {})
    meter["account"] = "main"
    schedule, account = _account(questions)
    _broker(questions, draft)
    if "topic" in meter:
        show_source_reading(draft, MAIN)
    _page(questions, draft)
    # These come last and may go unanswered, so that a script of answers need not know of them.
    questions.optional = True
    ask_about_car_and_solar(questions, schedule, account)
    draft.tables["accounts.main"] = account
    add_sub_meters(questions, draft)
    add_loads(questions, draft)
    _actions(questions, draft)
    return draft


def _refuse_idle_flags(flags: dict[str, Any]) -> None:
    for main, others in _DEPENDENT_FLAGS.items():
        for flag in others:
            if flags.get(flag) and (flags[main] or "").lower() == NONE:
                raise ValueError(f"--{flag.replace('_', '-')} has no use with --{main} {NONE}")


def _account(questions: Questions) -> tuple[Schedule, Table]:
    question = "The rate on the bill, such as FD or LPM (? lists them)"
    schedule, name, riders = questions.ask("tariff", question, _tariff_and_riders)
    say(f"{schedule.code}: {schedule.name}")
    table: Table = {"tariff": name}
    riders += [rider for given in questions.flags["rider"] or () for rider in catalog.rider_names(given)]
    if questions.interactive and not riders:
        offered = (rider for rider in _schedules() if goes_with(rider, schedule) and not rider.only_adds)
        riders = [r.code for r in offered if questions.confirm(f"With {r.code}, {r.name}", default=False)]
    if riders:
        table["riders"] = list(dict.fromkeys(map(_rider_name, riders)))
    day = partial(checked, AccountSettings, "cycle_day", tariff=name)
    table["cycle_day"] = questions.ask("cycle_day", "The day of the month that the meter is read", day, "1")
    for setting in questions.flags["set"] or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise ValueError("--set takes KEY=VALUE, such as contract_capacity=300")
        table[key.strip()] = _value(value.strip())
    for key, question in _further_questions(schedule).items():
        if questions.interactive and key not in table:
            table[key] = questions.ask(key, question, partial(_account_value, key))
    return schedule, table


def _schedules() -> list[Schedule]:
    return [catalog.load(name) for name in catalog.builtin_ids()]


def _tariff_and_riders(text: str) -> tuple[Schedule, str, list[str]]:
    tariff, riders = catalog.split_name(text)
    schedule, name = _tariff(tariff)
    # At a terminal a wrong rider is asked for again here, rather than refused after the last question.
    for rider in map(catalog.load, riders):
        if not rider.rider_for:
            raise ValueError(f"{rider.code} is a rate, not a rider")
        if not (rider.only_adds or schedule.incremental or goes_with(rider, schedule)):
            raise ValueError(f"{rider.code} goes with {' or '.join(rider.rider_for)}, not {schedule.code}")
    return schedule, name, list(riders)


def _rider_name(name: str) -> str:
    builtin_id = catalog.builtin_named(name)
    return builtin_id.rpartition("/")[2] if builtin_id else anchored(name)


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


def _account_value(key: str, text: str) -> Any:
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
        if text.lower() != NONE:
            return str(checked(MqttSettings, "url", text if "://" in text else f"mqtt://{text}"))
        if "topic" in draft.tables.get(MAIN, {}):
            raise ValueError("the meter is read from a topic, so it needs a broker")
        return None

    if url := questions.ask("mqtt", f"The MQTT broker, or {NONE}", take, "mqtt://127.0.0.1:1883"):
        table = draft.tables["mqtt"] = {"url": url}
        if username := questions.ask_if_any("mqtt_username", "Its user name, if it needs one", str):
            table["username"] = username
        if username or questions.flags["mqtt_password_file"]:
            _password(questions, draft, "mqtt", f"The password of {username}")
        if MqttSettings(url=url).tls or questions.flags["mqtt_ca_file"]:
            question = "The file of its CA's certificate, unless that is a public one"
            if path := questions.ask_if_any("mqtt_ca_file", question, existing_file):
                table["ca_file"] = path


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


def _actions(questions: Questions, draft: ConfigDraft) -> None:
    web, flagged = draft.tables.get("web"), questions.flags.get("allow_actions")
    question = "Let the page enter events and switch loads, behind a password"
    if not web or not (flagged or questions.confirm(question, default=False)):
        return
    if "password_file" not in web:
        _password(questions, draft, "web", "A password for the page")
    if "password_file" in web:
        web["allow_actions"] = True
    elif questions.interactive:
        say("With no password, the page stays read-only.")
    else:
        raise ValueError("--allow-actions needs --web-password-file, so that only the owner can act")


def _password(questions: Questions, draft: ConfigDraft, heading: str, question: str) -> None:
    if password := questions.secret(f"{heading}_password_file", question):
        draft.keep_secret(heading, password)
