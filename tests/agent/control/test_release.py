"""The real process and Mosquitto: commands on the wire, stops, crashes and `release`."""

import signal
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from itertools import groupby

import pytest

from agent.config import load_config
from agent.ledger.database import Ledger, LedgerError
from drivers.model.clock import Clock
from drivers.simulator import RecordedLoad, SimulatedMeter, Simulator
from tests.agent.control.premises import load
from tests.broker import Listener, eventually
from tests.rig import Agent, write_config

pytestmark = pytest.mark.slow

SITE = "meter-agent/test"
LOADS = f"{load('heater', 4.5)}\n{load('pump', 1, shed_on=['peak'])}\n[control]\nrepeat_seconds = 1"


@pytest.fixture
def config(tmp_path, mosquitto):
    return write_config(tmp_path, more=LOADS, broker=mosquitto.url)


def switches(listener, name="heater"):
    return [payload for payload, _ in groupby(listener.payloads(f"cmnd/{name}"))]


def shed(listener, seconds=600):
    listener.wait("test/status", lambda status: status == "online")
    start, end = (datetime.fromtimestamp(time.time() + ahead, UTC).isoformat() for ahead in (0, seconds))
    listener.send(f"{SITE}/accounts/main/event/set", {"kind": "shed", "start": start, "end": end})
    listener.wait("cmnd/heater")


def crash_while_shed(config, listener):
    with Agent(config):
        shed(listener)
    listener.wait("test/status", lambda status: status == "offline")


def actions(config):
    with Ledger(load_config(config).ledger_path) as ledger:
        return [(action.action, action.reason) for action in ledger.actions.latest()]


def test_commands_are_repeated_at_qos_1_never_retained_and_undone_on_stop(config, mosquitto, listener, cli):
    listener.send(f"{SITE}/loads/heater/override/set", {"run_minutes": 60}, retain=True)
    with Agent(config) as agent:
        shed(listener)
        eventually(lambda: len(listener.payloads("cmnd/heater")) >= 3)
        with Listener(mosquitto.port) as late:
            late.wait("cmnd/heater")
        refused = cli("release")
        agent.stop()
    listener.wait("test/status", lambda status: status == "offline")
    assert {(heard.qos, heard.retained) for heard in late.messages("cmnd/#")} == {(1, False)}
    assert (switches(listener), switches(listener, "pump")) == (["OFF", "ON"], [])
    assert actions(config) == [("shed", "shed event"), ("restore", "the agent stopped")]
    assert refused.status == 2
    assert "the daemon is running" in refused.err


def test_a_live_override_restores(config, listener):
    with Agent(config):
        shed(listener)
        listener.send(f"{SITE}/loads/heater/override/set", {"run_minutes": 60})
        listener.wait("heater/state", lambda state: state["override"])
    assert switches(listener) == ["OFF", "ON"]


def test_release_restores_after_a_crash_and_only_once(config, mosquitto, listener, cli):
    crash_while_shed(config, listener)
    assert cli("release", "--json").json == {"restored": ["heater"], "still_shed": []}
    listener.wait("cmnd/heater", lambda payload: payload == "ON")
    assert cli("release").out == "No load is shed.\n"
    assert actions(config)[1:] == [("restore", "released")]
    with Listener(mosquitto.port) as late:
        assert late.wait("heater/state")["state"] == "running"
    assert (late.messages("cmnd/#"), switches(listener, "pump")) == ([], [])


def test_what_release_cannot_restore_the_next_start_does(config, mosquitto, listener, cli, monkeypatch):
    monkeypatch.setattr("agent.commands.release.RELEASE_SECONDS", 0.2)
    crash_while_shed(config, listener)
    mosquitto.stop()
    outcome = cli("release")
    assert outcome.status == 1
    assert "heater still shed" in outcome.err
    mosquitto.start()
    with Listener(mosquitto.port) as relay, Agent(config, "--start", "2099-01-01 00:00"):
        assert relay.wait("cmnd/heater") == "ON"


def test_release_restores_every_load_when_the_ledger_is_ruined(config, listener, cli):
    load_config(config).ledger_path.write_bytes(b"not a database" * 1000)
    outcome = cli("release", "--json")
    assert outcome.json["restored"] == ["heater", "pump"]
    assert "it is not known which loads are shed" in outcome.err
    assert listener.wait("cmnd/pump") == "ON"


def test_release_restores_what_is_on_record_when_the_disk_keeps_the_ledger_shut(
    config, listener, cli, monkeypatch
):
    with Ledger(load_config(config).ledger_path) as ledger:
        ledger.state.put("load", "heater", ["cmnd/heater", "ON"])

    def full(_config):
        raise LedgerError("disk I/O error")

    monkeypatch.setattr("agent.commands.release.open_ledger", full)
    assert cli("release", "--json").json["restored"] == ["heater"]
    assert listener.wait("cmnd/heater") == "ON"


def test_release_with_no_ledger_makes_none(config, cli):
    assert cli("release").out == "No load is shed.\n"
    assert not load_config(config).ledger_path.exists()


def test_a_broker_that_returns_after_the_event_hears_only_the_restore(config, mosquitto, listener):
    with Agent(config) as agent:
        shed(listener, seconds=5)
        mosquitto.stop()
        agent.says("restore heater")
        # Held, so that the relay is subscribed before the agent is back.
        agent.process.send_signal(signal.SIGSTOP)
        mosquitto.start()
        with Listener(mosquitto.port) as relay:
            agent.process.send_signal(signal.SIGCONT)
            relay.wait("test/status")
    assert switches(relay) == ["ON"]


def test_a_peak_shed_ends_when_the_meter_goes(tmp_path, mosquitto, listener):
    start = datetime(2026, 7, 15, 15, tzinfo=UTC)
    meter = SimulatedMeter("eastron-sdm630", RecordedLoad(time.time(), 3600, [150_000]), Clock())
    with ExitStack() as serving:
        url = serving.enter_context(Simulator("tcp://127.0.0.1:0", {1: meter})).url
        account = 'tariff = "LPM"\ndemand_target_kw = 100'
        heater = load("heater", 20, min_shed_minutes=0)
        config = write_config(tmp_path, account, heater, broker=mosquitto.url, url=url, poll=0.2)
        with Agent(config, "--start", start.isoformat()):
            listener.wait("cmnd/heater")
            serving.close()
            listener.wait("heater/state", lambda _: switches(listener) == ["OFF", "ON"])
            eventually(lambda: ("restore", "meter lost") in actions(config))
