"""The real daemon, `release`, `status` and `doctor`, on a site with no broker."""

import json
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from functools import partial

import pytest

from tests.agent.control.entities.house import COOLING, obey, write_config
from tests.broker import eventually
from tests.rig import Agent

HALL = COOLING[0]


def set_point(ha):
    return ha.states[HALL]["attributes"]["temperature"]


@pytest.fixture
def agent(ha, tmp_path, cli):
    """A daemon that has set the thermostat back."""
    ha.set_state(*COOLING)
    ha.on_call = partial(obey, ha)
    config = write_config(tmp_path, ha, HALL)
    start, end = (datetime.fromtimestamp(time.time() + ahead, UTC).isoformat() for ahead in (0, 600))
    added = cli("event", "add", "--kind", "shed", "--start", start, "--end", end)
    assert added.status == 0, added.err
    with Agent(config) as agent:
        eventually(lambda: set_point(ha) == 79, what=agent.log)
        yield agent


@pytest.mark.slow
def test_a_stop_restores(agent, ha, cli):
    assert cli("status", "--json").json["loads"]["x"]["state"] == "shed"
    ha.online = False
    agent.says("loads cannot be switched")
    assert "home_assistant: Home Assistant at" in cli("status").out
    ha.online = True
    eventually(lambda: "home_assistant" not in cli("status").out)
    agent.stop()
    assert (set_point(ha), cli("release").out.strip()) == (75, "No load is shed.")


@pytest.mark.slow
def test_release_restores_by_the_last_good_config_once_home_assistant_is_back(agent, ha, cli, tmp_path):
    agent.kill()
    (tmp_path / "meter-agent.toml").write_text("[broken")
    ha.online = False
    refused = cli("release")
    assert refused.status == 1
    assert f"x still shed: Home Assistant at {ha.url}" in refused.err
    ha.online = True
    assert (cli("release").out.strip(), set_point(ha)) == ("Restored x.", 75)
    files = [path for path in tmp_path.iterdir() if path.is_file() and path.name != "ha-token"]
    assert not [path for path in files if ha.token.encode() in path.read_bytes()]


@pytest.mark.slow
def test_the_next_start_restores_a_load_that_the_config_has_dropped(agent, ha, tmp_path):
    agent.kill()
    with Agent(write_config(tmp_path, ha, None)):
        eventually(lambda: set_point(ha) == 75)


@pytest.mark.slow
def test_what_it_was_is_salvaged_from_a_damaged_ledger(agent, ha, tmp_path):
    agent.kill()
    path = tmp_path / "ledger.db"
    with closing(sqlite3.connect(path)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'events'").fetchone()
        (size,) = db.execute("PRAGMA page_size").fetchone()
    with path.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    with Agent(tmp_path / "meter-agent.toml") as again:
        again.says("damaged")
        eventually(lambda: set_point(ha) == 75, what=again.log)


@pytest.mark.parametrize(
    ("entity", "keys", "expected"),
    [
        (HALL, {}, [("ok", "can be shed"), ("warning", "has no timer of its own")]),
        (HALL, {"timer": "timer.hall"}, [("ok", "can be shed")]),
        (HALL, {"timer": "timer.hal"}, [("failed", "no entity timer.hal")]),
        ("climate.hal", {"timer": "timer.hall"}, [("failed", "no entity climate.hal")]),
        (HALL, {"timer": "timer.hall", "restore_payload": "home"}, [("failed", "not 'home'")]),
        (HALL, {"timer": "timer.hall", "prepare_payload": 70, "shed_payload": "eco"}, [("failed", "alike")]),
        (
            HALL,
            {"timer": "timer.hall", "plug_entity": "sensor.plug", "needs_kwh": 9, "ready_by": "07:00"},
            [("ok", "can be shed"), ("warning", "no entity sensor.plug")],
        ),
    ],
)
def test_doctor_checks_the_entity_and_its_timer(ha, tmp_path, cli, entity, keys, expected):
    ha.set_state(*COOLING)
    ha.set_state("timer.hall", "idle")
    write_config(tmp_path, ha, entity, **keys)
    checks = json.loads(cli("doctor", "--json", "--watch", 0.01).out)["checks"]
    found = [check for check in checks if check["check"] == "load"]
    for check, (status, words) in zip(found, expected, strict=True):
        assert (check["status"], words in check["detail"]) == (status, True), check
    assert not ha.calls


@pytest.mark.slow
def test_the_client_is_not_imported_until_a_site_needs_it():
    code = "import sys, agent.commands.run; sys.exit('websocket' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
