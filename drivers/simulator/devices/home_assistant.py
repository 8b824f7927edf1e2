"""A simulated Home Assistant: its WebSocket API, a grid meter's entities, and the Energy dashboard."""

import json
import logging
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from drivers.model.errors import ProfileError
from drivers.simulator.devices.device import DeviceSetup, SimulatedDevice

try:
    from websockets.exceptions import ConnectionClosed
    from websockets.sync.server import ServerConnection, serve
except ImportError:
    raise ProfileError("simulating Home Assistant needs the demo extra: meter-agent[demo]") from None

Json = dict[str, Any]

POWER, IMPORT, EXPORT = "sensor.grid_power", "sensor.grid_import", "sensor.grid_export"
POWER_SECONDS, ENERGY_SECONDS = 10, 60
_POWER = {"unit_of_measurement": "W", "device_class": "power", "state_class": "measurement"}
_ENERGY = {"unit_of_measurement": "kWh", "device_class": "energy", "state_class": "total_increasing"}

# The library logs each client that hangs up as an error, and at DEBUG each message, tokens included.
_silent = logging.Logger(__name__, logging.CRITICAL)


class SimulatedHomeAssistant(SimulatedDevice):
    name = "Home Assistant"

    def __init__(self, setup: DeviceSetup) -> None:
        super().__init__(setup)
        self.token = setup.secret("ha-token")
        self.states: dict[str, Json] = {}
        """Each entity's `state` and `attributes`. Change them with `set_state`."""
        self.registry: dict[str, Json] = {
            entity: {"platform": "shelly", "unique_id": entity, "device_id": "grid"}
            for entity in (POWER, IMPORT, EXPORT)
        }
        grid = {"type": "grid", "stat_energy_from": IMPORT, "stat_energy_to": EXPORT, "stat_rate": POWER}
        self.dashboard: Json = {"energy_sources": [grid], "device_consumption": []}
        self.commands: dict[str, Callable[[Json], object]] = {
            "get_states": lambda _: [{"entity_id": key, **state} for key, state in self.states.items()],
            "get_config": lambda _: {"unit_system": {"temperature": "°F"}, "state": "RUNNING"},
            "energy/get_prefs": lambda _: self.dashboard,
            "config/entity_registry/get_entries": self._entries,
            "config/entity_registry/list": lambda _: [
                {"entity_id": key, **entry} for key, entry in self.registry.items()
            ],
            "call_service": lambda _: {},
            "subscribe_entities": lambda _: None,
        }
        """What gives the result of each type of message."""
        self._lock = threading.RLock()
        self._subscribers: dict[ServerConnection, Json] = {}
        self._last_step: dict[str, float] = {}

    def start(self) -> dict[str, Any]:
        self.send_due()
        parts = urlsplit(self._setup.url or "http://127.0.0.1:0")
        host = parts.hostname or "127.0.0.1"
        self._server = serve(self._serve, host, parts.port or 0, ping_interval=None, logger=_silent)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.url = f"http://{host}:{self._server.socket.getsockname()[1]}"
        entities = {"power": [POWER], "import": [IMPORT], "export": [EXPORT]}
        return {
            "meter": {"profile": "home-assistant", "entities": entities},
            "home_assistant": {
                "url": self.url,
                "token_file": self._setup.write_secret("ha-token", self.token),
            },
        }

    def stop(self) -> None:
        self._server.shutdown()

    def send_due(self) -> None:
        now = self._setup.clock.time()
        load = self._setup.load.state(now)
        for seconds, entity, value, attributes in (
            (POWER_SECONDS, POWER, f"{1000 * load.kw:.1f}", _POWER),
            (ENERGY_SECONDS, IMPORT, f"{math.floor(load.import_wh) / 1000}", _ENERGY),
            (ENERGY_SECONDS, EXPORT, f"{math.floor(load.export_wh) / 1000}", _ENERGY),
        ):
            if self._last_step.get(entity) != now // seconds:
                self._last_step[entity] = now // seconds
                self.set_state(entity, value, attributes)

    def set_state(self, entity: str, state: str, attributes: Json) -> None:
        with self._lock:
            old = self.states.get(entity)
            self.states[entity] = {"state": state, "attributes": attributes}
            if old and old["state"] != state:
                self._notify(entity, {"c": {entity: {"+": {"s": state}}}})

    def _notify(self, entity: str, event: Json) -> None:
        for client, subscription in self._subscribers.items():
            if entity in subscription["entity_ids"]:
                _send(client, {"id": subscription["id"], "type": "event", "event": event})

    def _serve(self, client: ServerConnection) -> None:
        _send(client, {"type": "auth_required"})
        if json.loads(client.recv()).get("access_token") != self.token:
            _send(client, {"type": "auth_invalid", "message": "Invalid access token or password"})
            return
        _send(client, {"type": "auth_ok"})
        try:
            for text in client:
                with self._lock:
                    self._answer(client, json.loads(text))
        finally:
            with self._lock:
                self._subscribers.pop(client, None)

    def _answer(self, client: ServerConnection, message: Json) -> None:
        reply = {"id": message["id"], "type": "result", "success": False}
        if message["type"] == "ping":
            reply = {"id": message["id"], "type": "pong"}
        elif message["type"] not in self.commands:
            reply["error"] = {"code": "unknown_command", "message": "Unknown command."}
        else:
            try:
                reply |= {"result": self.commands[message["type"]](message), "success": True}
            except (LookupError, ValueError) as error:
                code = "not_found" if isinstance(error, LookupError) else "service_validation_error"
                reply["error"] = {"code": code, "message": str(error)}
        _send(client, reply)
        if message["type"] == "subscribe_entities" and reply["success"]:
            known = self.states.keys() & message["entity_ids"]
            states = {entity: self._whole(entity) for entity in known}
            _send(client, {"id": message["id"], "type": "event", "event": {"a": states}})
            self._subscribers[client] = message

    def _whole(self, entity: str) -> Json:
        return {"s": self.states[entity]["state"], "a": self.states[entity]["attributes"]}

    def _entries(self, message: Json) -> Json:
        return {entity: self.registry.get(entity) for entity in message["entity_ids"]}


def _send(client: ServerConnection, message: Json) -> None:
    with suppress(ConnectionClosed):
        client.send(json.dumps(message))
