import codecs

import pytest

from agent.config import load_config
from agent.service.daemon import Daemon
from drivers.model.clock import Clock
from tests.needs import ROOT

ACCOUNT = '[accounts.main]\ntariff = "FD"\n'
METER = '[meters.main]\nprofile = "sunspec"\nurl = "tcp://127.0.0.1:1"\n'
MQTT = '[mqtt]\nurl = "mqtt://127.0.0.1:1"\n'
LOAD = '[loads.pump]\nkw = 1\ntopic = "pump"\n'


def load(folder, text):
    (folder / "site.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    return load_config(folder / "site.toml")


@pytest.mark.parametrize("example", sorted((ROOT / "config").glob("*.toml")), ids=lambda path: path.name)
def test_the_examples_are_ready_to_run(example):
    config = load_config(example)
    Daemon(config, Clock())
    assert config.plan("main").warnings == []


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('sight = "a"', "unknown key sight (the nearest is site)"),
        (METER + "pol_seconds = 2", "unknown key meters.main.pol_seconds (the nearest is poll_seconds)"),
        ('[accounts.main]\ntarif = "FD"', "accounts.main.tarif (the nearest is tariff)"),
        (
            ACCOUNT + '[[accounts.main.adjustments]]\nfrom = "2026-01"\nfuel = 1',
            "accounts.main.adjustments[1].fuel (the nearest is fuel_per_kwh)",
        ),
        ('[accounts.mqtt]\ntariff = "FD"\ncycle = 1', "the nearest is cycle_day"),
        ('[meters.main]\nprofile = "sunspec"', "meters.main.url is needed"),
        (ACCOUNT + "cycle_day = 40", "accounts.main.cycle_day"),
        (METER + 'account = "mian"\n' + ACCOUNT, "there is no account 'mian'"),
        (ACCOUNT + LOAD, "an [mqtt] table is needed"),
        (MQTT + ACCOUNT + LOAD + 'shed_on = ["price"]', "needs max_price"),
        ('[mqtt]\nurl = "http://broker"', "expected mqtt://"),
        (MQTT + 'ca_file = "ca.crt"', "mqtts://"),
        ("site = ", "not valid TOML"),
        ('site = "a/b"', "an id is"),
        ('site = "+"', "an id is"),
        ('[accounts."#"]\ntariff = "FD"', "an id is"),
        (METER.replace("main", '"a\\n"'), "an id is"),
        (MQTT + ACCOUNT + LOAD.replace('"pump"', '"cmnd/#"'), "without + or #"),
    ],
)
def test_an_error_names_the_file_and_the_key(tmp_path, text, complaint):
    with pytest.raises(ValueError, match=r"site\.toml") as error:
        load(tmp_path, text)
    assert complaint in str(error.value)


@pytest.mark.parametrize("text", ['[mqtt]\nurl = "mqtt://me:s3cret@host"', MQTT + 'password = "s3cret"'])
def test_an_error_never_repeats_a_password(tmp_path, text):
    with pytest.raises(ValueError, match="password_file") as error:
        load(tmp_path, text)
    assert "s3cret" not in str(error.value)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: (
            text.replace("[mqtt]", "[MQTT]").replace("cycle_day", "Cycle_Day").replace('"event"', '"Event"')
        ),
    ],
)
def test_a_config_saved_another_way_means_the_same(tmp_path, resave):
    text = (ROOT / "config/home.toml").read_text()
    assert load(tmp_path, resave(text)) == load(tmp_path, text)


def test_paths_are_relative_to_the_file(tmp_path):
    assert load(tmp_path, 'database = "data/site.db"').ledger_path == tmp_path / "data/site.db"


def test_a_huge_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"site\.toml.*(larger|limit)"):
        load(tmp_path, "#" * 2_000_000)


def test_likely_slips_are_warned_of(tmp_path):
    twice = "".join(METER.replace("main", name) + 'account = "main"\n' for name in "ab")
    cents = 'adjustments = [{ from = "2026-01", fuel_per_kwh = 2.6, tax_percent = 0.04 }]\n'
    config = load(tmp_path, MQTT + twice + ACCOUNT + cents + LOAD + "max_price = 15")
    warnings = [*config.warnings, *config.plan("main").warnings]
    expected = ("billed twice", "15 in cents", "2.6 in cents", "0.04 a fraction")
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


def test_a_rating_that_looks_like_watts_is_warned_of(tmp_path):
    config = load(tmp_path, MQTT + ACCOUNT + '[loads.heater]\nkw = 4500\ntopic = "heater"')
    assert config.warnings == ["loads.heater.kw is in kilowatts: is 4500 in watts?"]
