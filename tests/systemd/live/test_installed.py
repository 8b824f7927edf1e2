"""A new install under the hardened unit. The tests share it, and the last removes it."""

import json
import re
import time

import pytest

from tests.needs import ROOT
from tests.rig import steady_file
from tests.systemd.live.pi import CONFIG, HEATER, LEDGER

PAGE = "curl --silent --show-error --fail-with-body http://localhost:8080"
METER = "--url http://shelly.home:8081 --password-file meter"
ANSWERS = f"{METER} --tariff FD --web-password-file page --allow-actions"


@pytest.fixture(scope="module")
def pi(booted):
    booted.start_house(time.time() - 86400)
    booted.run("echo shelly >meter; echo sesame >page", user="owner")
    booted.sudo(f"new/systemd/install -- {ANSWERS}")
    booted.add_to(CONFIG, HEATER)
    booted.sudo("systemctl reload meter-agent")
    booted.hear("loads/heater/state")
    return booted


@pytest.fixture
def shed(pi):
    pi.shed_for_an_event()
    yield
    for event in pi.ask("event list"):
        pi.try_to(f"meter-agent event cancel {event['id']}")
    pi.heater_turns("ON")


def test_it_runs_confined_and_reads_a_meter_over_http(pi):
    assert (pi.service("ActiveState"), pi.service("NRestarts")) == ("active", "0")
    process = f"/proc/{pi.service('MainPID')}"
    assert pi.run(f"stat --format=%U {process}") == "meter-agent"
    status = dict(re.findall(r"(\w+):\t(.*)", pi.run(f"cat {process}/status")))
    assert (status["NoNewPrivs"], int(status["CapBnd"], 16)) == ("1", 0)
    writable = pi.try_to(f"touch {process}/root/etc/meter-agent/new")
    assert "Read-only file system" in writable.stderr
    assert pi.run(f"ls {process}/root/home") == ""

    assert pi.hear("meters/main/usage")["kw"] == 8
    assert pi.run(f"{PAGE}/healthz") == "ok"


def test_doctor_finds_no_failure(pi):
    checks = {check["check"]: check["status"] for check in pi.ask("doctor")["checks"]}
    assert [checks[name] for name in ("daemon", "meter", "broker", "ledger")] == ["ok"] * 4
    assert "files" not in checks
    # The page makes the same checks from inside the unit.
    page = pi.run(f"{PAGE}/setup --user me:sesame")
    assert (">OK<" in page, ">Failed<" in page) == (True, False), page
    # The unit may not ask the kernel about the clock, which is no cause for a warning.
    assert "set-ntp" not in page


def test_a_login_outlasts_a_restart(pi):
    assert "401" in pi.try_to(f"{PAGE}/").stderr
    pi.run(f"{PAGE}/login --data password=sesame --cookie-jar cookies")
    assert pi.run(f"stat --format='%U %a' {LEDGER}.logins") == "meter-agent 600"
    pi.sudo("systemctl restart meter-agent")
    pi.until(lambda: "Running bill" in pi.run(f"{PAGE}/ --cookie cookies"), "the first page")


def test_the_pages_own_processes_take_an_upload_and_compare_rates(pi):
    # It is large enough to be spooled to a temporary file.
    steady_file(pi.file("/root/usage.csv"), "2025-01-01", "2026-01-01", kw=2)
    assert "17,520 kWh" in pi.run(f"{PAGE}/upload --user me:sesame --form file=@usage.csv")
    assert pi.ask("bill --month 2025-07")[0]["kwh"] == 2 * 24 * 31

    def ranking():
        page = pi.run(f"{PAGE}/compare --user me:sesame")
        return "Working it out" not in page and page

    assert "Your usage on each rate" in pi.until(ranking, "the comparison")
    paper = "start=2025-07-01&end=2025-08-01&kwh=1488&total=200"
    assert "The paper bill is $200.00" in pi.run(f"{PAGE}/paper-bill --user me:sesame --data '{paper}'")


def test_test_load_sees_the_heater_with_and_without_the_daemon(pi):
    for action in ("stop", "start"):
        pi.sudo(f"systemctl {action} meter-agent")
        result = pi.ask("test-load heater")
        assert result["passed"]
        assert result["drop_kw"] == pytest.approx(4.5)
        assert pi.heater[-2:] == ["OFF", "ON"]


def test_override_lets_a_shed_load_run(pi, shed):
    assert "left alone until" in pi.sudo("meter-agent override heater --minutes 30")
    pi.heater_turns("ON")
    pi.sudo("meter-agent override heater --minutes 0")
    pi.heater_turns("OFF")


def test_the_service_reads_a_utilitys_meter_with_the_key_from_certificate(pi):
    made = pi.ask("certificate")
    assert pi.run(f"stat --format='%U %G %a' {made['key_file']}") == "root meter-agent 640"

    # The simulated meter admits the client whose certificate is in its folder.
    pi.run(f"install -D {made['cert_file']} /srv/riva/meter-client.crt")
    url = "https://127.0.0.1:8082"
    pi.run(
        f"systemd-run /srv/house/bin/meter-agent simulate --profile ieee2030.5 --url {url} --folder /srv/riva"
    )
    files = f'cert_file = "{made["cert_file"]}"\nkey_file = "{made["key_file"]}"'
    pi.add_to(CONFIG, f'[meters.utility]\nprofile = "ieee2030.5"\nurl = "{url}"\n{files}\n')
    pi.sudo("systemctl reload meter-agent")
    assert pi.hear("meters/utility/usage")["kw"] > 0


@pytest.mark.parametrize(("signal", "result"), [("KILL", "signal"), ("STOP", "watchdog")])
def test_after_a_kill_or_a_hang_the_load_is_restored_and_the_daemon_restarted(pi, shed, signal, result):
    pid, before = pi.service("MainPID"), len(pi.heater)
    pi.run(f"kill -{signal} {pid}")
    pi.heater_turns("ON")
    assert pi.service("MainPID") == "0"  # So it was the unit's `release`, and not the next daemon.
    pi.heater_turns("OFF")
    assert pi.heater[before:] == ["ON", "OFF"]
    assert f"Failed with result '{result}'" in pi.journal()


def test_it_starts_at_boot_after_a_power_cut(pi, shed):
    pi.cut_power()
    pi.boot()
    assert pi.service("ActiveState") == "active"
    pi.hear("meters/main/usage")


def test_the_manuals_steps_bring_the_site_back_on_a_new_card(pi):
    manual = (ROOT / "docs/operations.md").read_text()
    saving, restoring = (
        re.search(rf"(?s)## {heading}\n.*?```sh\n(.*?)```", manual)[1]
        for heading in ("Before you leave the site", "A dead SD card")
    )
    config, bill = pi.file(CONFIG).read_text(), pi.ask("bill --month 2025-07")[0]
    pi.run(saving, user="owner")
    pi.sudo("new/systemd/install --remove")
    pi.run("rm -r /etc/meter-agent /var/lib/meter-agent")

    pi.run(
        restoring.replace("meter-agent/systemd", "new/systemd").removesuffix("sudo reboot\n"), user="owner"
    )
    pi.shut_down()
    pi.boot()
    pi.hear("meters/main/usage")
    assert pi.file(CONFIG).read_text() == config
    assert pi.ask("bill --month 2025-07")[0]["total"] == bill["total"]
    # The utility's simulated meter is gone since the power cut, so `doctor` as a whole fails.
    checks = json.loads(pi.try_to("meter-agent doctor --json").stdout)["checks"]
    assert [check["subject"] for check in checks if check["status"] == "failed"] == ["utility"]


def test_removal_restores_the_load_and_keeps_the_config_and_ledger(pi):
    pi.shed_for_an_event()
    config = pi.file(CONFIG).read_text()
    pi.sudo("new/systemd/install --remove")
    pi.heater_turns("ON")
    assert pi.service("LoadState") == "not-found"
    assert pi.try_to("pgrep --uid meter-agent").stdout == ""
    assert pi.run("find /opt /usr/local /etc/systemd /etc/sysusers.d -name '*meter-agent*'") == ""
    assert pi.file(CONFIG).read_text() == config
    (event, *_) = json.loads(pi.run("/srv/house/bin/meter-agent event list --json"))
    assert event["kind"] == "shed"
