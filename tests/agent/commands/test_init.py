import io
import os
import re
import shlex
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.config import load_config
from agent.setup.wizard.config_writer import ConfigDraft
from drivers.model.clock import Clock
from drivers.probe import probe
from drivers.simulator import SimulatedMeter, Simulator
from tariffs.ratebook import catalog
from tests.broker import PATIENCE
from tests.drivers.support import GRID, HOUSE, LOOPBACK, SOLAR, Steady, Words, cable, solaredge
from tests.needs import ROOT
from tests.refusing import refusing

CONFIG = Path("meter-agent.toml")
NO_METER = ("--url", "none", "--tariff", "FD")


@pytest.fixture(scope="module")
def url():
    devices = {
        1: SimulatedMeter("sunspec", Steady(), Clock()),
        2: Words({}),
        3: SimulatedMeter("pulse-counter-32", Steady(), Clock()),
        4: solaredge(SOLAR, GRID, HOUSE),
        5: solaredge(SOLAR, HOUSE),
    }
    with Simulator(LOOPBACK, devices) as simulator:
        yield simulator.url


def test_flags_alone_probe_the_meter_and_write_a_short_config(cli, url):
    flags = "--site store-12 --tariff xfdt --rider CPP --cycle-day 12 --multiplier 40 --json"
    outcome = cli("init", "--url", url.removeprefix("tcp://"), *flags.split())
    assert Path(outcome.json["config"]).samefile(CONFIG)
    assert "1,920.00 kW" in outcome.err
    assert tomllib.loads(CONFIG.read_text()) == {
        "site": "store-12",
        "database": "ledger.db",
        "meters": {
            "main": {"profile": "sunspec", "url": url, "unit": 1, "multiplier": 40, "account": "main"}
        },
        "accounts": {"main": {"tariff": "alabama-power/XFDT", "riders": ["CPP"], "cycle_day": 12}},
        "mqtt": {"url": "mqtt://127.0.0.1:1883"},
        "web": {"listen": "127.0.0.1:8080"},
    }
    assert len(CONFIG.read_text().splitlines()) < 30
    assert [path.name for path in Path().iterdir()] == [CONFIG.name]


def test_a_serial_port_is_probed(cli):
    with cable() as (near, far), Simulator(far, {7: SimulatedMeter("eastron-sdm630", Steady(), Clock())}):
        assert cli("init", "--url", near, "--unit", 7, "--tariff", "FD").status == 0
    meter = load_config(CONFIG).meters["main"]
    assert (meter.profile, meter.url, meter.unit) == ("eastron-sdm630", f"{near}&format=8N1", 7)


def test_a_wrong_answer_is_explained_and_asked_again(at_a_terminal, url):
    with refusing() as absent:
        meter = [absent, "", "maybe", "yes", url, "300", "1", ""]
        account = ["xfd", "?", "cpp", "xfdt", "y", "45", "12"]
        outputs = ["http://broker", "broker.lan", "jo", " s3cret ", "y", "page word"]
        outcome = at_a_terminal(["My Store", "", *meter, *account, *outputs])
    assert outcome.status == 0
    for said in (
        "an id is",
        "cannot open",
        "yes or no",
        "255",
        "mean XFDT",
        "Farm Service",
        "is a rider",
        "31",
    ):
        assert said in outcome.err
    config = load_config(CONFIG)
    assert (config.site, config.mqtt.url, config.web.listen) == ("home", "mqtt://broker.lan", "0.0.0.0:8080")
    assert (config.accounts["main"].riders, config.accounts["main"].cycle_day) == (("CPP",), 12)
    assert config.mqtt.password_file.read_text() == " s3cret \n"
    assert config.web.password_file.read_text() == "page word\n"
    assert "s3cret" not in CONFIG.read_text() + outcome.out + outcome.err


def test_a_meter_that_probe_cannot_name_is_asked_for(at_a_terminal, url):
    answers = ["?", "pulse-counter-32", "0.01", "", "FD", ""]
    flags = f"--site s --url {url} --unit 2 --mqtt none --web none"
    outcome = at_a_terminal(answers, *flags.split())
    assert "eastron-sdm630" in outcome.err
    config = load_config(CONFIG)
    assert (config.meters["main"].kwh_per_pulse, config.mqtt, config.web) == (0.01, None, None)


@pytest.mark.parametrize("name", [name for name in catalog.builtin_ids() if catalog.load(name).incremental])
def test_an_incremental_schedule_asks_for_what_it_needs(at_a_terminal, name):
    rule = catalog.load(name).incremental
    thresholds = ["500"] * (1 if rule.thresholds == "one" else 2)
    flags = ["--site", "s", "--url", "none", "--cycle-day", "1", "--mqtt", "none", "--web", "none"]
    assert at_a_terminal([name, "lpl", "lots", *thresholds], *flags).status == 0
    assert load_config(CONFIG).accounts["main"].standard_tariff == "alabama-power/LPL"


def test_answers_that_end_early_write_nothing(at_a_terminal):
    outcome = at_a_terminal(["home"])
    assert (outcome.status, CONFIG.exists()) == (2, False)
    assert "ended early" in outcome.err


def test_with_no_terminal_it_does_not_wait_for_a_pipe_that_stays_open(tmp_path):
    command = [sys.executable, "-m", "agent", "init", "--config", tmp_path / "new.toml"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.wait(PATIENCE) == 2
        assert "--url and --tariff" in process.stderr.read()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--site a/b", "--site: an id is"),
        ("--tariff LPN", "--tariff: there is no built-in tariff"),
        ("--tariff Family_Dwelling", "`tariffs list` gives each one's id"),
        ("--tariff ILD", "needs standard_tariff"),
        ("--rider XYZ", "riders"),
        ("--cycle-day 0", "--cycle-day"),
        ("--set contract_capacty=300", "the nearest is contract_capacity"),
        ("--set contract_capacity", "KEY=VALUE"),
        ("--url ftp://meter", "--url: bad meter URL"),
        ("--url {url} --profile nonesuch", "--profile"),
        ("--url {url} --unit 3 --profile pulse-counter-32", "--kwh-per-pulse is needed"),
        ("--url {url} --multiplier nan", "--multiplier"),
        ("--mqtt mqtt://me:s3cret@broker", "keep credentials out"),
        ("--mqtt mqtts://broker --mqtt-ca-file absent.crt", "no file absent.crt"),
        ("--mqtt-username me --mqtt-password-file /dev/null", "must hold the password"),
        ("--mqtt none --mqtt-username me", "--mqtt-username has no use"),
        ("--web 8080", "--web: expected HOST:PORT"),
        ("--config .", "not a plain file"),
    ],
)
def test_bad_flags_name_the_cause_and_write_nothing(cli, url, flags, cause):
    outcome = cli("init", *NO_METER, *flags.format(url=url).split())
    assert outcome.status == 2
    assert cause in outcome.err
    assert not re.search(r"s3cret|\.init-", outcome.err)
    assert not list(Path().iterdir())


def test_an_absent_or_unknown_meter_needs_its_profile_named(cli, url):
    with refusing() as absent:
        for where in (["--url", absent], ["--url", url, "--unit", 2]):
            outcome = cli("init", *where, "--tariff", "FD")
            assert (outcome.status, CONFIG.exists()) == (1, False)
            assert "--profile" in outcome.err
        outcome = cli("init", "--url", absent, "--tariff", "FD", "--profile", "abb-b23")
    assert "cannot be read yet" in outcome.err
    assert load_config(CONFIG).meters["main"].profile == "abb-b23"


def test_only_force_replaces_a_config_and_it_keeps_the_old_one_and_its_ledger(cli):
    CONFIG.write_text('database = "years.db"')
    Path("years.db").touch()
    assert "--force" in cli("init", *NO_METER).err
    assert cli("init", *NO_METER, "--force", "--rider", "XYZ").status == 2
    assert CONFIG.read_text() == 'database = "years.db"'
    assert cli("init", *NO_METER, "--force").status == 0
    assert load_config(CONFIG).database == Path("years.db")
    assert Path("meter-agent.toml.old").read_text() == 'database = "years.db"'


def test_a_config_that_does_not_load_still_hands_on_its_ledger(cli):
    CONFIG.write_text('database = "years.db"\n[accounts.main]\ntarif = "FD"\nnot TOML')
    Path("years.db").touch()
    assert cli("init", *NO_METER, "--force").status == 0
    assert load_config(CONFIG).database == Path("years.db")


def test_a_password_goes_to_a_private_file_whatever_the_umask(cli, monkeypatch):
    flags = (*NO_METER, "--mqtt-username", "me", "--mqtt-password-file", "-")
    monkeypatch.setattr("sys.stdin", io.StringIO("p#ss wörd\r\nanother\n"))
    umask = os.umask(0)
    try:
        assert cli("init", *flags).status == 0
    finally:
        os.umask(umask)
    password = Path("mqtt-password")
    assert (password.stat().st_mode & 0o777, CONFIG.stat().st_mode & 0o777) == (0o600, 0o644)
    assert "mqtt-password exists already" in cli("init", *flags, "--config", "second.toml").err
    assert password.read_text(encoding="utf-8") == "p#ss wörd\n"


def test_actions_are_offered_last_and_only_with_a_password(cli, at_a_terminal):
    def web(answers):
        flags = ("--site", "s", "--url", "none", "--cycle-day", "1", "--mqtt", "none", "--force")
        assert at_a_terminal(["LPM", *answers], *flags).status == 0
        return load_config(CONFIG).web

    assert "needs --web-password-file" in cli("init", *NO_METER, "--allow-actions").err
    closed, no_sub_meters_or_loads = "n", ["", ""]
    assert not web([closed]).allow_actions
    assert not web([closed, *no_sub_meters_or_loads, "y", ""]).allow_actions
    assert web([closed, *no_sub_meters_or_loads, "y", "sesame"]).allow_actions
    assert Path("web-password").read_text() == "sesame\n"
    assert (
        cli("init", *NO_METER, "--force", "--allow-actions", "--web-password-file", "web-password").status
        == 0
    )
    assert load_config(CONFIG).web.allow_actions


def test_paths_are_taken_from_where_they_are_typed(cli):
    Path('my "own".toml').write_text('format = 1\nextends = "FD"')
    assert cli("init", "--url", "none", "--tariff", 'my "own".toml', "--config", "new/site.toml").status == 0
    assert load_config(Path("new/site.toml")).plan("main").metered


def test_set_takes_values_and_never_more_keys(cli):
    peaks = 'past_peaks={"2026-07" = 410.5}'
    sets = ["--set", peaks, "--set", "read_dates=[2026-01-12]", "--set", "supply=transmission"]
    assert cli("init", "--url", "none", "--tariff", "LPM", *sets).status == 0
    account = load_config(CONFIG).accounts["main"]
    assert (account.past_peaks, account.supply) == ({"2026-07": 410.5}, "transmission")
    assert str(account.read_dates[0]) == "2026-01-12"
    assert cli("init", *NO_METER, "--force", "--set", "cycle_day=2\n[control]").status == 2


@pytest.mark.slow
@settings(derandomize=True, deadline=None)
@given(st.text(min_size=1), st.text())
def test_text_stays_text(key, text):
    assert tomllib.loads(ConfigDraft({"mqtt": {key: [text]}}).text) == {"mqtt": {key: [text]}}


def test_an_installed_service_gets_its_config_and_ledger_in_its_own_folders(cli, tmp_path, monkeypatch):
    path, state = tmp_path / "etc/meter-agent/meter-agent.toml", tmp_path / "var/lib/meter-agent"
    monkeypatch.setattr("agent.config.reader.USUAL_PLACES", (CONFIG, path))
    for folder in (path.parent, state):
        folder.mkdir(parents=True)
    assert "systemctl" in cli("init", *NO_METER).out
    assert load_config(path).ledger_path == state / "ledger.db"
    assert not list(state.iterdir())


def test_the_manuals_example_works(cli, url):
    manual = (ROOT / "docs/install.md").read_text().replace("\\\n", " ")
    (line,) = re.findall(r"(?m)^sudo meter-agent (init --.*)", manual)
    Path("password.txt").write_text("s3cret")
    assert cli(*shlex.split(re.sub(r"--url \S+", f"--url {url}", line))).status == 0
    assert load_config(CONFIG).accounts["main"].past_peaks == {"2026-07": 410}


def test_of_several_sunspec_meters_the_grids_is_proposed(at_a_terminal, url):
    flags = f"--site s --url {url} --unit 4 --mqtt none --web none"
    outcome = at_a_terminal(["7", "", "", "FD", ""], *flags.split())
    assert "matches none" in outcome.err
    assert "It reads 3.00 kW and 7,000.0 kWh" in outcome.err
    assert load_config(CONFIG).meters["main"].sunspec_meter == "Export+Import"


def test_sunspec_meters_whose_names_do_not_tell_need_the_flag(cli, url):
    flags = ("--url", url, "--unit", 5, "--tariff", "FD")
    outcome = cli("init", *flags)
    assert (outcome.status, CONFIG.exists()) == (2, False)
    assert "--sunspec-meter is needed" in outcome.err
    assert "Consumption" in outcome.err
    assert cli("init", *flags, "--sunspec-meter", 2).status == 0
    assert load_config(CONFIG).meters["main"].sunspec_meter == 2


@pytest.mark.slow
def test_a_meter_on_unit_2_is_found(cli):
    with cable() as (near, far), Simulator(far, {2: SimulatedMeter("abb-b23", Steady(), Clock())}):
        assert cli("init", "--url", near.partition("?")[0], "--tariff", "FD").status == 0
    assert load_config(CONFIG).meters["main"].unit == 2


def test_a_dead_serial_line_is_reported_before_the_long_search(cli, monkeypatch):
    def silent(place, *_):
        print(f"trying {place.baud}", file=sys.stderr)
        return []

    monkeypatch.setattr("drivers.probe._probe_line", silent)
    outcome = cli("init", "--url", "rtu:///dev/meter", "--tariff", "FD")
    before, after = outcome.err.split("check its power")
    assert (outcome.status, "19200" in before, "19200" in after) == (1, False, True)


def test_another_unit_is_named_but_not_taken_for_the_one_stated(cli, url, monkeypatch):
    monkeypatch.setattr("agent.setup.wizard.modbus_questions.probe", partial(probe, timeout_seconds=0.01))
    outcome = cli("init", "--url", url, "--unit", 9, "--tariff", "FD")
    assert (outcome.status, CONFIG.exists()) == (1, False)
    assert "but unit 1 does" in outcome.err


ONLY_THE_RATE = ("--site", "s", "--url", "none", "--cycle-day", "1", "--mqtt", "none", "--web", "none")
PAPER = {"start": "2026-07-01", "end": "2026-08-01", "kwh": "1,000", "total": "$197.23"}


def account():
    return tomllib.loads(CONFIG.read_text())["accounts"]["main"]


@pytest.fixture
def old_rate(cli):
    """FD's first block of 2026, dated 2021."""
    Path("old.toml").write_text(
        'format = 1\nextends = "FD"\n[prices.2021-01]\nenergy = [{ cents = 13.4851 }]'
    )
    return "old.toml"


@pytest.mark.parametrize("name", ["XFDT+CPP", "smartpower", "xfdt + cpp"])
def test_a_rate_and_its_rider_in_one_name(at_a_terminal, name):
    assert "CPP goes with XFDT" in at_a_terminal(["FD+CPP", name], *ONLY_THE_RATE).err
    assert (account()["tariff"], account()["riders"]) == ("alabama-power/XFDT", ["CPP"])


def test_a_car_and_solar_panels_are_asked_about_last(at_a_terminal):
    outcome = at_a_terminal(["FD", "y", "y", "6.5 kW", "3", "0.03"], *ONLY_THE_RATE)
    assert "3 cents is 0.03" in outcome.err
    assert (account()["riders"], account()["generator_kw"]) == (["PEV", "RGB"], 6.5)
    assert account()["adjustments"][0]["export_per_kwh"] == 0.03


def test_solar_by_flags(cli):
    assert cli("init", *NO_METER, "--generator-kw", 6, "--export-per-kwh", 0.03).status == 0
    assert (account()["riders"], account()["generator_kw"]) == (["RGB"], 6)


def test_old_prices_are_fitted_from_the_last_bill(at_a_terminal, old_rate):
    # 14.50 + 1,000 kWh x (13.4851¢ + 1¢) + 28.79 of fuel + 1.50, and 4% tax
    wrong = ["2026-07-01", "2026-08-01", "1000", "3", "", "", ""]
    answers = [old_rate, "", "", "", "", "y", *wrong, "y", "soon", *PAPER.values()]
    assert "date from 2021-01" in at_a_terminal(answers, *ONLY_THE_RATE).err
    assert account()["adjustments"] == [{"from": "2026-07", "prices_of": "2021-01", "price_shift": 0.01}]


@pytest.mark.parametrize("answers", [[], [""], ["y", ""], ["y", "2026-07-01"]])
def test_the_paper_bill_is_easily_skipped(at_a_terminal, answers):
    no_sub_meters_or_loads = ["", ""]
    assert at_a_terminal(["LPM", *no_sub_meters_or_loads, *answers], *ONLY_THE_RATE).status == 0
    assert "adjustments" not in account()


@pytest.mark.parametrize(("total", "shifts"), [("197.23", [0.01]), ("3", [])])
def test_a_paper_bill_by_flags_keeps_the_config_whether_it_fits_or_not(cli, old_rate, total, shifts):
    flags = [f"--bill-{name}={value}" for name, value in (PAPER | {"total": total}).items()]
    assert "also needs --bill-start" in cli("init", *NO_METER, *flags[1:]).err
    outcome = cli("init", "--url", "none", "--tariff", old_rate, *flags)
    assert (outcome.status, "not fitted" in outcome.err) == (0, not shifts)
    assert [entry["price_shift"] for entry in account().get("adjustments", [])] == shifts
