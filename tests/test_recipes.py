"""config/recipes against the real agent and Mosquitto. Home Assistant's own is run in tests/interop."""

import json
import os
import re
import subprocess
import threading
import tomllib
from contextlib import closing
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import pairwise
from urllib.request import urlopen

import pytest

from agent.cli import main
from agent.control.settings import ControlSettings
from drivers.model.clock import Clock
from drivers.simulator import LoadState, SimulatedMeter, Simulator
from tests.broker import PATIENCE, Listener, eventually
from tests.needs import ROOT, free_port, program
from tests.relays import Shelly, Tasmota
from tests.rig import Agent, iso

RECIPES = ROOT / "config" / "recipes"
START = iso("2020-07-15 13:00")
EVENT_TOPIC = "meter-agent/home/accounts/main/event/set"
EVENT = {"id": "hot", "kind": "shed", "start": START, "end": iso("2020-07-25 13:00")}
REPEAT_SECONDS = ControlSettings().repeat_seconds


def recipe(name):
    return (RECIPES / name).read_text()


def write_home(folder, mosquitto, more, account='tariff = "XFDT"\nriders = ["CPP"]'):
    path = folder / "meter-agent.toml"
    path.write_text(f'site = "home"\n[mqtt]\nurl = "{mosquitto.url}"\n[accounts.main]\n{account}\n{more}')
    return path


@pytest.fixture(params=["tasmota", "shelly"])
def make(request):
    return request.param


@pytest.fixture
def relay(make, mosquitto, listener):
    """On, and silent since before the agent starts."""
    with Listener(mosquitto.port) as device:
        if make == "tasmota":
            relay = Tasmota(device.client, re.search(r"console: +Backlog (.*)", recipe("tasmota.toml"))[1])
        else:
            relay = Shelly(device.client, recipe("shelly.js"))
        with closing(relay):
            eventually(lambda: listener.heard, what="the relay's state")
            yield relay


@pytest.fixture
def start_agent(make, tmp_path, mosquitto):
    config = write_home(tmp_path, mosquitto, recipe(f"{make}.toml"))
    return lambda: Agent(config, "--start", START, "--speed", 300)


def shed(listener, relay):
    listener.wait("home/status")
    listener.send(EVENT_TOPIC, EVENT)
    eventually(lambda: not relay.on, what="the relay to open")


@pytest.mark.slow
def test_repeats_hold_a_relay_off_and_its_timer_ends_the_shed_of_a_dead_agent(relay, start_agent, listener):
    with start_agent():
        shed(listener, relay)
        for _ in range(7):
            heard = relay.commands
            relay.wait(REPEAT_SECONDS)
            eventually(lambda heard=heard: relay.commands > heard, what="a repeat")
        assert relay.history == [True, False]
    listener.wait("home/status", lambda status: status == "offline")
    eventually(lambda: relay.wait(300) or relay.on, what="the relay's timer")

    with start_agent():
        eventually(lambda: relay.history == [True, False, True, False], what="the next run to shed it again")


def test_a_restore_leaves_no_timer_to_undo_the_occupants_switching_off(relay, start_agent, listener):
    with start_agent() as agent:
        shed(listener, relay)
        listener.send(EVENT_TOPIC, {"id": "hot", "cancel": True})
        eventually(lambda: relay.on, what="the relay to close")
        agent.stop()
    relay.switch(False)
    relay.wait(3600)
    assert relay.history == [True, False, True, False]


def test_a_load_that_the_occupant_switched_off_is_sent_nothing(relay, start_agent, listener):
    relay.switch(False)
    with start_agent() as agent:
        listener.wait("water_heater/state", lambda state: state["reason"] == "switched off")
        listener.send(EVENT_TOPIC, EVENT)
        listener.wait("main/event", lambda event: event["state"] == "active")
        agent.stop()
    assert (relay.commands, relay.on) == (0, False)


def test_a_relay_that_restarts_warm_while_shed_comes_on_with_no_agent(make, relay, listener):
    table = tomllib.loads(recipe(f"{make}.toml"))["loads"]["water_heater"]
    listener.send(table["topic"], table["shed_payload"])
    eventually(lambda: not relay.on, what="the relay to open")
    relay.restart_warm()
    assert relay.history == [True, False, True]


DEMAND_TARIFF = """
format = 1
name = "Twelve dollars a kW"
timezone = "America/Chicago"
[prices.2020-01]
demand = [{ dollars = 12 }]
energy = [{ cents = 10 }]
"""


class SixKilowatts:
    def state(self, at):
        return LoadState(6.0, 0.0, 1_000_000.0, 0.0, 0.0)


@pytest.fixture
def page(request, tmp_path, mosquitto, listener):
    """The address of the page of an agent with a meter, on the account that a test may give."""
    port = free_port()
    (tmp_path / "demand.toml").write_text(DEMAND_TARIFF)
    with Simulator(
        "tcp://127.0.0.1:0", {1: SimulatedMeter("eastron-sdm630", SixKilowatts(), Clock())}
    ) as meter:
        more = (
            f'[meters.main]\nprofile = "eastron-sdm630"\nurl = "{meter.url}"\naccount = "main"\n'
            f'[web]\nlisten = "127.0.0.1:{port}"\n'
        )
        with Agent(
            write_home(tmp_path, mosquitto, more, *getattr(request, "param", ())), "--start", START
        ) as agent:
            agent.says("running site")
            listener.wait("home/status")
            yield f"http://127.0.0.1:{port}"


def test_evcc_finds_quarter_hour_prices_and_watts_where_its_recipe_looks(page, listener):
    setting = dict(re.findall(r"^ *(\w+): +(\S+)", recipe("evcc.yaml"), re.MULTILINE))
    peak = {"kind": "critical-peak", "start": iso("2020-07-15 14:00"), "end": iso("2020-07-15 15:00")}
    listener.send(EVENT_TOPIC, peak)
    listener.wait("main/event/result")
    listener.wait("main/forecast", lambda slots: any(slot["value"] > 0.3 for slot in slots))

    with urlopen(setting["uri"].replace("http://127.0.0.1:8080", page), timeout=PATIENCE) as response:
        slots = json.load(response)
    assert [slot["value"] for slot in slots[:9]] == [0.153961] * 4 + [0.328961] * 4 + [0.153961]
    assert len(slots) >= 192 and all(one["end"] == other["start"] for one, other in pairwise(slots))
    lengths = {datetime.fromisoformat(s["end"]) - datetime.fromisoformat(s["start"]) for s in slots}
    assert {length.total_seconds() for length in lengths} == {900}
    assert listener.wait(setting["topic"])[setting["jq"].removeprefix(".")] * int(setting["scale"]) == 6000


def run_emhass_recipe(page):
    """The script's exit status, and what a stand-in for EMHASS was sent."""
    posts = []

    class Emhass(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            posts.append((self.path, self.headers["Content-Type"], json.loads(body)))
            self.send_response(201)
            self.end_headers()

    program("curl")
    with HTTPServer(("127.0.0.1", 0), Emhass) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        addresses = {"AGENT": page, "EMHASS": f"http://127.0.0.1:{server.server_port}"}
        try:
            return subprocess.call(RECIPES / "emhass.sh", env=os.environ | addresses, timeout=PATIENCE), posts
        finally:
            server.shutdown()


def test_emhass_is_posted_the_prices(page):
    status, [(path, content_type, body)] = run_emhass_recipe(page)
    assert (status, path, content_type) == (0, "/action/naive-mpc-optim", "application/json")
    prices = body["load_cost_forecast"]
    assert [prices[iso(f"2020-07-15 {time}")] for time in ("18:45", "19:00", "21:00")] == [
        0.153961,
        0.085648,
        0.053548,
    ]


@pytest.mark.parametrize("page", [['tariff = "demand.toml"']], indirect=True)
def test_emhass_is_told_what_a_higher_peak_costs(page, listener):
    listener.wait("main/demand", lambda demand: demand["kw"])
    _, [(_, _, body)] = run_emhass_recipe(page)
    assert (body["capacity_cost_per_kw"], body["prediction_horizon"]) == (12, 48)


@pytest.mark.parametrize("page", [['tariff = "RTP"']], indirect=True)
def test_emhass_is_not_asked_to_plan_with_no_prices(page):
    status, posts = run_emhass_recipe(page)
    assert status != 0 and posts == []


# What each is sent for 6 A, to stop, to go on and for its full level, by the makers' lists of topics.
CHARGERS = {
    "openevse": [
        ("openevse/claim/set", payload)
        for payload in ('{"max_current": 6}', '{"state": "disabled"}', "release", "release")
    ],
    "evcc": [
        ("evcc/loadpoints/1/maxCurrent/set", "6"),
        ("evcc/loadpoints/1/mode/set", "off"),
        ("evcc/loadpoints/1/mode/set", "now"),
        ("evcc/loadpoints/1/maxCurrent/set", "32"),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("charger", CHARGERS)
def test_a_charger_is_turned_down_then_shed_and_released_after_a_crash(charger, tmp_path, mosquitto):
    """The meter never shows a drop, so in the end it is shed."""
    heard = []
    simulated = {1: SimulatedMeter("eastron-sdm630", SixKilowatts(), Clock())}
    with Listener(mosquitto.port) as device, Simulator("tcp://127.0.0.1:0", simulated) as meter:
        for topic in dict(CHARGERS[charger]):
            device.client.message_callback_add(
                topic, lambda _, __, message: heard.append((message.topic, message.payload.decode()))
            )
        device.client.publish("evcc/loadpoints/1/mode", "now", retain=True)
        more = f'[meters.main]\nprofile = "eastron-sdm630"\nurl = "{meter.url}"\naccount = "main"\n'
        account = 'tariff = "XFDT"\ndemand_target_kw = 0.01'
        config = write_home(tmp_path, mosquitto, more + recipe(f"{charger}.toml"), account)
        with Agent(config, "--start", START):
            eventually(lambda: CHARGERS[charger][1] in heard, what="the shed")
        assert main(["release", "--config", str(config)]) == 0
        eventually(lambda: len(heard) >= 4 and heard[-1] == CHARGERS[charger][-1], what="the full level")
    assert heard[-4:] == CHARGERS[charger]
