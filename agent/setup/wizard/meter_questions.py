"""Where a meter is, which decides the questions that follow."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from agent.config.model import MeterConfig
from agent.setup.wizard.config_writer import ConfigDraft
from agent.setup.wizard.dashboard_questions import ask_for_login
from agent.setup.wizard.modbus_questions import ask_unit, find_modbus, finish_modbus, unprobed_modbus
from agent.setup.wizard.prompts import NONE, Questions, checked, say
from agent.setup.wizard.source_questions import MAIN, add_source, find_source, topic_table
from drivers.model.errors import MeterError
from drivers.settings import MeterSettings, is_modbus_url
from drivers.sources.identify import HOME_ASSISTANT, FoundSource, identify
from drivers.sources.kinds import source_ids

_SERIAL_PORTS = Path("/dev/serial/by-id")
_GLANCE_SECONDS = 0.5
_MQTT = "mqtt"
_SHORT_ANSWERS = {"ha": HOME_ASSISTANT, "homeassistant": HOME_ASSISTANT, "home assistant": HOME_ASSISTANT}
_QUESTION = (
    "The meter's address or serial port (such as 192.168.1.20 or /dev/ttyUSB0), "
    f"or {HOME_ASSISTANT}, or {_MQTT}"
)


def add_meter(questions: Questions, draft: ConfigDraft, heading: str) -> None:
    """Add the meter's table to the draft, unless the answer is that there is none."""
    flags = questions.flags
    ports = sorted(map(str, _SERIAL_PORTS.glob("*"))) if questions.interactive and heading == MAIN else []
    while True:
        if flags.get("topic"):
            place = _MQTT
        elif flags.get("home_assistant") and not flags.get("url"):
            place = HOME_ASSISTANT
        else:
            take = partial(_place, flags.get("profile"))
            place = questions.ask("url", _QUESTION, take, default=ports[0] if ports else None)
        tables_before, secrets_before = dict(draft.tables), dict(draft.secrets)
        try:
            return _add_meter_at(questions, draft, heading, place) if place != NONE else None
        except MeterError as error:
            draft.tables, draft.secrets = tables_before, secrets_before
            if not questions.interactive or flags.get("url") or flags.get("home_assistant"):
                can_skip = heading == MAIN and not flags.get("profile") and place != HOME_ASSISTANT
                remedy = ". With --profile, the config is written all the same" if can_skip else ""
                raise MeterError(f"{error}{remedy}") from None
            say(f"  {error}")


def _add_meter_at(questions: Questions, draft: ConfigDraft, heading: str, place: str) -> None:
    if place == _MQTT:
        take = partial(checked, MeterConfig, "topic", profile="any")
        topic = questions.ask("topic", "Its topic, such as tele/mains/SENSOR", take)
        draft.tables[heading] = topic_table(questions, topic)
        return
    if place == HOME_ASSISTANT:
        ask_for_login(questions, draft)
        add_source(questions, draft, heading, FoundSource(HOME_ASSISTANT, "Home Assistant", ""))
        return
    url = _modbus_url(place)
    if not is_modbus_url(url):
        add_source(questions, draft, heading, find_source(questions, url))
        return
    # An EMU-2 answers at once, and the search of a serial line takes minutes.
    is_described = questions.flags.get("profile") or questions.flags.get("unit")
    if place.startswith("/") and not is_described and (found := _source_instead(place, _GLANCE_SECONDS)):
        say(f"Found {found.name}")
        add_source(questions, draft, heading, found)
        return
    unit = ask_unit(questions, url)
    try:
        table = find_modbus(questions, url, unit)
    except MeterError as error:
        if found := _source_instead(place):
            say(f"No Modbus meter answers there, but {found.name} does")
            add_source(questions, draft, heading, found)
            return
        if not questions.interactive or questions.flags.get("url"):
            raise
        say(f"  {error}")
        if questions.confirm("Try another address or unit id", default=True):
            add_meter(questions, draft, heading)
            return
        table = unprobed_modbus(questions, url, unit)
    draft.tables[heading] = finish_modbus(questions, table)


def _place(profile: str | None, text: str) -> str:
    """One of the words that the question offers, a URL, or a bare host or port that may speak anything."""
    word = _SHORT_ANSWERS.get(text.lower(), text.lower())
    if word in (NONE, HOME_ASSISTANT, _MQTT):
        return word
    if "://" not in text and (profile or "").lower() in source_ids():
        text = _source_url(text, "https" if (profile or "").lower() == "ieee2030.5" else "http")
    checked(MeterSettings, "url", _modbus_url(text), profile="any")
    return text


def _modbus_url(place: str) -> str:
    return place if "://" in place else f"rtu://{place}" if place.startswith("/") else f"tcp://{place}"


def _source_url(place: str, scheme: str = "http") -> str:
    return f"serial://{place}" if place.startswith("/") else f"{scheme}://{place}"


def _source_instead(place: str, seconds: float = 3.0) -> FoundSource | None:
    """What else answers at a bare host or port."""
    if "://" not in place and not urlsplit(place).query:
        with suppress(MeterError, ValueError):
            found = identify(_source_url(place), seconds)
            # Any gateway with a login page would pass for an EAGLE.
            return found if found.certain else None
    return None
