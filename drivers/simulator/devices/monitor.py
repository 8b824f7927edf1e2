"""The monitors that have built-in profiles, each with a clamp on both legs of the mains.

The replies are written out here, not made from the profiles, so that a mistake in a profile shows.
"""

import hashlib
import json
import re
import secrets
import struct
from base64 import b64encode
from datetime import datetime
from typing import Any, NamedTuple
from urllib.parse import parse_qs, urlsplit
from zoneinfo import ZoneInfo

from drivers.model.errors import ProfileError
from drivers.settings import MeterSettings
from drivers.simulator.devices.device import DeviceSetup
from drivers.simulator.devices.http_server import DeviceReply, DeviceRequest, HttpDevice
from drivers.sources.monitors.json_source import open_source
from drivers.sources.source import SourceSetup

_ZONE = ZoneInfo("America/Chicago")
_Messages = dict[str, object]


class ClampState(NamedTuple):
    watts: float
    import_wh: float
    export_wh: float


class SimulatedMonitor(HttpDevice):
    period = 30
    """The seconds between its messages."""
    counts_every = 0
    """The seconds between the moves of its counters."""
    status = ("online", "true", "false")
    """The topic that says whether it is online, and the two things that it says."""
    retains = False
    serves_http = True

    def __init__(self, setup: DeviceSetup) -> None:
        super().__init__(setup)
        self.password: str | None = setup.secret(f"{setup.profile}-password")
        """Set it to None before `start` for a device that has none."""
        self._base = ""
        self._sent_period: float | None = None
        self._said_online: bool | None = None

    def start(self) -> dict[str, Any]:
        setup = self._setup
        meter: dict[str, Any] = {"profile": setup.profile}
        if setup.topic:
            meter["topic"] = setup.topic
            self._base = open_source(SourceSetup(MeterSettings(**meter), setup.folder, setup.folder)).place
            return {"meter": meter}
        if not self.serves_http:
            raise ProfileError(f"profile {setup.profile} needs a topic")
        meter["url"] = self._serve()
        if self.password:
            meter["password_file"] = setup.write_secret(f"{setup.profile}-password", self.password)
        return {"meter": meter}

    def send_due(self) -> None:
        publish = self._setup.publish
        if not (publish and self._base):
            return
        if self.online != self._said_online:
            ending, online, offline = self.status
            publish(f"{self._base}/{ending}", online if self.online else offline, True)
            self._said_online = self.online
        period = self._setup.clock.time() // self.period
        if self.online and period != self._sent_period:
            self._sent_period = period
            for ending, value in self._messages().items():
                text = value if isinstance(value, str) else json.dumps(value)
                publish(f"{self._base}/{ending}".rstrip("/"), text, self.retains)

    def _legs(self, at: float | None = None) -> tuple[ClampState, ClampState]:
        """While the site exports, the first leg still imports a quarter as much, and the second makes up."""
        at = self._setup.clock.time() if at is None else at
        watts = 1000 * self._setup.load.state(at).kw
        counted_at = at - at % self.counts_every if self.counts_every else at
        _, _, import_wh, export_wh, _ = self._setup.load.state(counted_at)
        first = watts * (0.6 if watts > 0 else -0.25)
        return (
            ClampState(round(first, 1), round(0.6 * import_wh + 0.25 * export_wh, 1), 0.0),
            ClampState(round(watts - first, 1), round(0.4 * import_wh, 1), round(1.25 * export_wh, 1)),
        )

    def _messages(self) -> _Messages:
        """By what follows the base topic."""
        raise NotImplementedError


def _json(document: object) -> DeviceReply:
    return DeviceReply(json.dumps(document).encode(), headers=(("Content-Type", "application/json"),))


class ShellyEm(SimulatedMonitor):
    name = "Shelly EM"
    counts_every = 60

    def _emeters(self) -> list[dict[str, float]]:
        return [dict(zip(("power", "total", "total_returned"), leg, strict=True)) for leg in self._legs()]

    def _messages(self) -> _Messages:
        legs = enumerate(self._emeters())
        return {f"emeter/{number}/{key}": value for number, leg in legs for key, value in leg.items()}

    def _answer(self, request: DeviceRequest) -> DeviceReply:
        if request.path == "/shelly":
            return _json({"type": "SHEM", "auth": bool(self.password), "num_emeters": 2})
        login = "Basic " + b64encode(f"admin:{self.password}".encode()).decode()
        if self.password and request.headers["Authorization"] != login:
            return DeviceReply(status=401, headers=(("WWW-Authenticate", 'Basic realm="shellyem"'),))
        if request.path != "/status":
            return DeviceReply(status=404)
        return _json({"emeters": [leg | {"is_valid": True} for leg in self._emeters()]})


class ShellyProEm(SimulatedMonitor):
    name = "Shelly Pro EM"
    period = 15
    counts_every = 60

    def __init__(self, setup: DeviceSetup) -> None:
        super().__init__(setup)
        self._notified: dict[str, object] = {}
        self._nonce = secrets.token_hex(4)

    def reboot(self) -> None:
        self._nonce = secrets.token_hex(4)

    def _components(self) -> dict[str, object]:
        components: dict[str, object] = {"switch:0": {"id": 0, "output": False}}
        for number, leg in enumerate(self._legs()):
            counts = {"total_act_energy": leg.import_wh, "total_act_ret_energy": leg.export_wh}
            components |= {f"em1:{number}": {"act_power": leg.watts}, f"em1data:{number}": counts}
        return components

    def _messages(self) -> _Messages:
        """Power is notified when it changes, and the counters each minute."""
        minute = self._setup.clock.time() // 60
        components = self._components()
        marks = {key: minute if "data" in key else value for key, value in components.items()}
        changed = {key: components[key] for key, mark in marks.items() if mark != self._notified.get(key)}
        self._notified = marks
        return {"events/rpc": {"method": "NotifyStatus", "params": changed}} if changed else {}

    def _answer(self, request: DeviceRequest) -> DeviceReply:
        if request.path == "/shelly":
            return _json({"gen": 2, "auth_en": bool(self.password)})
        if self.password and not self._is_logged_in(request):
            challenge = f'Digest qop="auth", realm="shellypro", nonce="{self._nonce}", algorithm=SHA-256'
            return DeviceReply(status=401, headers=(("WWW-Authenticate", challenge),))
        return (
            _json(self._components()) if request.path == "/rpc/Shelly.GetStatus" else DeviceReply(status=404)
        )

    def _is_logged_in(self, request: DeviceRequest) -> bool:
        def sha(text: str) -> str:
            return hashlib.sha256(text.encode()).hexdigest()

        given = dict(re.findall(r'(\w+)="?([^",]*)', request.headers.get("Authorization", "")))
        secret, asked = sha(f"admin:shellypro:{self.password}"), sha(f"GET:{request.path}")
        proof = f"{secret}:{self._nonce}:{given.get('nc')}:{given.get('cnonce')}:auth:{asked}"
        return given.get("response") == sha(proof)


class TasmotaMonitor(SimulatedMonitor):
    """It is set as the manual says: `TelePeriod 10`, and a total for each channel."""

    name = "Tasmota"
    period = 10
    status = ("LWT", "Online", "Offline")

    def _messages(self) -> _Messages:
        legs = self._legs()
        energy = {
            "Total": [round(float32(leg.import_wh / 1000), 3) for leg in legs],
            "ExportActive": [round(float32(leg.export_wh / 1000), 3) for leg in legs],
            "Power": [round(leg.watts) for leg in legs],
        }
        return {"SENSOR": {"ENERGY": energy}}

    def _answer(self, request: DeviceRequest) -> DeviceReply:
        url = urlsplit(request.path)
        query = parse_qs(url.query)
        if url.path != "/cm":
            return DeviceReply(status=404)
        if self.password and (query.get("user"), query.get("password")) != (["admin"], [self.password]):
            return DeviceReply(status=401, headers=(("Server", "Tasmota/14.0.0 (ESP8266EX)"),))
        if query.get("cmnd") != ["Status 8"]:
            return _json({"Command": "Unknown"})
        return _json({"StatusSNS": self._messages()["SENSOR"]})


class EmporiaVue(SimulatedMonitor):
    """It clips each leg's power at zero, so with solar it hides export and counts too much import."""

    name = "Emporia Vue"
    period = 5
    status = ("status", "online", "offline")
    retains = True
    serves_http = False
    _booted_at = 0.0
    _counted_minute = 0.0

    def reboot(self) -> None:
        self._booted_at = self._setup.clock.time()

    def _messages(self) -> _Messages:
        now, legs = self._setup.clock.time(), self._legs()
        sensors = {f"phase_{phase}_power": max(leg.watts, 0) for phase, leg in zip("ab", legs, strict=True)}
        if now // 60 != self._counted_minute:
            self._counted_minute = now // 60
            midnight = datetime.fromtimestamp(now, _ZONE).replace(hour=0, minute=0, second=0, microsecond=0)
            before = self._legs(max(midnight.timestamp(), self._booted_at))
            wh = sum(leg.import_wh for leg in legs) - sum(leg.import_wh for leg in before)
            sensors["total_daily_energy"] = round(wh)
        return {f"sensor/{name}/state": value for name, value in sensors.items()}


class ZigbeeClamps(SimulatedMonitor):
    name = "PJ-1203A through Zigbee2MQTT"
    period = 10
    status = ("availability", '{"state":"online"}', '{"state":"offline"}')
    serves_http = False

    def _messages(self) -> _Messages:
        state: dict[str, object] = {}
        for clamp, leg in zip("ab", self._legs(), strict=True):
            state[f"power_{clamp}"] = abs(leg.watts)
            state[f"energy_flow_{clamp}"] = "producing" if leg.watts < 0 else "consuming"
            state[f"energy_{clamp}"] = leg.import_wh // 10 / 100
            state[f"energy_produced_{clamp}"] = leg.export_wh // 10 / 100
        return {"": state}


def float32(value: float) -> float:
    return float(struct.unpack("f", struct.pack("f", value))[0])
