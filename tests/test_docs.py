"""The manual's commands run, its configs load, and its links lead somewhere.

Installing, restoring a backup, recipes, profiles and tariff files are tried beside their own code, and the
guides in tests/guides/.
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
from docs import config_tables
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator, SyntheticLoad
from tests.agent.control.premises import load
from tests.needs import ROOT, program
from tests.rig import Agent, steady_file, write_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = [page for page in PAGES if not page.name.startswith("guide-")]
# Left to the tests of the installer, or they run until stopped, or search a serial line for minutes.
# test-load holds a load off in real time, and tests/agent/control/manual/ runs it.
ONLY_PARSED = re.compile(r"^(init|simulate|demo|run|test-load)\b|/dev/tty")
# Only the test's own simulator is ever contacted, so an example with any other address is not run.
NAMES_A_PLACE = re.compile(r"://|--(url|topic|mqtt|home-assistant)\b")


def blocks(page, languages):
    return re.findall(rf"(?ms)^```(?:{languages})\n(.*?)^```", page.read_text())


def commands(page, name="meter-agent"):
    lines = "".join(blocks(page, "sh|console")).replace("\\\n", " ")
    return re.findall(rf"(?m)^(?:\$ |sudo |\.venv/bin/)?{name} (.*)", lines)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands, REFERENCE)), ids=lambda page: page.name)
def test_the_commands_run(page, cli, tmp_path, mosquitto):
    for name in ("usage.csv", "pge_electric_usage.csv", "freezers.csv"):
        steady_file(tmp_path / name, "2026-07-01 00:00", "2026-08-01 00:00", kw=2)
    flat = {"energyratestructure": [[{"rate": 0.1}]], "name": "Flat", "startdate": 1767254400}
    grids = {f"energy{days}schedule": [[0] * 24] * 12 for days in ("weekday", "weekend")}
    (tmp_path / "rate.json").write_text(json.dumps(flat | grids))
    meter = SimulatedMeter("sunspec", SyntheticLoad("home"), Clock())
    with Simulator("tcp://127.0.0.1:0", {1: meter, 2: meter}) as simulator:
        freezers = f'[meters.freezers]\nprofile = "sunspec"\nurl = "{simulator.url}"\nunit = 2'
        more = "\n".join((freezers, load("water_heater", 4.5), load("car", 7)))
        write_config(tmp_path, more=more, broker=mosquitto.url, url=simulator.url, profile="sunspec")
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
    for page in REFERENCE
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


def test_the_tables_of_keys_are_up_to_date():
    page = config_tables.PAGE.read_text()
    assert config_tables.with_tables(page) == page, "run `make docs`"


class Lamp(BaseModel):
    watts: int
    """What it draws. See lamps.md#power"""
    colour: str = "white"
    """Its colour."""
    hours: int = 0
    """How long it burns.
    Default: all night."""


class Yard(BaseModel):
    lamps: dict[str, Lamp] = {}


class DimLamp(Lamp):
    level: int = 1


def test_a_marker_gets_the_keys_that_it_names_or_else_the_rest():
    page = "<!-- keys of lamps.ID -->\n| stale |\n\n<!-- keys of lamps.ID: colour -->\n"
    assert re.findall(r"\| [`s].*|<.*", config_tables.with_tables(page, Yard)) == [
        "<!-- keys of lamps.ID -->",
        "| `watts` | required | What it draws. [More](lamps.md#power) |",
        "| `hours` | all night | How long it burns |",
        "<!-- keys of lamps.ID: colour -->",
        '| `colour` | `"white"` | Its colour |',
    ]


@pytest.mark.parametrize(
    ("model", "page", "error"),
    [
        (DimLamp, "<!-- keys of the top level -->\n", "DimLamp.level needs a docstring"),
        (Yard, "", "needs the line <!-- keys of lamps.ID -->"),
        (Yard, "<!-- keys of lamps.ID: color -->\n", "the config lacks.*color"),
    ],
)
def test_a_key_needs_a_meaning_and_a_place(model, page, error):
    with pytest.raises(ValueError, match=error):
        config_tables.with_tables(page, model)


def test_every_command_and_page_is_in_the_manual():
    assert [name for name in COMMANDS if f"`{name}" not in (ROOT / "docs/commands.md").read_text()] == []
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


@pytest.mark.parametrize("page", sorted({*PAGES, *ROOT.glob("*.md")}), ids=lambda page: page.name)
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
