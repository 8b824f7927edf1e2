"""The real process, speaking to a real socket as it would to systemd."""

import os
import re
import signal
import subprocess
import sys
import uuid
from datetime import UTC, datetime, timedelta

import pytest

from tests.broker import PATIENCE, eventually
from tests.refusing import refusing
from tests.rig import Agent, write_config
from tests.systemd.support import NotifySocket, command

pytestmark = pytest.mark.slow


@pytest.fixture
def systemd():
    with NotifySocket(f"@meter-agent-test-{uuid.uuid4()}") as channel:
        yield channel


@pytest.fixture
def config(tmp_path):
    with refusing() as address:
        yield write_config(tmp_path, broker=f"mqtt://{address}", url=f"tcp://{address}")


def started(config, systemd, **more):
    return Agent(config, env=os.environ | systemd.environment | {"WATCHDOG_USEC": "400000"} | more)


def test_ready_with_no_meter_or_broker_then_fed_then_stopping(config, monkeypatch):
    monkeypatch.chdir(config.parent)  # a socket's path has room for little more than 100 bytes
    with NotifySocket("notify") as systemd, started(config, systemd) as agent:
        assert [systemd.next() for _ in range(3)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
        agent.stop()
        assert systemd.next_change() == "STOPPING=1"


def test_a_bad_config_is_never_ready(config, systemd):
    config.write_text(config.read_text().replace("XFDT", "none such"))
    with started(config, systemd) as agent:
        assert agent.process.wait(PATIENCE) == 2
    assert systemd.next(0.1) is None


def test_the_units_reload_command_reloads_and_a_bad_config_changes_nothing(config, systemd):
    with started(config, systemd) as agent:
        reload = [word.replace("$MAINPID", str(agent.process.pid)) for word in command("ExecReload")]
        assert systemd.next() == "READY=1"
        config.write_text(config.read_text().replace('"test"', '"renamed"'))
        subprocess.run(reload, check=True)
        assert [systemd.next_change(), systemd.next(), systemd.next()] == [
            "RELOADING=1",
            "READY=1",
            "WATCHDOG=1",
        ]
        agent.says("renamed")

        config.write_text("site = ")
        subprocess.run(reload, check=True)
        agent.says("the old one stays")
        assert [systemd.next() for _ in range(4)] == ["WATCHDOG=1"] * 4


def test_the_watchdog_starves_while_the_work_loop_is_stuck(config, systemd):
    text = config.read_text()
    with started(config, systemd) as agent:
        assert systemd.next() == "READY=1"
        # Reading a pipe blocks the work loop, as a hung disk would, while the other threads go on.
        config.unlink()
        os.mkfifo(config)
        agent.process.send_signal(signal.SIGHUP)
        with config.open("w") as pipe:
            while systemd.next(0.05):
                pass
            assert systemd.next(2) is None
            pipe.write(text)
        assert [systemd.next() for _ in range(3)] == ["RELOADING=1", "READY=1", "WATCHDOG=1"]


def test_another_processs_watchdog_is_not_fed(config, systemd):
    with started(config, systemd, WATCHDOG_PID="1"):
        assert systemd.next() == "READY=1"
        assert systemd.next(1.5) is None


def test_the_units_stop_command_restores_a_load_after_a_kill(config, mosquitto, listener, systemd):
    load = '[loads.heater]\nkw = 4\ntopic = "heater"'
    config.write_text(re.sub('mqtt://[^"]+', mosquitto.url, config.read_text()) + load)
    with started(config, systemd):
        listener.wait("test/status", lambda payload: payload == "online")
        now = datetime.now(UTC)
        event = {"kind": "shed", "start": now.isoformat(), "end": (now + timedelta(hours=1)).isoformat()}
        listener.send("meter-agent/test/accounts/main/event/set", event)
        listener.wait("heater", lambda payload: payload == "OFF")
    _, *words, _ = command("ExecStopPost")
    subprocess.run([sys.executable, "-m", "agent", *words, config], check=True, timeout=PATIENCE)
    eventually(lambda: listener.payloads("heater")[-1] == "ON")
