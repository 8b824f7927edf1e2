import gzip
import json
import os
import pty
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.tariffs.urdb.records import evenings, grid, record

RECORD = record([{"rate": 0.1}], [{"rate": 0.3}], energyweekdayschedule=grid(evenings), name="Café rate")
SITE = "--timezone", "america/denver", "--holidays", "nerc"


@pytest.fixture(autouse=True)
def saved(tmp_path):
    def save(content=RECORD):
        (tmp_path / "rate.json").write_text(json.dumps(content))

    save()
    return save


def written(path="rate.toml"):
    return tomllib.loads(Path(path).read_text(encoding="utf-8"))


def in_a_process(folder, zone, stdin):
    command = [sys.executable, "-m", "agent", "tariffs", "import", "rate.json"]
    env = os.environ | {"TZ": zone}
    done = subprocess.run(
        command, cwd=folder, env=env, stdin=stdin, capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stderr
    return written(folder / "rate.toml"), done.stderr


def test_the_file_serves_as_an_accounts_tariff(cli):
    result = cli("tariffs", "import", "rate.json", *SITE)
    assert (result.status, result.err) == (0, "") and "Wrote rate.toml: Valley Electric, Café" in result.out
    Path("meter-agent.toml").write_text('[accounts.main]\ntariff = "rate.toml"\n')
    prices = [cli("price", "--at", f"2024-07-0{day}T16:00-06:00", "--json").json for day in (3, 4)]
    assert [(price["period"], price["price"]) for price in prices] == [("on-peak", 0.3), ("off-peak", 0.1)]


def test_it_says_that_the_date_is_unknown_and_fuel_is_extra(cli, saved):
    saved(RECORD | {"startdate": None, "energycomments": "Rates exclude fuel"})
    result = cli("tariffs", "import", "rate.json", *SITE)
    assert "with prices from an unknown date" in result.out and "fuel is not included" in result.err
    assert written()["not_included"] == ["fuel_per_kwh"] and "is unknown" in written()["warnings"][0]


def test_it_names_what_it_does_not_bill(cli, saved):
    left_out = {"coincidentratestructure": [[{"rate": 4.25}]], "stormrider": 2}
    saved(RECORD | {"demandreactivepowercharge": 0.66} | left_out)
    result = cli("tariffs", "import", "rate.json", *SITE, "--json")
    assert result.json["not_billed"] == ["coincidentratestructure", "stormrider"]
    assert "$4.25 per kW at the utility's own peak" in result.err and "(stormrider)" in result.err
    (prices,) = written()["prices"].values()
    assert prices["power_factor"] == {"dollars_per_kvar": 0.66}


def test_alabamas_records_include_fuel_and_need_no_zone(cli, saved):
    saved(RECORD | {"eiaid": 195})
    assert "already include fuel" in cli("tariffs", "import", "rate.json").err
    assert written()["timezone"] == "America/Chicago"


def test_it_asks_at_a_terminal_until_the_answers_will_do(tmp_path):
    ours, theirs = pty.openpty()
    os.write(ours, b"Denver\nAmerica/Denver\nEaster\nJul 4\n")
    table, said = in_a_process(tmp_path, "UTC", theirs)
    for end in (ours, theirs):
        os.close(end)
    assert (table["timezone"], table["calendar"]["holidays"]) == ("America/Denver", ["Jul 4"])
    assert "did you mean America/Denver?" in said and "'Easter' is not" in said


@pytest.mark.parametrize(("zone", "on_bills"), [("America/Phoenix", False), ("UTC", True)])
def test_with_nobody_to_ask_it_takes_the_machines_zone_and_says_so(tmp_path, zone, on_bills):
    silent, held_open = os.pipe()
    table, said = in_a_process(tmp_path, zone, silent)
    for end in (silent, held_open):
        os.close(end)
    assert table["timezone"] == zone and ("warnings" in table) == on_bills
    assert f"this machine's, {zone}" in said and "Holidays are billed as weekdays" in said


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "gzip"])
def test_any_encoding(cli, encoding):
    text = json.dumps({"items": [RECORD]}, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    Path("rate.json").write_bytes(
        gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    )
    assert cli("tariffs", "import", "rate.json", *SITE).status == 0
    assert written()["name"] == "Café rate"


def test_one_of_several(cli, saved):
    saved([RECORD, record(label="def456", name="Farm")])
    assert "def456  Valley Electric, Farm" in cli("tariffs", "import", "rate.json").err
    assert cli("tariffs", "import", "rate.json", "--record", "farm", "--export", "none").status == 0
    assert written("def456.toml")["prices"] == {"2024-01": {"energy": [{"cents": 10}]}}


def test_an_edited_file_is_replaced_only_by_force(cli):
    words = "tariffs", "import", "rate.json", *SITE, "--output", "mine.toml"
    assert cli(*words).status == cli(*words).status == 0
    Path("mine.toml").write_text("# mine")
    assert "--force" in cli(*words).err and written("mine.toml") == {}
    assert cli(*words, "--force").status == 0 and written("mine.toml")["format"] == 1


@pytest.mark.parametrize(
    ("content", "flags", "reason"),
    [
        (b'{"label": "a"}', (), "rate.json: the record has no prices"),
        (gzip.compress(json.dumps(RECORD).encode())[:-30], (), "damaged or cut short"),
        (bytes(range(256)), (), "not the JSON or CSV"),
        (None, ("--timezone", "Mars"), "--timezone: 'Mars' is not a time zone"),
        (None, ("--holidays", "Feb 30"), "--holidays: 'Feb 30' is not"),
        (None, ("--output", "nowhere/rate.toml"), "nowhere is not a folder"),
        (None, ("--output", "rate.json", "--force"), "is the record's own file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_writes_nothing(cli, tmp_path, content, flags, reason):
    if content:
        Path("rate.json").write_bytes(content)
    result = cli("tariffs", "import", "rate.json", *flags)
    assert result.status == 2 and reason in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["rate.json"]
