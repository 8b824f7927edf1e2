"""A simulated Home Assistant, for the tests of all that talks to one."""

import pytest

from drivers.home_assistant.login import HomeAssistantLogin
from drivers.model.clock import Clock
from drivers.simulator.devices.device import DeviceSetup, simulated_device
from drivers.simulator.loads import RecordedLoad


class SetClock(Clock):
    now = 0.0

    def time(self):
        return self.now


@pytest.fixture(name="ha")
def ha_fixture(tmp_path):
    """From 5,000 kWh at time 0, its grid takes 3.6 kW for an hour and then sends back 1.8 kW for one."""
    load = RecordedLoad(0, 3600, [3600, 0], [0, 1800], initial_wh=5_000_000)
    clock = SetClock()
    ha = simulated_device(DeviceSetup("home-assistant", load, clock, tmp_path))
    ha.tables = ha.start()
    ha.clock, ha.login = clock, HomeAssistantLogin(ha.url, ha.token)
    yield ha
    ha.stop()
