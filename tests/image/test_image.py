"""The image does the main job, and no load stays shed however the daemon ends."""

import json
import os
import signal
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pytest

from drivers.model.clock import FastClock
from drivers.simulator import SimulatedMeter, Simulator
from drivers.simulator.loads import RecordedLoad
from tests.agent.ha_app.stand_in import StandInSupervisor, save_options
from tests.agent.web.ingress import PEER
from tests.agent.web.served import HEATER, fetch
from tests.broker import Listener, Mosquitto, eventually, listening
from tests.debian import run
from tests.needs import free_port, program
from tests.rig import at, write_config
from tests.simulated_home_assistant import ha_fixture  # noqa: F401

USER = 1000
POOL = "switch.pool"


@pytest.fixture
def data(tmp_path):
    folder = tmp_path / "data"
    folder.mkdir()
    os.chown(folder, USER, USER)
    return folder


@pytest.fixture
def meter_agent(start, image, data):
    return partial(start, image, flags=[f"--volume={data}:/data"])


def shed_for_an_event(listener, site):
    listener.wait(f"{site}/status", lambda status: status == "online")
    start, end = (datetime.fromtimestamp(time.time() + later, UTC).isoformat() for later in (0, 3600))
    listener.send(f"meter-agent/{site}/accounts/main/event/set", {"kind": "shed", "start": start, "end": end})
    listener.wait("heater", lambda payload: payload == "OFF")


def test_it_meters_bills_publishes_serves_the_page_and_stops_cleanly(meter_agent, data, mosquitto, listener):
    port, anchor = free_port(), time.time()
    load = RecordedLoad(at("2025-07-01 00:00"), 3600, [4000] * 744)
    meter = SimulatedMeter("eastron-sdm630", load, FastClock(at("2025-07-10 00:00"), 300, anchor))
    with Simulator("tcp://127.0.0.1:0", {1: meter}) as simulator:
        answers = ["--url", simulator.url, "--profile", "eastron-sdm630", "--tariff", "FD"]
        assert (
            meter_agent("init", *answers, "--mqtt", mosquitto.url, "--web", f"127.0.0.1:{port}").wait() == 0
        )
        daemon = meter_agent("run", "--start", "2025-07-10T00:00", "--speed", "300", "--anchor", str(anchor))
        eventually(lambda: len(listener.payloads("accounts/main/interval")) >= 3, 60)
        assert listener.payloads("accounts/main/interval")[1]["kwh"] == pytest.approx(1, abs=0.02)  # 4 kW
        assert Path(f"/proc/{daemon.processes[-1]}").stat().st_uid == USER
        assert "10.05¢" in fetch(port).text
        assert fetch(port, "/healthz").status == 200
        daemon.signal(signal.SIGHUP)
        daemon.says("reloading")
        daemon.signal(signal.SIGTERM)
        assert daemon.wait() == 0
    assert listener.payloads("home/status")[-1] == "offline"

    with closing(sqlite3.connect(data / "ledger.db")) as ledger:
        (stored,) = ledger.execute("SELECT value FROM state WHERE kind = 'running_bill'").fetchone()
    command = meter_agent("bill", "--json")
    assert command.wait() == 0
    for bill in (json.loads(stored), json.loads(command.log)[0]):
        assert bill["kwh"] >= 2
        assert bill["total"] == pytest.approx(14.50 + 0.100511 * bill["kwh"], abs=0.011)  # FD's rate sheet


@pytest.mark.parametrize(("ending", "status"), [("stop", 0), ("crash", 137), ("hang", 137)])
def test_a_shed_load_is_restored(meter_agent, data, mosquitto, listener, ending, status):
    write_config(data, 'tariff = "FD"', HEATER, broker=mosquitto.url).rename(data / "other.toml")
    daemon = meter_agent("run", "--config", "other.toml")
    shed_for_an_event(listener, "test")
    if ending != "stop":
        os.kill(daemon.processes[-1], signal.SIGKILL if ending == "crash" else signal.SIGSTOP)
    if ending != "crash":
        daemon.signal(signal.SIGTERM)
    assert daemon.wait() == status
    eventually(lambda: listener.payloads("heater")[-1] == "ON")


def test_the_app_runs_under_a_stand_in_supervisor(start, app_image, ha, data, tmp_path):
    config, port, passwords = tmp_path / "config", free_port(), tmp_path / "passwords"
    config.mkdir()
    run(program("mosquitto_passwd"), "-b", "-c", passwords, "addons", "sesame")
    loads = [{"name": "Heater", "kw": 4.5, "topic": "heater"}, {"name": "Pool", "kw": 1, "entity": POOL}]
    form = {"tariff": "FD", "loads": loads}
    ha.set_state(POOL, "on")
    ha.on_call = lambda call: ha.set_state(POOL, call["service"].removeprefix("turn_"))

    def both_turn(state):
        eventually(lambda: listener.payloads("heater")[-1].lower() == ha.states[POOL]["state"] == state)

    with (
        StandInSupervisor(ha) as supervisor,
        Mosquitto(tmp_path, f"password_file {passwords}") as broker,
        Listener(broker.port, lambda client: client.username_pw_set("addons", "sesame")) as listener,
    ):
        supervisor.offer_broker(broker.port, username="addons", password="sesame")
        # These take the place of the image's own, which name the real Supervisor.
        words = ["--supervisor", supervisor.url, "--listen", f"127.0.0.1:{port}", "--ingress-peer", PEER]
        flags = [f"--volume={data}:/data", f"--volume={config}:/config"]
        flags += [f"--env=SUPERVISOR_TOKEN={ha.token}", "--env=TZ=America/Chicago"]
        save_options(data, **form)
        app = start(app_image, *words, flags=flags)
        assert listener.wait("meters/main/usage")["kw"] == 3.6  # the Energy dashboard's grid
        eventually(lambda: listening(port))
        eventually(lambda: "Running bill" in fetch(port, source=PEER, Host="home.example.com").text)
        assert fetch(port).status == 401
        shed_for_an_event(listener, "home")
        both_turn("off")

        # After a power cut, the loads come back even though the form has been spoilt.
        app.kill()
        both_turn("off")
        save_options(data, **form, time_zone="Central")
        app = start(app_image, *words, flags=flags)
        assert app.wait() == 2
        assert 'option "Time zone"' in app.log
        both_turn("on")

        save_options(data, **form)
        app = start(app_image, *words, flags=flags)
        both_turn("off")
        app.signal(signal.SIGTERM)
        assert app.wait() == 0
        both_turn("on")
    assert (data / "ledger.db").exists()
    assert [path.name for path in config.iterdir()] == ["running.toml"]
