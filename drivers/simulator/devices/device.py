"""What every simulated device without Modbus has in common."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from drivers.model.clock import Clock
from drivers.simulator.loads import SimulatedLoad

# Each is imported only if it is used.
_DEVICES = {
    "esphome": "monitor:EmporiaVue",
    "home-assistant": "home_assistant:SimulatedHomeAssistant",
    "ieee2030.5": "ieee2030_5:SimulatedRiva",
    "rainforest-eagle": "eagle:SimulatedEagle",
    "rainforest-emu2": "emu2:SimulatedEmu2",
    "shelly-gen1": "monitor:ShellyEm",
    "shelly-gen2": "monitor:ShellyProEm",
    "tasmota": "monitor:TasmotaMonitor",
    "zigbee2mqtt": "monitor:ZigbeeClamps",
}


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

    def secret(self, name: str) -> str:
        """That of an earlier run in the same folder, which a client may still hold, or else a new one."""
        file = self.folder / name
        return (file.exists() and file.read_text().strip()) or secrets.token_hex(16)

    def write_secret(self, name: str, secret: str) -> str:
        """Returns the file's path, for a config."""
        file = self.folder.absolute() / name
        file.touch(0o600)
        file.write_text(secret)
        return str(file)


class SimulatedDevice(ABC):
    name: str
    online = True
    """While this is false it neither answers nor sends, but goes on counting."""

    def __init__(self, setup: DeviceSetup) -> None:
        self._setup = setup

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
    """The device of a built-in profile."""
    device: SimulatedDevice = resolve_name(f"{__package__}.{_DEVICES[setup.profile.lower()]}")(setup)
    return device
