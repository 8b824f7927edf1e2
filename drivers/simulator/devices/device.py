"""What every simulated device without Modbus has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from drivers.model.clock import Clock
from drivers.simulator.loads import SimulatedLoad

# Each module defines `simulate(setup)`. Any other profile is data, and is simulated from its file.
_CODED_DEVICES = {
    "rainforest-eagle": "drivers.simulator.devices.eagle",
    "rainforest-emu2": "drivers.simulator.devices.emu2",
    "ieee2030.5": "drivers.simulator.devices.ieee2030_5",
    "home-assistant": "drivers.simulator.devices.home_assistant",
}
_JSON_DEVICE = "drivers.simulator.devices.monitor"


class DeviceSetup(NamedTuple):
    profile: str
    load: SimulatedLoad
    clock: Clock
    folder: Path
    """Where it may write the files that a config needs to reach it, such as a password."""
    url: str | None = None
    """Where to serve. By default, on a free loopback port or a new pty."""
    topic: str | None = None
    publish: Callable[[str, str, bool], object] | None = None
    """With `topic`, it sends over MQTT instead: this takes a topic, a payload and whether to retain it."""


class SimulatedDevice(ABC):
    name: str
    online = True
    """While this is false it neither answers nor sends, but goes on counting."""

    @abstractmethod
    def start(self) -> dict[str, Any]:
        """Begin to serve. Returns the config that reaches it: `{"meter": {...}}`, and any other table."""

    @abstractmethod
    def stop(self) -> None: ...

    def send_due(self) -> None:  # noqa: B027
        """Send what it would have sent unasked by now. Its owner calls this about once a clock's second."""

    def reboot(self) -> None:  # noqa: B027
        """Lose what the real device loses when its power is cut."""


def simulated_device(setup: DeviceSetup) -> SimulatedDevice:
    module = _CODED_DEVICES.get(setup.profile.lower(), _JSON_DEVICE)
    device: SimulatedDevice = import_module(module).simulate(setup)
    return device
