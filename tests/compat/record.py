"""Has a release write its fixtures: `PYTHONPATH=CHECKOUT python record.py FOLDER`. See README.md.

The tests import the loads and the listings from here, to put the same questions to today's code.
"""

import contextlib
import csv
import gzip
import io
import json
import math
import re
import shutil
import sys
import tempfile
from datetime import datetime
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

from agent.cli import main
from agent.config import Config, load_config
from drivers.simulator import Simulator
from tests.drivers.support import LOOPBACK, Words
from tests.needs import ROOT
from tests.rig import CHICAGO, Count, Poll, Reading, Rig, at, iso

BEGAN, KILLED = "2025-07-15 13:00", "2025-07-16 14:37"
# Each meter's counters, and the mean kW or kvar of each.
METERS = {
    "house": {"import_wh": 5, "export_wh": 1},
    "shop": {"import_wh": 200, "import_varh": 90},
    "freezer": {"import_wh": 2},
}
CONFIGS = ["init.toml", "home.toml", "store.toml", "site.toml", "shifted.toml"]
WRITING = [
    "init --config init.toml --url tcp://127.0.0.1:1 --profile eastron-sdm630 --multiplier 40 --tariff XFDT"
    " --rider CPP --cycle-day 12 --set customer_class=residential --mqtt mqtt://127.0.0.1:1",
    "tariffs import openei.json --output openei.toml --timezone America/Denver --holidays nerc",
]
PRINTING = [
    *(f"bill 2025.csv --config {name}.toml --month 2025-07 --json" for name in ("init", "home", "store")),
    *(f"bill 2025.csv --tariff {name}.toml --json" for name in ("openei", "my-lpm", "evening-peak")),
    *(f"bill 2026.csv --config shifted.toml --account {name} --json" for name in ("home", "flat", "store")),
    *(
        f"{command} --config site.toml --account {account}"
        for account in ("home", "store")
        for command in (
            "bill --month 2025-07 --json",
            "bill --month 2025-08 --json",
            "export bills",
            "export intervals --from 2025-07-16T12:45",
        )
    ),
    "export intervals --config site.toml --meter freezer --from 2025-07-16T13:45 --json",
    "event list --config site.toml --account home --json",
]
# For each profile: its function, and the words of an invented meter.
REGISTERS = {
    "acme.toml": (3, {100: "3A98", 200: "0000 04D2", 300: "FFFF"}),
    "short-reads.toml": (4, {0: "42F0 8000", 52: "45BB 8000", 70: "4270 0000 449A 5000 4148 0000"}),
    "my-shark.toml": (3, {1017: "C6EA 6000", 1099: "FFFE 1DC0 0000 0315", 30005: "0331", 30014: "0004"}),
    "my-sunspec.toml": (
        3,
        {40000: "5375 6E53 00CB 0069", 40020: "04D2", 40024: "0001", 40048: "0001 E240", 40056: "0002"},
    ),
}
ROUTES = "/ /healthz /metrics /forecast/evcc.json /forecast/emhass.json /page.css /page.js /icon.svg"
WORDING = {"label", "warnings", "billing_demand_reason", "notes", "time"}


def run(command):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        assert main(command.split()) == 0, command
    assert out.getvalue(), command
    return out.getvalue()


def figures(printed):
    """Without what is only worded, or tells when it was printed."""
    if isinstance(printed, dict):
        return {key: figures(value) for key, value in printed.items() if key not in WORDING}
    return [figures(each) for each in printed] if isinstance(printed, list) else printed


def printed_by(command):
    """JSON without its wording, or the lines of a CSV."""
    text = run(command)
    return figures(json.loads(text)) if "--json" in command else text.splitlines()


def rows(lines):
    return figures(list(csv.DictReader(lines)))


def decoded(profile):
    function, words = REGISTERS[profile]
    with Simulator(LOOPBACK, {1: Words(words, function)}) as simulator:
        return printed_by(f"read --url {simulator.url} --profile {profile} --timeout 10 --watch 0 --json")


def write_usage(folder):
    """An hourly load for May to July of each year, in 2025.csv and 2026.csv."""
    for year in (2025, 2026):
        hours = enumerate(range(at(f"{year}-05-01"), at(f"{year}-08-01"), 3600))
        lines = (
            f"{datetime.fromtimestamp(start, CHICAGO).isoformat()},{20 + i % 24 + i * 37 % 101 / 10:.1f}\n"
            for i, start in hours
        )
        (folder / f"{year}.csv").write_text("start,kwh\n" + "".join(lines))


def counter(kw, now):
    """The Wh of a load that swings by half about `kw`, so that no estimate would happen to be right."""
    seconds = now - at(BEGAN)
    return 1_000_000 + round(kw * (seconds + 1000 * math.sin(seconds / 2000)) / 3.6)


def poll_until(rig, until, away=()):
    clock = rig.clock
    while True:
        swing = 1 + math.cos((clock.now - at(BEGAN)) / 2000) / 2
        for name, means in METERS.items():
            counts = {key: Count(counter(kw, clock.now), 1) for key, kw in means.items()}
            kw = (means["import_wh"] - means.get("export_wh", 0)) * swing
            reading = None if name in away else Reading({"kw": kw}, counts)
            rig.site.take_poll(Poll(name, clock.now, clock.uptime, reading, None if reading else "no reply"))
        rig.site.step()
        if clock.now >= at(until):
            return
        clock.advance(60)


def write_ledger():
    with Rig(Path("site.toml"), BEGAN) as rig:
        for name, day in (("past", 15), ("running", 16), ("called-off", 17)):
            event = {"id": name, "start": iso(f"2025-07-{day} 14:00"), "end": iso(f"2025-07-{day} 16:00")}
            rig.send("accounts/home/event/set", event)
        rig.send("accounts/home/event/set", {"id": "called-off", "cancel": True})
        poll_until(rig, "2025-07-16 12:50")
        poll_until(rig, "2025-07-16 13:35", away=["shop"])
        poll_until(rig, "2025-07-16 14:36")
        rig.ledger.state.increment("asked")  # as `status` does, which has the meters' state saved
        poll_until(rig, KILLED)
        assert rig.broker.last("cmnd/heater/POWER") == "OFF"
    return Path("ledger.db").read_bytes()


def commands(command=""):
    """Each command's flags and their choices, as its help shows them."""
    text = run(f"{command} --help")
    flags = []
    for line in re.findall(r"(?m)^  ([-{]\S*(?: \S+)*)", text):
        names = re.findall(r"(?<![\w-])--?[a-z][\w-]*", line)
        choices = [each for listed in re.findall(r"\{(.*?)\}", line) for each in listed.split(",")]
        flags += names + [f"{names[0]}={each}" if names else each for each in choices]
    found = {command or "meter-agent": flags}
    for verb in re.findall(r"(?m)^    ([a-z][\w-]*)(?:  |$)", text):
        found |= commands(f"{command} {verb}".strip())
    return found


def _models(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for each in get_args(annotation) for model in _models(each)]


def config_keys(model=Config, table="top"):
    model.model_rebuild()
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    found = {table: list(fields)}
    for key, field in fields.items():
        for inner in _models(field.annotation):
            found |= config_keys(inner, f"{table}.{key}".removeprefix("top."))
    return found


def _fields(schema, prefix=""):
    """A field that a message may lack ends in a question mark."""
    schema = schema.get("items", schema)
    for name, inner in schema.get("properties", {}).items():
        yield prefix + name + ("" if name in schema.get("required", ()) else "?")
        yield from _fields(inner, f"{prefix}{name}.")


def topics():
    """The documented topics, and the fields of their schemas."""
    table = re.findall(r"(?m)^\| `(\S+)` .*\((schemas/\S+\.json)\)", (ROOT / "docs/mqtt.md").read_text())
    return {topic: list(_fields(json.loads((ROOT / "docs" / path).read_text()))) for topic, path in table}


def settings(config, **options):
    found = load_config(Path(config)).model_dump(mode="json", by_alias=True, **options)
    for load in found.get("loads", {}).values():
        load.get("shed_on", []).sort()  # a set, whose order differs from run to run
    return found


def record(folder):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(folder, scratch, dirs_exist_ok=True)
        for command in WRITING:
            run(f"{command} --force")
        for name in ("init.toml", "openei.toml"):
            shutil.copy(name, folder)
        (folder / "ledger.db.gz").write_bytes(gzip.compress(write_ledger(), mtime=0))
        write_usage(Path())
        printed = {
            "commands": {command: printed_by(command) for command in PRINTING},
            "readings": {profile: decoded(profile) for profile in REGISTERS},
            "settings": {config: settings(config, exclude_unset=True) for config in CONFIGS},
        }
    for name, answers in printed.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in answers.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    text = f'routes = "{ROUTES}"\n'
    for name, table in {"commands": commands(), "config": config_keys(), "topics": topics()}.items():
        text += f"\n[{name}]\n" + "".join(f'"{key}" = "{" ".join(words)}"\n' for key, words in table.items())
    (folder / "offered.toml").write_text(text)


if __name__ == "__main__":
    print(f"Recording the code in {ROOT}")
    record(Path(sys.argv[1]).absolute())
