"""From flags and answers to the table of a meter without Modbus."""

from contextlib import suppress

from agent.config.reader import anchored
from agent.setup.trial import LISTEN_SECONDS, polling
from agent.setup.wizard.config_writer import ConfigDraft, Table
from agent.setup.wizard.dashboard_questions import ask_for_login, entities_table
from agent.setup.wizard.prompts import Questions, existing_file, say
from drivers.meter import Meter
from drivers.model.errors import MeterError
from drivers.model.reading import Reading
from drivers.settings import parse_channels
from drivers.sources.identify import HOME_ASSISTANT, NEEDED_KEYS, FoundSource, identify
from drivers.sources.monitors.profile import builtin_ids as monitor_ids
from drivers.sources.monitors.profile import load_monitor_profile

MAIN = "meters.main"
_FILE_QUESTIONS = {
    "cert_file": "The certificate that the utility has registered (`meter-agent certificate` makes one)",
    "key_file": "Its key",
}


def find_source(questions: Questions, url: str) -> FoundSource:
    if profile := questions.flags.get("profile"):
        return FoundSource(anchored(profile), profile, url, NEEDED_KEYS.get(profile.lower(), ()))
    say(f"Asking {url} what it is")
    found = identify(url)
    say(f"Found {found.name}" if found.certain else f"This may be {found.name}")
    return found


def add_source(questions: Questions, draft: ConfigDraft, heading: str, found: FoundSource) -> None:
    if found.profile.lower() == HOME_ASSISTANT:
        ask_for_login(questions, draft, found.url)
        draft.tables[heading] = entities_table(questions, draft, is_grid=heading == MAIN)
    else:
        table = draft.tables[heading] = {"profile": found.profile, "url": found.url}
        flags = questions.flags
        if "username" in found.needs or flags.get("username"):
            table["username"] = questions.ask("username", "The cloud id on its label", str)
        if "password_file" in found.needs or flags.get("password_file"):
            question = "The install code on its label" if "username" in found.needs else "Its password"
            if password := questions.secret("password_file", question):
                draft.keep_secret(heading, password)
        for key, question in _FILE_QUESTIONS.items():
            if key in found.needs or flags.get(key):
                table[key] = questions.ask(key, question, existing_file)
    _add_flagged(questions, draft.tables[heading])
    if "channels" not in draft.tables[heading] and "url" in draft.tables[heading]:
        _choose_channels(questions, draft, heading)
    show_source_reading(draft, heading)


def topic_table(questions: Questions, topic: str) -> Table:
    def take(name: str) -> str:
        load_monitor_profile(name)
        return anchored(name)

    profile = questions.ask("profile", f"Its profile ({', '.join(monitor_ids())}, or a path)", take)
    table: Table = {"profile": profile, "topic": topic}
    question = "The channels to add up, such as 0,1 (Enter for all)"
    if channels := questions.ask_if_any("channels", question, parse_channels):
        table["channels"] = channels
    _add_flagged(questions, table)
    return table


def show_source_reading(draft: ConfigDraft, heading: str) -> None:
    try:
        with draft.trial(heading) as config:
            meter = config.meter(heading.partition(".")[2])
            if meter.settings.topic:
                say(f"Waiting up to {LISTEN_SECONDS:g} s for a message from {meter.url}")
            with polling(config, meter, LISTEN_SECONDS) as poll:
                show_reading(poll())
    except MeterError as error:
        say(f"warning: the meter cannot be read yet: {error}")


def show_reading(reading: Reading) -> None:
    values, counters = reading
    shown = [f"{values['kw']:,.2f} kW"] if "kw" in values else []
    shown += [f"{counters['import_wh'].value / 1000:,.1f} kWh"] if "import_wh" in counters else []
    say(f"It reads {' and '.join(shown)}: check that against what it shows itself")


def _add_flagged(questions: Questions, table: Table) -> None:
    for key, take in (("channels", parse_channels), ("multiplier", float)):
        if questions.flags.get(key):
            table[key] = questions.ask(key, "", take)


def _choose_channels(questions: Questions, draft: ConfigDraft, heading: str) -> None:
    """A monitor's second clamp may be on the other leg of the mains, or on something else altogether."""
    powers = {}
    with draft.trial(heading) as config, suppress(MeterError):
        meter = config.meter(heading.partition(".")[2])
        assert not isinstance(meter, Meter)
        with meter.connected():
            powers = {each.channel: each.value for each in meter.source.fetch() if each.quantity == "kw"}
    if len(powers) < 2:
        return
    for channel, kw in sorted(powers.items()):
        say(f"  channel {channel} reads {'nothing' if kw is None else f'{kw:,.2f} kW'}")

    def take(text: str) -> list[int]:
        channels = parse_channels(text)
        if not set(channels) <= powers.keys():
            raise ValueError(f"its channels are {every}")
        return channels

    every = ",".join(map(str, sorted(powers)))
    channels = questions.ask("channels", "The channels to add up", take, every)
    if set(channels) != powers.keys():
        draft.tables[heading]["channels"] = channels
