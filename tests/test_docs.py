"""The manual's commands run, its configs load, and its links lead somewhere.

Installing, restoring a backup, recipes, profiles and tariff files are tried beside their own code.
"""

import json
import re
import shlex
import subprocess
import tomllib

import pytest
from pydantic import BaseModel

from agent.cli import COMMANDS, parse
from agent.config import Config
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator, SyntheticLoad
from tests.needs import ROOT, program
from tests.rig import Agent, steady_file, write_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Left to the tests of the installer, or they run until stopped, or search a serial line for minutes.
ONLY_PARSED = re.compile(r"^(init|simulate|demo|run)\b|/dev/tty")
# Only the test's own simulator is ever contacted, so an example with any other address is not run.
NAMES_A_PLACE = re.compile(r"://|--(url|topic|mqtt|home-assistant)\b")


def blocks(page, languages):
    return re.findall(rf"(?ms)^```(?:{languages})\n(.*?)^```", page.read_text())


def commands(page, name="meter-agent"):
    lines = "".join(blocks(page, "sh|console")).replace("\\\n", " ")
    return re.findall(rf"(?m)^(?:\$ |sudo |\.venv/bin/)?{name} (.*)", lines)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_the_commands_run(page, cli, tmp_path, mosquitto):
    for name in ("usage.csv", "pge_electric_usage.csv"):
        steady_file(tmp_path / name, "2026-07-01 00:00", "2026-08-01 00:00", kw=2)
    flat = {"energyratestructure": [[{"rate": 0.1}]], "name": "Flat", "startdate": 1767254400}
    grids = {f"energy{days}schedule": [[0] * 24] * 12 for days in ("weekday", "weekend")}
    (tmp_path / "rate.json").write_text(json.dumps(flat | grids))
    meter = SimulatedMeter("sunspec", SyntheticLoad("home"), Clock())
    with Simulator("tcp://127.0.0.1:0", {1: meter}) as simulator:
        write_config(tmp_path, broker=mosquitto.url, url=simulator.url, profile="sunspec")
        cli("import", "usage.csv")
        for command in commands(page):
            words = shlex.split(re.sub(r"tcp://\S+", simulator.url, command), comments=True)
            assert parse(words).command == words[0]
            elsewhere = NAMES_A_PLACE.search(re.sub(r"--url tcp://\S+", "", command))
            if not (elsewhere or ONLY_PARSED.search(command)):
                result = cli(*words)
                assert (result.status, bool(result.out or "--output" in words)) == (0, True), (
                    command,
                    result,
                )


@pytest.mark.slow
def test_the_documented_event_message_is_accepted(tmp_path, mosquitto, listener):
    config = write_config(tmp_path, broker=mosquitto.url)
    config.write_text(config.read_text().replace('"test"', '"home"'))
    (command,) = commands(ROOT / "docs/mqtt.md", "mosquitto_pub")
    with Agent(config):
        listener.wait("home/status")
        where = ["-h", "127.0.0.1", "-p", str(mosquitto.port)]
        subprocess.run([program("mosquitto_pub"), *where, *shlex.split(command)], check=True)
        assert listener.wait("event/result")["accepted"]


CONFIGS = [
    pytest.param(text, id=f"{page.name}-{number}")
    for page in PAGES
    for number, text in enumerate(blocks(page, "toml"), 1)
    if page.name not in ("meter-profiles.md", "tariff-files.md") and not text.startswith("format = 1")
]


@pytest.mark.parametrize("text", CONFIGS)
def test_the_configs_load(text):
    tables = {"mqtt": {"url": "mqtt://127.0.0.1"}, "accounts": {"main": {}}} | tomllib.loads(text)
    tables.setdefault("home_assistant", {"url": "http://127.0.0.1", "token_file": "ha-token"})
    for account in tables["accounts"].values():
        account.setdefault("tariff", "FD")
    config = Config.model_validate(tables)
    assert [config.plan(name).warnings for name in config.accounts] == [[]] * len(config.accounts)


def config_keys(annotation):
    if (
        isinstance(annotation, type)
        and not hasattr(annotation, "__args__")
        and issubclass(annotation, BaseModel)
    ):
        for name, field in annotation.model_fields.items():
            yield field.alias or name
            yield from config_keys(field.annotation)
    for argument in getattr(annotation, "__args__", ()):
        yield from config_keys(argument)


def test_every_command_key_and_page_is_in_the_manual():
    words = set(re.findall(r"\w+", " ".join(page.read_text() for page in PAGES)))
    assert set(config_keys(Config)) - words == set()
    assert [name for name in COMMANDS if f"`{name}" not in (ROOT / "docs/commands.md").read_text()] == []
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                link
            )
