import json
import os
import re
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from agent.ledger.database import Ledger
from agent.ledger.lock import daemon_lock
from agent.ledger.tables import RECOVERY
from agent.setup.checks.data import clock_is_synchronised
from drivers.model.clock import Clock
from drivers.simulator import RecordedLoad, SimulatedMeter, Simulator
from tests.broker import Mosquitto
from tests.drivers.support import LOOPBACK, Steady, Words, cable
from tests.needs import ROOT, free_port, program
from tests.refusing import refusing
from tests.rig import SELDOM, Agent, Rig, at, steady_file, write_config
from tests.systemd.support import as_root

ADJUSTED = """
[[accounts.main.adjustments]]
from = "2020-01"
prices_of = "2026-01"
price_shift = 0.02
fuel_per_kwh = 0.026
monthly_fee = 0.75
tax_percent = 4
"""


class Racing(Steady):
    """Its counter runs a hundred times as fast as its power."""

    def state(self, at):
        return self.now._replace(import_wh=(at % 3600) * 100 * self.now.kw / 3.6 + 1)


@pytest.fixture(scope="module")
def url():
    loads = {
        1: RecordedLoad(time.time(), 3600, [360_000], initial_wh=1000),
        2: Steady(kw=-5, import_wh=0),
        3: Steady(kw=0, kvar=0),
        4: Racing(),
    }
    devices = {unit: SimulatedMeter("schneider-pm5000", load, Clock()) for unit, load in loads.items()}
    with Simulator(LOOPBACK, devices | {5: Words({}, strict=True)}) as simulator:
        yield simulator.url


@pytest.fixture
def site(tmp_path, url, mosquitto):
    usual = {"url": url, "broker": mosquitto.url, "profile": "schneider-pm5000", "poll": 0.2}
    return lambda folder=tmp_path, **changes: write_config(folder, **usual | changes)


@pytest.fixture
def doctor(cli):
    """What is not ok, as {check: "status: detail -> remedy"}, with None for each check that is."""

    def run(*flags):
        outcome = cli("doctor", "--json", "--watch", 0.01, *flags)
        found, lines = json.loads(outcome.out), {}
        failed = any(check["status"] == "failed" for check in found["checks"])
        assert (outcome.status, found["ok"], outcome.err) == (int(failed), not failed, "")
        for check in found["checks"]:
            assert bool(check["remedy"]) == (check["status"] != "ok")
            said = lines.setdefault(check["check"], [])
            said += ["{status}: {detail} -> {remedy}".format(**check)] if check["remedy"] else []
        return {name: "\n".join(said) or None for name, said in lines.items()}

    return run


@pytest.fixture
def set_clock(monkeypatch):
    monkeypatch.setattr("agent.setup.checks.data.clock_is_synchronised", lambda: True)
    return lambda text: monkeypatch.setattr(
        "agent.commands.doctor.time", SimpleNamespace(time=lambda: at(text))
    )


def test_a_sound_site_passes_and_nothing_is_published_or_made(site, doctor, listener, set_clock, tmp_path):
    site(more=ADJUSTED)
    set_clock("2026-07-01 00:05")
    before = set(tmp_path.iterdir())
    checks = ("config", "meter", "readings", "broker", "clock", "disk", "ledger", "prices", "history")
    assert doctor() == dict.fromkeys(checks) | {"daemon": "warning: it is not running -> meter-agent run"}
    listener.send("last", "word")
    listener.wait("last")
    assert [message.topic for message in listener.heard] == ["last"]
    assert set(tmp_path.iterdir()) == before


def test_the_text_gives_each_remedy_and_a_count(site, cli):
    with refusing() as absent:
        site(url=f"tcp://{absent}")
        outcome = cli("doctor")
    assert outcome.status == 1
    assert re.search(r"(?m)^FAILED +meter main +cannot open .*\n +-> check its power", outcome.out)
    assert outcome.out.splitlines()[-1].startswith("1 failed, ")


@pytest.mark.slow
def test_a_running_daemon_is_asked_and_left_undisturbed(site, doctor, listener):
    with cable() as (near, far), Simulator(far, {1: SimulatedMeter("schneider-pm5000", Steady(), Clock())}):
        config = site(url=near)
        with Agent(config):
            listener.wait("usage")
            listener.wait("health", lambda health: not health["broker"])
            found = doctor()  # The daemon has locked the port, so opening it would fail.
            assert [found[check] for check in ("daemon", "meter", "readings", "broker")] == [None] * 4
            config.write_text(f'{config.read_text()}[meters.new]\nprofile = "sunspec"\nurl = "{near}"')
            assert "reload" in doctor()["meter"]
            listener.send("last", "word")
            listener.wait("last")
            assert listener.payloads("meter-agent/test/status") == ["online"]


@pytest.mark.slow
def test_the_daemons_own_trouble_with_a_meter_is_passed_on(site, doctor, listener):
    with refusing() as absent, Agent(site(url=f"tcp://{absent}")):
        listener.wait("meters/main/status")
        assert doctor()["meter"].startswith("failed: cannot open")


def test_a_daemon_that_does_not_answer_fails_and_keeps_its_meters(site, doctor, tmp_path, monkeypatch):
    site()
    monkeypatch.setattr("agent.ledger.daemon_requests.TIMEOUT_SECONDS", 0.1)
    with daemon_lock(tmp_path / "ledger.db"), Ledger(tmp_path / "ledger.db"):
        found = doctor()
    assert found["daemon"].startswith("failed")
    assert "meter" not in found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "check", "pattern"),
    [
        ({"meter": "pol_seconds = 1"}, "config", "failed: .*nearest is poll_seconds"),
        ({"profile": "nonesuch"}, "config", "failed: .*nonesuch"),
        ({"mqtt": 'username = "me"\npassword_file = "absent"'}, "config", "failed: .*absent"),
        (
            {"account": 'tariff = "FD"\ncontract_capacity = 5'},
            "config",
            "warning: contract_capacity has no use",
        ),
        ({"more": '[accounts.other]\ntariff = "FD"'}, "config", "warning: no meter feeds"),
        ({"meter": "unit = 9\ntimeout_seconds = 0.05"}, "meter", "failed: .*unit id"),
        ({"meter": "unit = 5"}, "meter", "failed: .*check the profile"),
        ({"meter": "unit = 2"}, "readings", "warning: .*reversed = true"),
        ({"meter": "unit = 3"}, "readings", "warning: it shows no load"),
        ({"meter": "multiplier = 1e6"}, "readings", "failed: .*multiplier"),
        ({"account": 'tariff = "LPM"'}, "prices", "warning: LPM's prices date from 2025-01.*reconcile"),
        ({"account": 'tariff = "FD"\nread_dates = [2024-01-12]'}, "prices", "read_dates ends at 2024-01-12"),
    ],
)
def test_a_fault_is_found_and_has_its_remedy(site, doctor, changes, check, pattern):
    site(**changes)
    assert re.search(pattern, doctor()[check])


def test_no_config_at_all(doctor):
    assert re.match("failed: there is no config.*init", doctor()["config"])


def test_power_is_held_against_the_counter(site, doctor):
    site(meter="unit = 4")
    assert re.match("failed: power reads 48 kW but .*CT and PT ratios", doctor("--watch", 30)["readings"])


def test_a_broker_that_is_down_or_refuses_us(site, doctor, tmp_path):
    with refusing() as absent:
        site(broker=f"mqtt://{absent}")
        assert re.match("failed: .*that it is running", doctor()["broker"])
    (tmp_path / "password").write_text("wrong horse")
    (tmp_path / "password").chmod(0o644)
    with Mosquitto(tmp_path, "allow_anonymous false") as strict:
        site(broker=strict.url, mqtt='username = "me"\npassword_file = "password"')
        found = doctor()
    assert re.match("failed: .*password_file", found["broker"])
    assert re.match("warning: every user can read .*chmod 600", found["files"])
    assert "horse" not in str(found)


def test_the_pages_port_is_taken(site, doctor, mosquitto):
    site(more=f'[web]\nlisten = "127.0.0.1:{mosquitto.port}"')
    assert re.match("failed: .*in use.*listen", doctor()["page"])
    site(more=f'[web]\nlisten = "127.0.0.1:{free_port()}"')
    assert doctor()["page"] is None


def test_the_manuals_broker_lets_in_those_with_a_password(site, doctor, tmp_path):
    (lines,) = re.findall(r"(?s)```\nlistener 1883\n(.*?)```", (ROOT / "docs/install.md").read_text())
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", tmp_path / "passwords", "me", "s3cret"], check=True
    )
    (tmp_path / "password").write_text("s3cret")
    with Mosquitto(tmp_path, lines.replace("/etc/mosquitto", str(tmp_path))) as broker:
        site(broker=broker.url)
        assert doctor()["broker"].startswith("failed")
        site(broker=broker.url, mqtt='username = "me"\npassword_file = "password"')
        assert doctor()["broker"] is None


def test_a_clock_that_is_unset_behind_the_ledger_or_adrift(site, doctor, set_clock, monkeypatch):
    with Rig(site(poll=60), "2026-07-15 12:00") as rig:
        rig.run("2026-07-15 13:01", kw=4)
    set_clock("1970-01-02 00:00")
    assert "nothing can be priced" in doctor()["clock"]
    set_clock("2026-07-15 07:00")
    assert re.match("failed: .*runs to 2026-07-15 18:00 UTC", doctor()["clock"])
    set_clock("2026-07-15 13:01")
    monkeypatch.setattr("agent.setup.checks.data.clock_is_synchronised", lambda: False)
    assert re.match("warning: .*set-ntp", doctor()["clock"])


@pytest.mark.parametrize(("answer", "expected"), [(0, True), (5, False), (-1, None)])
def test_a_kernel_that_may_not_be_asked_says_nothing_of_the_clock(monkeypatch, answer, expected):
    # These are adjtimex(2)'s TIME_OK, its TIME_ERROR, and a refusal.
    monkeypatch.setattr("ctypes.CDLL", lambda _: SimpleNamespace(ntp_adjtime=lambda _: answer))
    assert clock_is_synchronised() is expected


@pytest.mark.parametrize(
    ("megabytes", "flag", "start"),
    [(1, 0, "failed: only 1 MB"), (100, 0, "warning: only 100 MB"), (9000, os.ST_RDONLY, "failed: ")],
)
def test_a_disk_that_is_full_or_read_only(site, doctor, monkeypatch, megabytes, flag, start):
    site()
    monkeypatch.setattr(
        "os.statvfs", lambda _: SimpleNamespace(f_bavail=megabytes, f_frsize=10**6, f_flag=flag)
    )
    assert doctor()["disk"].startswith(start)


def test_a_ledger_that_was_recovered_is_newer_or_is_damaged(site, doctor, tmp_path):
    site()
    path = tmp_path / "ledger.db"
    with Ledger(path) as ledger:
        ledger.state.put("site", RECOVERY, {"time": time.time(), "notice": "LEDGER SET ASIDE"})
        assert doctor()["ledger"].startswith("warning: LEDGER SET ASIDE")
        ledger.db.execute("PRAGMA user_version = 99")
    assert re.match("failed: .*format 99", doctor()["ledger"])
    damaged = path.read_bytes()[:4096].ljust(path.stat().st_size, b"\xff")
    path.write_bytes(damaged)
    assert re.match("failed: .*damaged.*backup", doctor()["ledger"])
    assert path.read_bytes() == damaged


@pytest.mark.slow
def test_backups_that_have_stopped(site, doctor, set_clock):
    with Rig(site(poll=900), "2026-07-01 00:00", SELDOM) as rig:
        rig.run("2026-07-04 00:00", kw=4)
    set_clock("2026-07-04 00:00")
    assert "over two days behind" in doctor()["ledger"]


def test_missing_history_until_it_is_imported_or_set(site, doctor, cli, set_clock, tmp_path):
    site(account='tariff = "LPM"')
    set_clock("2026-01-03 00:15")
    assert re.search(
        "2025-06, 2025-07, 2025-08, 2025-09.*past_peaks.*\n.*lacks 48 hours", doctor()["history"]
    )
    peaks = ", ".join(f'"2025-0{month}" = 300' for month in (6, 7, 8, 9))
    site(account=f'tariff = "LPM"\npast_peaks = {{ {peaks} }}')
    cli("import", steady_file(tmp_path / "usage.csv", "2026-01-01", "2026-01-03", kw=100))
    assert doctor()["history"] is None


def test_a_price_is_found_by_the_local_hour(site, doctor, cli, set_clock, tmp_path):
    site(account='tariff = "RTP"\ntimezone = "America/St_Johns"', more=ADJUSTED)
    set_clock("2026-01-03 10:15")  # It is 12:45 in Newfoundland.
    assert doctor()["prices"].startswith("failed: this hour has no price")
    (tmp_path / "prices.csv").write_text("start,price\n2026-01-03T12:00,0.04\n2026-01-03T13:00,0.05")
    cli("import", "--prices", "prices.csv")
    assert doctor()["prices"] is None


@pytest.mark.slow
@as_root
def test_under_sudo_it_finds_what_the_service_cannot_reach(site, doctor, tmp_path):
    folder, state, home = (tmp_path / name for name in ("etc/meter-agent", "var/lib/meter-agent", "home/pi"))
    for each in (folder, state, home):
        each.mkdir(parents=True)
    for each in (tmp_path, *tmp_path.rglob("*")):
        each.chmod(0o755)
    os.chown(state, 990, 990)

    def files(database, password):
        config = site(folder, mqtt=f'username = "me"\npassword_file = "{password}"')
        config.write_text(f'database = "{database}"\n{config.read_text()}')
        config.chmod(0o644)
        return doctor("--config", config).get("files")

    ledger, password = state / "ledger.db", folder / "password"
    for each in (password, home / "password"):
        each.touch(0o600)
        each.write_text("sesame")
    assert "cannot see" in files(ledger, home / "password")
    assert re.match("failed: the service cannot read .*chmod 640", files(ledger, password))
    os.chown(password, 0, 990)
    password.chmod(0o640)
    assert files(ledger, password) is None
    assert f'set database = "{ledger}"' in files("ledger.db", password)
    Ledger(ledger).close()
    assert re.match("failed: the service cannot write .*chown", files(ledger, password))

    stick, drop_in = tmp_path / "stick", Path("etc/systemd/system/meter-agent.service.d/override.conf")
    stick.mkdir()
    os.chown(stick, 990, 990)
    drop_in.parent.mkdir(parents=True)
    drop_in.write_text(f"[Service]\nReadWritePaths=-{stick}\n")
    assert files(stick / "ledger.db", password) is None
