"""Sub-meters and loads."""

import re
from collections.abc import Container
from functools import partial
from itertools import count

from agent.config import Config
from agent.control.problems import timer_warning
from agent.control.settings import LoadSettings
from agent.setup.wizard.config_writer import ConfigDraft, Table
from agent.setup.wizard.dashboard_questions import ask_for_login, connection_to, dashboard_of
from agent.setup.wizard.meter_questions import add_meter
from agent.setup.wizard.prompts import Questions, checked, say
from agent.setup.wizard.source_questions import MAIN, show_source_reading
from drivers.home_assistant.login import is_entity_id
from drivers.model.errors import MeterError
from drivers.sources.home_assistant.dashboard import entity_ids, possible_loads
from drivers.sources.identify import HOME_ASSISTANT
from tariffs.model.errors import suggestion

_TASMOTA_COMMAND = re.compile(r"cmnd/(.+)/(POWER\d*)", re.IGNORECASE)
_RELAY_TIMER = (
    "a relay with no timer of its own stays shed if this computer or its network fails: "
    "set one, as docs/integrations.md shows"
)


def add_sub_meters(questions: Questions, draft: ConfigDraft) -> None:
    for flag in questions.flags.get("sub_meter") or ():
        name, url = _named(flag, "--sub-meter takes NAME=URL, such as oven=http://192.168.1.31")
        answers = Questions({"url": url}, interactive=False)
        try:
            add_meter(answers, draft, _new_heading(draft.tables, "meters", name))
        except MeterError as error:
            raise MeterError(f"--sub-meter {name}: {error}") from None
    if not questions.confirm(
        "Add sub-meters, which show one circuit's use and are not billed", default=False
    ):
        return
    _offer_dashboard_devices(questions, draft)
    # The flags describe the main meter, so they answer none of these questions.
    unflagged = Questions({}, interactive=True)
    question = "A name for the next sub-meter, such as oven (Enter if there is none)"
    while heading := questions.ask_if_any("", question, partial(_new_heading, draft.tables, "meters")):
        add_meter(unflagged, draft, heading)
        if "topic" not in draft.tables.get(heading, {}):
            continue
        if "mqtt" in draft.tables:
            show_source_reading(draft, heading)
        else:
            say("  it is left out, since there is no broker to read it from")
            del draft.tables[heading]


def add_loads(questions: Questions, draft: ConfigDraft) -> None:
    usage = "--load takes NAME=TOPIC,KW or NAME=ENTITY,KW, such as heater=switch.heater,4.5"
    for flag in questions.flags.get("load") or ():
        name, rest = _named(flag, usage)
        target, comma, kw = rest.rpartition(",")
        if not comma:
            raise ValueError(usage)
        try:
            table = _switch(questions, draft, target) | {"kw": _size(kw)}
            _add_load(draft, _new_heading(draft.tables, "loads", name), table)
        except ValueError as error:
            raise ValueError(f"--load {name}: {error}") from None
    if not questions.confirm("Add loads that may be switched off for an event or a peak", default=False):
        return
    question = "A name for the next load, such as water-heater (Enter if there is none)"
    while heading := questions.ask_if_any("", question, partial(_new_heading, draft.tables, "loads")):
        how = "Its relay's command topic, or its entity in Home Assistant (? lists those)"
        table = questions.ask("", how, partial(_switch_or_list, questions, draft))
        table["kw"] = questions.ask("", "The kW that it draws", _size)
        _add_load(draft, heading, table)


def _add_load(draft: ConfigDraft, heading: str, table: Table) -> None:
    if tasmota := _TASMOTA_COMMAND.fullmatch(table.get("topic", "")):
        say("That is a Tasmota's topic, so its availability topic is added")
        table["availability_topic"] = f"tele/{tasmota[1]}/LWT"
    draft.tables[heading] = table
    warning = timer_warning(LoadSettings(**table))
    say(f"warning: {': '.join(warning) if warning else _RELAY_TIMER}")


def _offer_dashboard_devices(questions: Questions, draft: ConfigDraft) -> None:
    if "home_assistant" not in draft.tables:
        return
    try:
        with draft.trial() as config:
            devices = dashboard_of(config).devices
    except MeterError as error:
        say(f"  {error}")
        return
    for device in devices:
        if questions.confirm(f"Add {device.name}, from the Energy dashboard", default=True):
            heading = _free_heading(draft.tables, device.name)
            draft.tables[heading] = {"profile": HOME_ASSISTANT, "entities": device.entities}


def _free_heading(taken: Container[str], shown_name: str) -> str:
    name = re.sub(r"[^a-z0-9]+", "-", shown_name.lower())[:50].strip("-") or "device"
    headings = (f"meters.{name}-{number}" if number > 1 else f"meters.{name}" for number in count(1))
    return next(heading for heading in headings if heading not in taken and heading != MAIN)


def _switch_or_list(questions: Questions, draft: ConfigDraft, text: str) -> Table:
    if text != "?":
        return _switch(questions, draft, text)
    ask_for_login(questions, draft)
    with draft.trial() as config, connection_to(config) as connection:
        lines = [f"{load.entity:<40}{load.name}" for load in possible_loads(connection)]
    raise ValueError("\n  ".join(lines) or "Home Assistant has nothing that could be a load")


def _switch(questions: Questions, draft: ConfigDraft, text: str) -> Table:
    key = "entity" if is_entity_id(text) else "topic"
    if key == "topic" and "mqtt" not in draft.tables:
        raise ValueError("with no broker, a load must be an entity of Home Assistant, such as switch.heater")
    table = {key: checked(LoadSettings, key, text, kw=1)}
    if key == "entity":
        if any(other.get(key) == table[key] for other in draft.tables.values()):
            raise ValueError(f"another load is switched by {text}")
        ask_for_login(questions, draft)
        _refuse_unknown_entity(draft, table[key])
    return table


def _refuse_unknown_entity(draft: ConfigDraft, entity: str) -> None:
    try:
        with draft.trial() as config, connection_to(config) as connection:
            known = entity_ids(connection)
    except MeterError as error:
        say(f"warning: {entity} cannot be checked yet: {error}")
        return
    if entity not in known:
        raise ValueError(f"Home Assistant has no {entity}{suggestion(entity, known)}")


def _size(text: str) -> float:
    kw: float = checked(LoadSettings, "kw", text.lower().removesuffix("kw").strip(), topic="any")
    return kw


def _named(flag: str, usage: str) -> tuple[str, str]:
    name, equals, rest = flag.partition("=")
    if not (name and equals):
        raise ValueError(usage)
    return name.strip(), rest.strip()


def _new_heading(taken: Container[str], kind: str, name: str) -> str:
    heading = f"{kind}.{checked(Config, 'site', name)}"  # Every id has the same rule as the site's.
    if heading in taken or heading == MAIN:
        raise ValueError(f"the name {name} is taken")
    return heading
