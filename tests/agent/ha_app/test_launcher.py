"""The app's launcher, from the form's options to a config that loads."""

import logging
import tomllib
from decimal import Decimal

import pytest
import yaml

from agent.config import load_config
from agent.control.settings import LoadSettings
from agent.ha_app.launcher import main
from agent.ha_app.options import OPTION_KEYS, label
from agent.web.serving.auth import Access
from tests.agent.ha_app.stand_in import APP, StandInSupervisor, save_options
from tests.agent.web.test_auth import basic
from tests.needs import ROOT
from tests.simulated_home_assistant import ha_fixture  # noqa: F401

MODBUS = {"tariff": "FD", "meter_profile": "eastron-sdm630", "meter_url": "tcp://127.0.0.1:1"}
HEATER = {"name": "Water heater", "kw": 4.5, "topic": "heater"}


@pytest.fixture
def supervisor(ha):
    with StandInSupervisor(ha) as supervisor:
        supervisor.offer_broker(1, username="addons", password="shared-secret")
        yield supervisor


@pytest.fixture
def launch(tmp_path, supervisor, monkeypatch, capsys):
    """Gives the config, or else the last line of the log. `launch.log` is the whole log."""
    monkeypatch.setenv("SUPERVISOR_TOKEN", supervisor.token)
    monkeypatch.setenv("TZ", "America/New_York")
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))
    data, config = tmp_path / "data", tmp_path / "running.toml"
    data.mkdir()

    def run(**options):
        save_options(data, **options)
        places = ["--data", str(data), "--config", str(config), "--supervisor", supervisor.url]
        status = main([*places, "--listen", "127.0.0.1:8099", "--ingress-peer", "127.0.0.2"])
        run.log = capsys.readouterr().err
        return run.log.splitlines()[-1] if status else load_config(config)

    return run


def test_the_form_its_words_and_the_launcher_agree():
    words = yaml.safe_load((ROOT / "container/ha-app/en.yaml").read_text())["configuration"]
    assert APP["schema"].keys() == words.keys() == {*OPTION_KEYS, "loads", "own_config"}
    fields = words["loads"]["fields"]
    assert APP["schema"]["loads"][0].keys() == fields.keys() <= {"name", *LoadSettings.model_fields}
    for name, entry in (words | fields).items():
        assert label(name) == f'"{entry["name"]}"'
    # The Supervisor refuses to save a form that lacks an option with no "?".
    assert {name for name, kind in APP["schema"].items() if "?" not in kind} <= APP["options"].keys()


def test_a_filled_in_form_becomes_the_config(launch, tmp_path):
    config = launch(
        **MODBUS | {"tariff": " RTA "},
        riders=["RGB", ""],
        cycle_day=12,
        solar_kw=6.5,
        export_price=0.03,
        meter_topic="",
        loads=[HEATER | {"priority": 0, "entity": ""}],
        dry_run=True,
    )
    account = config.accounts["main"]
    assert (account.tariff, account.riders, account.cycle_day) == ("RTA", ("RGB",), 12)
    assert (account.generator_kw, account.timezone) == (Decimal("6.5"), "America/New_York")
    assert account.adjustments_until("2026-01")[0].export_per_kwh == Decimal("0.03")
    assert (config.meters["main"].url, config.meters["main"].account) == ("tcp://127.0.0.1:1", "main")
    load = config.loads["water_heater"]
    assert (load.kw, load.topic, load.priority, config.control.dry_run) == (4.5, "heater", 0, True)
    assert (config.mqtt.url, config.mqtt.username) == ("mqtt://127.0.0.1:1", "addons")
    assert config.mqtt.password_file.read_text() == "shared-secret\n"
    assert config.ledger_path == tmp_path / "data/ledger.db"


def test_actions_are_off_until_the_form_allows_them(launch):
    assert not launch(**MODBUS).web.allow_actions
    assert launch(**MODBUS, allow_actions=True).web.allow_actions


def test_a_home_assistant_with_no_zone_leaves_the_tariffs_own(launch, monkeypatch):
    monkeypatch.setenv("TZ", "Etc/UTC")
    assert launch(**MODBUS).plan("main").timezone.key == "America/Chicago"


@pytest.mark.parametrize(("profile", "start"), [("eastron-sdm630", "rtu://"), ("rainforest-emu2", "")])
def test_a_serial_port(launch, profile, start):
    config = launch(tariff="FD", meter_profile=profile, meter_serial_port="/dev/serial/by-id/usb-x")
    assert config.meters["main"].url == f"{start}/dev/serial/by-id/usb-x"


def test_secrets_are_private_and_text_stays_text(launch, supervisor, tmp_path):
    text = 'a"\\\x1b\n[web]\nlisten = "é'
    config = launch(
        **MODBUS,
        broker_url="mqtt://127.0.0.1:2",
        broker_username=text,
        broker_password="own-secret",
        page_password="page-secret",
        loads=[HEATER | {"shed_payload": text}],
    )
    assert config.mqtt.username == config.loads["water_heater"].shed_payload == text
    assert Access(config.web, tmp_path).admits(basic(":page-secret"))
    kept = {config.mqtt.password_file: "own-secret", config.home_assistant.token_file: supervisor.token}
    for path, secret in (kept | {config.web.password_file: "page-secret"}).items():
        assert (path.read_text().strip(), path.stat().st_mode & 0o777) == (secret, 0o600)
        assert secret not in config.path.read_text() + launch.log
    assert not Access(launch(**MODBUS).web, tmp_path).admits(basic(":page-secret"))


@pytest.mark.parametrize(("broker", "why"), [(None, "no app offers one"), ([], "cannot be read")])
def test_it_runs_without_a_broker_unless_a_load_needs_one(launch, supervisor, broker, why):
    supervisor.broker = broker
    assert launch(**MODBUS).mqtt is None
    assert why in launch.log
    error = launch(**MODBUS, loads=[HEATER])
    assert 'load "Water heater" is switched over MQTT, so install the Mosquitto app' in error


def test_with_no_meter_it_takes_the_dashboards_grid_and_keeps_it_through_an_outage(launch, ha):
    grid = {
        "power": ["sensor.grid_power"],
        "import": ["sensor.grid_import"],
        "export": ["sensor.grid_export"],
    }

    def entities():
        return tomllib.loads(launch(tariff="FD").path.read_text())["meters"]["main"]["entities"]

    dashboard, ha.dashboard = ha.dashboard, None
    assert 'set option "Import entities" or "Meter profile"' in launch(tariff="FD")
    ha.dashboard = dashboard
    assert entities() == grid
    ha.set_state("sensor.grid_export", None)
    ha.commands["get_config"] = lambda _: {"state": "STARTING"}
    assert entities() == grid
    ha.online = False
    assert entities() == grid


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tariff": ""}, 'option "Tariff" is needed'),
        ({"tariff": "FDX"}, 'the rate (option "Tariff"): '),
        ({"riders": ["XYZ"]}, 'the rate (option "Tariff" or "Riders"): '),
        ({"cycle_day": 40}, 'option "Cycle day": '),
        ({"time_zone": "Central"}, 'option "Time zone": '),
        ({"export_price": -1}, 'option "Export price": '),
        ({"meter_url": "192.0.2.9"}, 'option "Meter URL": '),
        ({"meter_url": "http://me:hunter2@192.0.2.9"}, 'option "Meter URL": '),
        ({"meter_url": ""}, '"Meter topic": fill in exactly one'),
        ({"meter_profile": ""}, 'option "Meter profile" is needed'),
        ({"meter_profile": "nonesuch"}, 'the meter (option "Meter profile" or "Meter URL"): '),
        ({"import_entities": ["sensor.a"]}, 'option "Meter URL": clear it'),
        (
            {"meter_profile": "", "meter_url": "", "import_entities": ["Grid in"]},
            'option "Import entities"',
        ),
        ({"broker_url": "ftp://192.0.2.9"}, 'option "Broker URL": '),
        ({"broker_password": "hunter2"}, 'option "Broker URL" is needed'),
        ({"page_password": "hunter2\nhunter2"}, 'option "Page password" must'),
        ({"loads": [HEATER | {"kw": 0}]}, 'option "Loads", load "Water heater", "kW": '),
        ({"loads": [HEATER, HEATER | {"name": "water-heater"}]}, "a name of its own"),
        ({"own_config": True}, 'option "Own config" is on, but'),
    ],
)
def test_a_bad_option_is_named_as_the_form_names_it(launch, tmp_path, options, words):
    (tmp_path / "running.toml").write_text("# the last good one")
    error = launch(**MODBUS | options)
    assert words in error
    assert [word for word in ("hunter2", ".draft", ".main") if word in error] == []
    assert (tmp_path / "running.toml").read_text() == "# the last good one"


def test_an_own_config_gets_what_it_leaves_out(launch, tmp_path):
    own = tmp_path / "meter-agent.toml"
    account = '[accounts."store.1"]\ntariff = "LPM"\nread_dates = [2026-07-14]\n'
    own.write_text(f'site = "shop"\n{account}[Web]\nListen = "0.0.0.0:80"\n', encoding="utf-16")
    config = launch(own_config=True, **MODBUS, dry_run=True)
    assert (config.site, list(config.accounts), config.meters) == ("shop", ["store.1"], {})
    assert (config.mqtt.username, config.control.dry_run) == ("addons", True)
    assert (config.web.listen, config.web.ingress_peer) == ("127.0.0.1:8099", "127.0.0.2")
    assert not Access(config.web, tmp_path).admits("")
    assert config.ledger_path == tmp_path / "data/ledger.db"

    own.write_text(f'{account}[mqtt]\nurl = "mqtt://127.0.0.1:2"')
    assert launch(own_config=True).mqtt.username is None
    for text, words in (("cycle_dya = 3", "unknown key"), ("=", "line 4")):
        own.write_text(account + text)
        error = launch(own_config=True)
        assert (str(own) in error, words in error) == (True, True), error
