"""The command `override`, and the requests that it leaves in the ledger."""

import json
import time

import pytest

from agent.cli import main
from agent.control.manual.requests import LoadRequest
from agent.ledger.database import Ledger
from tests.agent.control.premises import DAY, load
from tests.rig import Agent, iso, write_config


@pytest.fixture
def site(premises):
    site = premises(load("heater", 4.5, min_shed_minutes=30))
    site.event("10:00", "11:00", "shed")
    site.until("10:01")
    return site


def override(config, minutes, *flags, name="heater"):
    return main(["override", name, "--minutes", str(minutes), "--config", str(config), *flags])


def test_it_is_kept_for_the_next_start_and_recorded_once(site, capsys):
    site.stop()
    assert override(site.config.path, 40) == 0
    assert "not running" in capsys.readouterr().out
    site.start()
    site.until("10:45")
    assert [(when[:4], what) for when, what in site.switches("heater")[1:]] == [
        ("10:0", "ON"),
        ("10:4", "OFF"),
    ]
    assert [reason for what, reason in site.actions("heater") if what == "override"] == [
        "run for 40 minutes, by command"
    ]


def test_its_minutes_count_from_when_it_was_asked(site):
    with Ledger(site.config.ledger_path) as ledger:
        LoadRequest("override", "heater", 1800, "the page", time.time() - 600).leave_in(ledger)
    site.until("10:02")
    assert site.state("heater")["until"][:16] == iso(f"{DAY} 10:21")[:16]
    assert ("override", "run for 30 minutes, by the page") in site.actions("heater")
    assert site.ledger.state.all("request") == {}


def test_it_says_so_when_a_crash_has_left_the_load_shed(site, capsys):
    site.kill()
    assert override(site.config.path, 10) == 1
    assert "still shed" in capsys.readouterr().out


def test_it_is_taken_while_the_broker_is_away_and_the_restore_follows(site):
    site.broker.connected = False
    with Ledger(site.config.ledger_path) as ledger:
        LoadRequest("override", "heater", 1800, "command", time.time()).leave_in(ledger)
    site.until("10:05")
    assert ("restore", "override") in site.actions("heater")
    assert site.ledger.state.get("load", "heater") is not None
    site.broker.connected = True
    site.site.connected()
    assert site.switches("heater")[1:] == [("10:05", "ON")]


@pytest.mark.parametrize(
    ("name", "minutes"), [("heater", -1), ("heater", "nan"), ("heater", 10081), ("car", 5)]
)
def test_bad_input_is_refused(site, name, minutes):
    assert override(site.config.path, minutes, name=name) == 2
    assert site.ledger.state.all("request") == {}


@pytest.mark.slow
def test_a_daemon_that_takes_no_commands_by_mqtt_takes_this_one(tmp_path, mosquitto, listener, capsys):
    config = write_config(
        tmp_path, more=load("heater", 4.5), mqtt="accept_commands = false", broker=mosquitto.url
    )
    span = ["--start", f"{DAY} 10:00", "--end", f"{DAY} 12:00"]
    with Agent(config, "--start", f"{DAY} 10:00") as agent:
        agent.says("running site")
        assert main(["event", "add", "--kind", "shed", *span, "--config", str(config)]) == 0
        listener.wait("cmnd/heater", lambda command: command == "OFF")
        capsys.readouterr()
        assert override(config, 30, "--json") == 0
        assert json.loads(capsys.readouterr().out)["state"]["until"].startswith(f"{DAY}T10:30")
        listener.wait("cmnd/heater", lambda command: command == "ON")
        assert override(config, 0) == 0
        assert capsys.readouterr().out == "heater has no override, and is shed: shed event.\n"
