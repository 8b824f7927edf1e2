"""From the first release, installed by its own installer, to this one. The tests share one system."""

import json
import time
from datetime import datetime, timedelta

import pytest

from tests.rig import CHICAGO, steady_file
from tests.systemd.live.pi import CONFIG, HEATER, LEDGER

ANSWERS = "--url tcp://127.0.0.1:5020 --profile eastron-sdm630 --tariff FD"
OWN_SETTINGS = "/etc/systemd/system/meter-agent.service.d/override.conf"
SPEED = 300

# A month ends while the old release runs on a fast clock. It is over a month ago, so that clock stays behind.
MONTH_END = (datetime.now(CHICAGO).replace(day=1) - timedelta(days=1)).date().replace(day=1)
MONTH_START = (MONTH_END - timedelta(days=1)).replace(day=1)
FIRST_READING = datetime.fromisoformat(f"{MONTH_END} 00:00").replace(tzinfo=CHICAGO) - timedelta(hours=3)


def stored(pi, query):
    script = f"import json, sqlite3; print(json.dumps([*sqlite3.connect('{LEDGER}').execute('{query}')]))"
    return json.loads(pi.run(f'python3 -c "{script}"', user="meter-agent"))


def history(pi, until):
    """What is in the files, and what the installed release makes of it."""
    columns = "source, start, wh, export_wh, varh, quality, revision, imported"
    return {
        "config": pi.file(CONFIG).read_text(),
        "intervals": stored(pi, f"SELECT {columns} FROM intervals WHERE start <= {until} ORDER BY 1, 2"),
        "bills": stored(pi, "SELECT account, start, end, closed_at, bill FROM bills ORDER BY 2"),
        "total": pi.ask(f"bill --month {MONTH_START:%Y-%m}")[0]["total"],
    }


@pytest.fixture(scope="module")
def pi(booted):
    pi, start = booted, FIRST_READING.timestamp()
    pi.sudo("old/systemd/install")
    pi.sudo(f"meter-agent init {ANSWERS}")
    pi.add_to(CONFIG, HEATER)
    steady_file(pi.file("/home/owner/usage.csv"), f"{MONTH_START}", f"{FIRST_READING:%F %R}", kw=8)
    pi.sudo("meter-agent import usage.csv")

    anchor = time.time()
    pi.start_house(start, SPEED, anchor)
    clock = f"--start {FIRST_READING:%FT%R} --speed {SPEED} --anchor {anchor}"
    program = f"/opt/meter-agent/current/bin/meter-agent run --config {CONFIG}"
    pi.add_to(OWN_SETTINGS, f"[Service]\nExecStart=\nExecStart={program} {clock}\n")
    pi.run("systemctl daemon-reload; systemctl start meter-agent")
    pi.until(lambda: stored(pi, "SELECT start FROM bills"), "the old release to close a bill")

    pi.run("systemctl stop meter-agent")
    pi.file(OWN_SETTINGS).write_text("[Unit]\nAfter=mosquitto.service\n")
    pi.start_house(start)
    pi.run("systemctl daemon-reload; systemctl start meter-agent")
    pi.shed_for_an_event()
    return pi


@pytest.fixture(scope="module")
def before(pi):
    ((until,),) = stored(pi, "SELECT MAX(start) FROM intervals WHERE NOT provisional")
    found = history(pi, until)
    measured = stored(pi, "SELECT wh FROM intervals WHERE quality = 3 ORDER BY wh")
    assert measured[len(measured) // 2] == [pytest.approx(2000, abs=20)]  # 8 kW
    assert json.loads(found["bills"][0][-1])["kwh"] == pytest.approx(
        8 * 24 * (MONTH_END - MONTH_START).days, rel=0.01
    )
    return until, found


def test_a_release_that_does_not_start_is_rolled_back(pi, before):
    until, found = before
    release = pi.run("realpath /opt/meter-agent/current")
    # Its daemon starts, the unit then fails, and the ledger is left with a meter's state in an unknown shape.
    spoil = "UPDATE state SET value = json_set(value, '$.doubts', json('[1, 2, 3]')) WHERE kind = 'meter'"
    script = f'import sqlite3\nsqlite3.connect("{LEDGER}", isolation_level=None).execute("{spoil}")'
    pi.add_to("/srv/spoil.py", script)
    lines = "[Service]\nExecStartPost=/bin/false\nExecStopPost=/usr/bin/python3 /srv/spoil.py\n"
    pi.run("cp -r new broken", user="owner")
    pi.add_to("/home/owner/broken/systemd/meter-agent.service", lines)
    done = pi.try_to("sudo broken/systemd/install", user="owner")
    assert (done.returncode, "called off" in done.stderr) == (1, True), done.stderr
    assert "The ledger is back as it was" in done.stderr
    assert pi.run("realpath /opt/meter-agent/current") == release
    assert pi.service("ActiveState") == "active"
    assert history(pi, until) == found
    pi.heater_turns("OFF")


def test_an_upgrade_keeps_the_history_the_config_and_the_shed_load(pi, before):
    until, found = before
    pid = pi.service("MainPID")
    pi.sudo("new/systemd/install")
    assert pi.service("MainPID") not in (pid, "0")
    assert len(pi.run("ls -d /opt/meter-agent/release-*").split()) == 1
    assert history(pi, until) == found
    assert "mosquitto.service" in pi.service("After")
    assert pi.ask("doctor")["ok"]

    # The event goes on, and the load comes back with a command that the old release lacks.
    pi.heater_turns("OFF")
    pi.sudo("meter-agent override heater --minutes 30")
    pi.heater_turns("ON")
    pi.until(lambda: pi.hear("meters/main/usage")["kw"] == 8, "the meter to show the heater")


def test_a_shutdown_restores_the_load_while_the_broker_is_still_up(pi):
    pi.try_to("meter-agent override heater --minutes 0")
    pi.heater_turns("OFF")
    pi.shut_down()
    after_shutdown = pi.heater[-1]
    pi.boot()
    assert after_shutdown == "ON"
    pi.heater_turns("OFF")
