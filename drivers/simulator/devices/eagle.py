"""A simulated Rainforest EAGLE-200."""

from base64 import b64encode
from typing import Any

from drivers.simulator.devices.device import DeviceSetup
from drivers.simulator.devices.http_server import DeviceReply, DeviceRequest, HttpDevice

_CLOUD_ID, _INSTALL_CODE = "00abcd", "0123456789abcdef"
_ADDRESS = "0x0013500100000001"
_CONTACT_SECONDS = 5


class SimulatedEagle(HttpDevice):
    name = "Rainforest EAGLE"
    in_range = True
    """While this is false it has lost the meter, and answers with what it last heard."""

    def __init__(self, setup: DeviceSetup) -> None:
        super().__init__(setup)
        self._contact = int(setup.clock.time())

    def start(self) -> dict[str, Any]:
        password_file = self._setup.write_secret("eagle-install-code", _INSTALL_CODE)
        login = {"username": _CLOUD_ID, "password_file": password_file}
        return {"meter": {"profile": "rainforest-eagle", "url": self._serve(), **login}}

    def _answer(self, request: DeviceRequest) -> DeviceReply:
        if request.path != "/cgi-bin/post_manager":
            return DeviceReply(status=404)
        login = b64encode(f"{_CLOUD_ID}:{_INSTALL_CODE}".encode()).decode()
        if request.headers.get("Authorization") != f"Basic {login}":
            return DeviceReply(status=401, headers=(("WWW-Authenticate", 'Basic realm="EAGLE"'),))
        if self.in_range:
            self._contact = int(self._setup.clock.time() // _CONTACT_SECONDS * _CONTACT_SECONDS)
        details = (
            f"<HardwareAddress>{_ADDRESS}</HardwareAddress><ModelId>electric_meter</ModelId>"
            f"<LastContact>{self._contact:#x}</LastContact>"
            f"<ConnectionStatus>{'Connected' if self.in_range else 'Not joined'}</ConnectionStatus>"
        )
        if b"device_list" in request.body:
            return DeviceReply(f"<DeviceList><Device>{details}</Device></DeviceList>".encode())
        if b"device_query" not in request.body or _ADDRESS.encode() not in request.body:
            return DeviceReply(status=400)
        components = (
            f"<Components><Component><Variables>{self._variables()}</Variables></Component></Components>"
        )
        return DeviceReply(f"<Device><DeviceDetails>{details}</DeviceDetails>{components}</Device>".encode())

    def _variables(self) -> str:
        state = self._setup.load.state(self._contact)
        variables = (
            ("InstantaneousDemand", f"{round(state.kw, 3):f}", "kW"),
            ("CurrentSummationDelivered", f"{int(state.import_wh) / 1000:f}", "kWh"),
            ("CurrentSummationReceived", f"{int(state.export_wh) / 1000:f}", "kWh"),
            ("Multiplier", "1", ""),
            ("Divisor", "1000", ""),
        )
        return "".join(
            f"<Variable><Name>zigbee:{name}</Name><Value>{value}</Value><Units>{unit}</Units></Variable>"
            for name, value, unit in variables
        )
