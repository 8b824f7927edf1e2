"""Monitors as the meters of the real daemon, on a real broker."""

import pytest

from drivers.model.clock import Clock
from drivers.simulator.devices.device import DeviceSetup, simulated_device
from drivers.simulator.loads import RecordedLoad
from tests.broker import Listener, Mosquitto, eventually
from tests.rig import Agent


@pytest.mark.slow
def test_the_daemon_polls_one_monitor_and_hears_another(tmp_path):
    clock = Clock()
    shelly = simulated_device(
        DeviceSetup("shelly-gen2", RecordedLoad(clock.time(), 3600, [4000]), clock, tmp_path)
    )
    reach = shelly.start()["meter"]
    config = tmp_path / "meter-agent.toml"
    with Mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        config.write_text(
            f'site = "test"\n[mqtt]\nurl = "{broker.url}"\n[accounts.main]\ntariff = "FD"\n'
            f'[meters.main]\nprofile = "shelly-gen2"\naccount = "main"\nurl = "{reach["url"]}"\n'
            f'password_file = "{reach["password_file"]}"\npoll_seconds = 0.2\n'
            '[meters.plug]\nprofile = "tasmota"\ntopic = "tele/plug/SENSOR"\npoll_seconds = 0.2\n'
        )
        listener.send("tele/plug/SENSOR", {"ENERGY": {"Total": 1.5, "Power": [7000, 0]}}, retain=True)

        def plug_is_read():
            listener.send("tele/plug/SENSOR", {"ENERGY": {"Total": 321.456, "Power": [900, 750]}})
            return listener.payloads("plug/usage")

        try:
            with Agent(config) as agent:
                assert listener.wait("main/usage")["kw"] == 4
                assert {reading["kw"] for reading in eventually(plug_is_read)} == {1.65}
                listener.send("tele/plug/LWT", "Offline")
                agent.says("tele/plug/LWT says that the device is offline")
                agent.stop()
        finally:
            shelly.stop()
    assert shelly.password not in agent.log
