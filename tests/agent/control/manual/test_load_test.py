"""`test-load`: its rules on a clock that the test moves, and the command against real parts."""

import json
import subprocess
import sys
import time
from contextlib import nullcontext

import pytest

from agent.cli import main
from agent.commands.loads import _wait_for_answer
from agent.control.manual.load_test import LoadTestResult
from agent.control.manual.requests import LoadRequest
from agent.ledger.database import Ledger
from drivers.model.clock import Clock
from drivers.simulator import LoadState, SimulatedMeter, Simulator
from tests.agent.control.premises import load
from tests.broker import Listener, eventually
from tests.rig import Agent, write_config


def ask(site, seconds=None, age=0):
    request = LoadRequest("test", "heater", seconds, "command", time.time() - age)
    with Ledger(site.config.ledger_path) as ledger:
        request.leave_in(ledger)
    return request


def result_of(site, request, seconds=120):
    site.run(seconds, site._kw)
    return LoadTestResult(**request.answer_in(site.ledger))


@pytest.mark.parametrize(("draws", "passed"), [(4.5, True), (3.5, True), (0, False), (1, False), (9, False)])
def test_the_meter_must_see_about_its_kw(premises, draws, passed):
    site = premises(load("heater", 4.5))
    site.draws["heater"] = draws
    result = result_of(site, ask(site), 180)
    assert (result.passed, result.drop_kw, result.return_kw) == (passed, draws, draws)
    assert site.actions("heater") == [("test", "test, by command"), ("restore", "test over")]


def test_a_relay_that_says_nothing_fails_it(premises):
    site = premises(load("heater", 4.5, state_topic="stat/heater"))
    site.send("/stat/heater", "ON")
    result = result_of(site, ask(site), 180)
    assert (result.passed, result.relay_shed, result.relay_restored) == (False, False, False)


def test_it_keeps_a_minimum_shed_and_begins_a_minimum_run(premises):
    site = premises(load("heater", 4.5, min_shed_minutes=3, min_run_minutes=5))
    assert result_of(site, ask(site), 240).seconds == 180
    assert "minimum run" in result_of(site, ask(site)).refused


@pytest.mark.parametrize("why", ["dry run", "off", "already shed", "override", "cannot be reached"])
def test_refusals(premises, why):
    site = premises(load("heater", 4.5, state_topic="stat/heater", dry_run=why == "dry run"))
    site.send("/stat/heater", "OFF" if why == "off" else "ON")
    if why == "already shed":
        site.event("10:00", "11:00", "shed")
    if why == "override":
        site.send("loads/heater/override/set", {"run_minutes": 10})
    site.broker.connected = why != "cannot be reached"
    assert why in result_of(site, ask(site)).refused
    assert "test" not in dict(site.actions("heater"))


def test_a_request_that_nobody_waits_for_sheds_nothing(premises):
    site = premises(load("heater", 4.5))
    ask(site, age=3600)
    site.until("10:02")
    assert site.commands("heater") == []


@pytest.mark.parametrize("fault", ["stop", "kill", "broker"])
def test_it_is_restored_whatever_happens(premises, fault):
    site = premises(load("heater", 4.5))
    request = ask(site, 60)
    site.until("10:00:30")
    assert site.state("heater")["cause"] == "test"
    if fault == "broker":
        site.broker.connected = False
        assert not result_of(site, request, 180).restored
        site.broker.connected = True
        site.site.connected()
    else:
        getattr(site, fault)()
        site.start()
    site.until("10:06")
    assert [command for _, command in site.switches("heater")] == ["OFF", "ON"]


@pytest.mark.parametrize("seconds", [None, 40])
def test_the_command_stops_waiting_once_the_result_is_overdue(premises, monkeypatch, seconds):
    site = premises(load("heater", 4.5))
    site.draws["heater"] = 0  # It is never seen, so the test takes as long as it can.
    request, began = ask(site, seconds), site.clock.now
    site.run(1, 1)
    answer = site.ledger.state.get("test", request.key)
    while site.site.controller.test:
        site.run(10, 1)
    took = site.clock.now - began
    site.ledger.state.put("test", request.key, answer)  # It is as if the result had not been written.
    ages = iter(range(0, 600, 10))
    monkeypatch.setattr(LoadRequest, "age_seconds", property(lambda _: next(ages)))
    monkeypatch.setattr(time, "sleep", lambda _: None)
    _wait_for_answer(site.ledger, request, lambda: False)
    assert took < next(ages)


class Heater:
    """A relay on the broker, and the house that its meter sees."""

    def __init__(self, client):
        self.on, self._client = True, client
        client.message_callback_add("cmnd/heater", self._obey)
        client.publish("stat/heater", "ON", retain=True)

    def _obey(self, _client, _data, message):
        self.on = message.payload == b"ON"
        self._client.publish("stat/heater", message.payload, retain=True)

    def state(self, at):
        return LoadState(1 + 4.5 * self.on, 0.0, 1_000_000.0, 0.0, 0.0)


@pytest.fixture
def real(tmp_path, mosquitto):
    with Listener(mosquitto.port) as device:
        heater = Heater(device.client)
        with Simulator("tcp://127.0.0.1:0", {1: SimulatedMeter("eastron-sdm630", heater, Clock())}) as meter:
            table = load("heater", 4.5, state_topic="stat/heater")
            yield heater, write_config(tmp_path, more=table, broker=mosquitto.url, url=meter.url, poll=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("running", [True, False])
def test_the_command_with_the_daemon_running_or_stopped(real, running, capsys):
    heater, config = real
    with Agent(config) if running else nullcontext() as agent:
        if agent:
            agent.says("running site")
        status = main(["test-load", "heater", "--seconds", "2", "--json", "--config", str(config)])
    result = json.loads(capsys.readouterr().out)
    assert (status, result["relay_shed"], result["relay_restored"], heater.on) == (0, True, True, True)
    assert (result["drop_kw"], result["return_kw"]) == pytest.approx((4.5, 4.5), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "seconds"), [("terminate", "600"), ("kill", "2")])
def test_the_load_comes_back_when_the_command_is_ended(real, ending, seconds):
    heater, config = real
    command = [sys.executable, "-m", "agent", "test-load", "heater", "--seconds", seconds, "--config", config]
    with subprocess.Popen(command) as process:
        eventually(lambda: not heater.on, what="the shed")
        getattr(process, ending)()
        eventually(lambda: heater.on, what="the restore")
