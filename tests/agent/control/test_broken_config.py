"""Restoring a load, and saying what is wrong, whatever has become of the config."""

import json
import signal

import pytest

from agent.commands.running_config import last_good_of
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.service.last_good import LastGoodConfig
from tests.agent.control.premises import load
from tests.agent.control.test_release import crash_while_shed
from tests.needs import free_port
from tests.rig import Agent, write_config

EDITS = {
    "a typo": lambda text: f"{text}max_shed_minuts = 300\n",
    "not TOML": lambda text: f"{text}[oops\n",
    "emptied": lambda _: "",
    "deleted": lambda _: None,
    "no load": lambda text: text.partition("[loads")[0],
    "no broker": lambda text: text.replace("[mqtt]\nurl", "# url"),
    "another broker": lambda text: text.replace('"mqtt://', f'"mqtt://127.0.0.1:{free_port()}" # '),
    "another ledger": lambda text: f'database = "other.db"\n{text}',
    "no password": lambda text: text.replace("[mqtt]", '[mqtt]\nusername = "a"\npassword_file = "gone"'),
}


@pytest.fixture
def config(tmp_path, mosquitto):
    return write_config(tmp_path, more=load("heater", 4.5), broker=mosquitto.url)


def edit(config, how):
    text = EDITS[how](config.read_text())
    config.unlink()
    if text is not None:
        config.write_text(text)


def record_as_shed(config):
    with Ledger(load_config(config).ledger_path) as ledger:
        ledger.state.put("load", "heater", ["cmnd/heater", "ON"])


@pytest.mark.parametrize("how", EDITS)
def test_release_restores_after_any_edit(config, listener, cli, how):
    last_good_of(config).save(load_config(config))
    record_as_shed(config)
    edit(config, how)
    assert cli("release", "--json").json == {"restored": ["heater"], "still_shed": []}
    assert listener.wait("cmnd/heater") == "ON"
    assert cli("release").out == "No load is shed.\n"


@pytest.mark.parametrize("how", ["a typo", "not TOML", "no load", "no password"])
def test_what_an_earlier_version_shed_is_restored_from_the_sound_part_of_the_config(
    config, listener, cli, how
):
    record_as_shed(config)
    edit(config, how)
    assert cli("release").status == 0
    assert listener.wait("cmnd/heater") == "ON"


def test_with_nothing_on_record_a_broken_config_is_not_passed_off_as_no_load_shed(config, cli):
    edit(config, "a typo")
    outcome = cli("release")
    assert outcome.status == 2 and "max_shed_minuts" in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("how", ["deleted", "another ledger", "another broker"])
def test_run_restores_whether_or_not_it_then_starts(config, listener, how):
    crash_while_shed(config, listener)
    edit(config, how)
    with Agent(config):
        listener.wait("cmnd/heater", lambda payload: payload == "ON")


def test_a_broker_that_was_away_is_still_owed_after_the_config_has_moved_on(config, listener, cli):
    last_good_of(config).save(load_config(config))
    record_as_shed(config)
    edit(config, "another ledger")
    last_good_of(config).save(load_config(config))
    assert cli("release", "--json").json["restored"] == ["heater"]


def test_the_service_keeps_its_note_in_its_state_folder_and_no_secret_in_it(tmp_path):
    folder, state = tmp_path / "etc/meter-agent", tmp_path / "var/lib/meter-agent"
    folder.mkdir(parents=True)
    state.mkdir(parents=True)
    (folder / "password").write_text("hunter2")
    config = write_config(folder, mqtt='username = "a"\npassword_file = "password"')
    settings = load_config(config)
    last_good_of(config).save(settings)
    config.unlink()
    (note,) = state.iterdir()
    assert "hunter2" not in note.read_text()
    assert last_good_of(config).routes()[0].serves(settings)
    note.write_text('[{"config": 3')
    assert LastGoodConfig(config, state).routes() == []


@pytest.mark.slow
def test_a_failed_reload_shows_until_a_good_one(config, listener, cli):
    good = config.read_text()
    with Agent(config) as agent:
        listener.wait("test/status")
        edit(config, "a typo")
        agent.process.send_signal(signal.SIGHUP)
        listener.wait("health", lambda health: "max_shed_minuts" in (health["config"] or ""))
        status = cli("status", "--json").json
        assert "old one stays" in status["problems"]["config"] and "heater" in status["loads"]
        assert "FAILED   reload" in cli("doctor").out
        config.write_text(good)
        assert "FAILED   reload" in cli("doctor").out
        listener.heard.clear()
        agent.process.send_signal(signal.SIGHUP)
        listener.wait("health", lambda health: health["config"] is None)


def test_doctor_names_a_silent_state_topic_and_a_limit_under_every_price(
    tmp_path, mosquitto, listener, cli, monkeypatch
):
    monkeypatch.setattr("agent.setup.checks.loads.LISTEN_SECONDS", 0.5)
    listener.send("stat/pump", "ON", retain=True)
    loads = (
        load("heater", 4, state_topic="stat/heatr"),
        load("pump", 1, state_topic="stat/pump", max_price=0.01),
    )
    write_config(tmp_path, more="\n".join(loads), broker=mosquitto.url)
    checks = json.loads(cli("doctor", "--json").out)["checks"]
    found = [(check["subject"], check["status"]) for check in checks if check["check"] == "load"]
    assert found == [("heater", "failed"), ("pump", "ok"), ("pump", "warning")]
