"""The real daemon and commands, on the utility's meter."""

import time

import pytest
import tomlkit

from drivers.model.clock import Clock
from drivers.simulator.devices.device import DeviceSetup
from drivers.simulator.loads import RecordedLoad
from tests.rig import Agent, write_config
from tests.simulated_devices import device_with_faults


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["rainforest-eagle", "rainforest-emu2", "ieee2030.5"])
def test_it_is_read_and_published(profile, tmp_path, mosquitto, listener, cli, request):
    load = RecordedLoad(time.time() - 60, 3600, [7200], initial_wh=5_000_000)
    device = device_with_faults(DeviceSetup(profile, load, Clock(), tmp_path))
    table = device.start()["meter"]
    request.addfinalizer(device.stop)
    place = {key: table.pop(key) for key in ("profile", "url")}
    config = write_config(tmp_path, broker=mosquitto.url, poll=1, meter=tomlkit.dumps(table), **place)
    assert "7.2" in cli("read").out
    with Agent(config) as agent:
        usage = listener.wait("meters/main/usage")
        assert (usage["kw"], usage["import_kwh"]) == (7.2, pytest.approx(5000.15, abs=0.1))
        device.reboot()
        listener.wait("meters/main/usage", lambda later: later["import_kwh"] > usage["import_kwh"])
        agent.stop()
    assert "0123456789abcdef" not in agent.log
