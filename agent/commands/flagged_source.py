"""A meter without Modbus that flags describe: the tables that its config would have."""

import argparse
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from agent.config import load_config
from agent.config.reader import anchored
from agent.setup.trial import LISTEN_SECONDS, listening, polling, trial_config
from agent.setup.wizard.dashboard_questions import dashboard_of
from agent.setup.wizard.prompts import say
from drivers.meter import Meter
from drivers.model.errors import MeterError, NoReplyError
from drivers.model.reading import Reading
from drivers.sources.identify import HOME_ASSISTANT, identify
from drivers.sources.monitors.profile import builtin_ids as monitor_ids

_LOOK_SECONDS = 0.1


class SourceFinding(NamedTuple):
    name: str
    tables: dict[str, dict[str, Any]]
    notes: list[str]
    reading: Reading | None = None
    certain: bool = True


def flagged_tables(args: argparse.Namespace, keys: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """`keys` are the meter's. For Home Assistant, the meter is the grid of its Energy dashboard."""
    meter = _absolute(keys, Path()) | {"profile": anchored(keys["profile"])}
    if "topic" in meter:
        return {"mqtt": _broker_table(args), "meters.main": meter}
    if meter["profile"].lower() != HOME_ASSISTANT:
        return {"meters.main": meter}
    if not args.token_file:
        raise ValueError("Home Assistant needs --token-file, which holds a long-lived access token")
    login = {"url": meter.pop("url"), "token_file": args.token_file.absolute()}
    with trial_config({"home_assistant": login}) as config:
        dashboard = dashboard_of(config)
    if not dashboard.grid:
        raise MeterError(" ".join([*dashboard.notes, "Name the meter's entities in the config."]))
    for note in dashboard.notes:
        say(note)
    return {"home_assistant": login, "meters.main": meter | {"entities": dashboard.grid.entities}}


def find_source(args: argparse.Namespace, keys: dict[str, Any]) -> SourceFinding:
    if "topic" in keys:
        return _find_on_topic(args, keys)
    found = identify(keys["url"], args.timeout_seconds or 3.0)
    keys = {"profile": found.profile, **keys, "url": found.url}
    if missing := [key for key in found.needs if not vars(args)[key]]:
        flags = " and ".join(f"--{key.replace('_', '-')}" for key in missing)
        note = f"It needs {' and '.join(missing)}: give {flags} to see a reading, or use `meter-agent init`."
        tables = {"meters.main": keys}
        if found.profile == HOME_ASSISTANT:
            tables = {"home_assistant": {"url": keys.pop("url")}, **tables}
        return SourceFinding(found.name, tables, [note], certain=found.certain)
    tables = flagged_tables(args, keys)
    with trial_config(tables) as config, polling(config, config.meter("main")) as poll:
        return SourceFinding(found.name, tables, [], poll())


def _find_on_topic(args: argparse.Namespace, keys: dict[str, Any]) -> SourceFinding:
    """Listen as each monitor would, until one of them has a reading."""
    tables = {f"meters.{profile}": {"profile": profile, **keys} for profile in monitor_ids()}
    seconds = args.timeout_seconds or LISTEN_SECONDS
    with trial_config({"mqtt": _broker_table(args), **tables}) as config:
        meters = {name: config.meter(name) for name in config.meters}
        with listening(config, list(meters.values())):
            say(f"Listening to {keys['topic']} for up to {seconds:g} s")
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline:
                for name, meter in meters.items():
                    with suppress(MeterError):  # The message is another profile's.
                        if not isinstance(meter, Meter) and (reading := meter.read(time.monotonic())):
                            return SourceFinding(
                                meter.name, {"meters.main": tables[f"meters.{name}"]}, [], reading
                            )
                time.sleep(_LOOK_SECONDS)
    raise NoReplyError(
        f"no known monitor published on {keys['topic']} in {seconds:g} s. Check the topic, or give a longer "
        "--timeout: Tasmota sends every 300 s until it is told TelePeriod 10"
    )


def _broker_table(args: argparse.Namespace) -> dict[str, Any]:
    if args.mqtt:
        return {"url": args.mqtt}
    try:
        config = load_config(args.config)
    except ValueError as error:
        raise ValueError(f"--topic needs --mqtt, or the broker of a config, but {error}") from None
    if not config.mqtt:
        raise ValueError(f"--topic needs --mqtt, as {config.path} has no [mqtt] table")
    return _absolute(config.mqtt.model_dump(exclude_unset=True), config.base_dir)


def _absolute(table: dict[str, Any], base_dir: Path) -> dict[str, Any]:
    return {
        key: (base_dir / value).absolute() if isinstance(value, Path) else value
        for key, value in table.items()
    }
