"""A simulated Home Assistant: its WebSocket API, a grid meter's entities, and the Energy dashboard."""

import json
import logging
import math
import secrets
import socket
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
USER_ID = "owner-of-the-token"
_PATIENCE_SECONDS = 20
_POWER = {"unit_of_measurement": "W", "device_class": "power", "state_class": "measurement"}
_ENERGY = {"unit_of_measurement": "kWh", "device_class": "energy", "state_class": "total_increasing"}

# The library logs each client that hangs up as an error, and at DEBUG each message, tokens included.
_silent = logging.Logger(__name__, logging.CRITICAL)


class SimulatedHomeAssistant(SimulatedDevice):
    name = "Home Assistant"

    def __init__(self, setup: DeviceSetup) -> None:
        self._setup = setup
        self.token = secrets.token_urlsafe()
        self.states: dict[str, Json] = {}
        """Each entity's `state`, `attributes` and `context`. Change them with `set_state`."""
        self.registry: dict[str, Json] = {
            entity: {"platform": "shelly", "unique_id": entity, "device_id": "grid"}
            for entity in (POWER, IMPORT, EXPORT)
        }
        grid = {"type": "grid", "stat_energy_from": IMPORT, "stat_energy_to": EXPORT, "stat_rate": POWER}
        self.dashboard: Json | None = {"energy_sources": [grid], "device_consumption": []}
        self.calls: list[Json] = []
        """Each `call_service` message that has come."""
        self.on_call: Callable[[Json], object] = lambda call: None
        """Carries out a call. States that it sets get the call's context, and a `ValueError` refuses it."""
        self.commands: dict[str, Callable[[Json], object]] = {
            "get_states": lambda _: [{"entity_id": key, **state} for key, state in self.states.items()],
            "get_config": lambda _: {"unit_system": {"temperature": "°F"}, "state": "RUNNING"},
            "energy/get_prefs": self._preferences,
            "config/entity_registry/get_entries": self._entries,
            "config/entity_registry/list": lambda _: [
                {"entity_id": key, **entry} for key, entry in self.registry.items()
            ],
            "call_service": self._call,
            "subscribe_entities": lambda _: None,
        }
        """What gives the result of each type of message."""
        self._changed = threading.Condition()
        self._clients: set[ServerConnection] = set()
        self._subscribers: dict[ServerConnection, Json] = {}
        self._awaited = 0
        self._is_online = True
        self._call_context: Json | None = None
        self._last_step: dict[str, float] = {}

    def start(self) -> dict[str, Any]:
        self.send_due()
        parts = urlsplit(self._setup.url or "http://127.0.0.1:0")
        host = parts.hostname or "127.0.0.1"
        self._server = serve(self._serve, host, parts.port or 0, ping_interval=None, logger=_silent)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.url = f"http://{host}:{self._server.socket.getsockname()[1]}"
        token_file = self._setup.folder / "ha-token"
        token_file.touch(0o600)
        # A client that is still running keeps the token of the last run.
        self.token = token_file.read_text().strip() or self.token
        token_file.write_text(self.token)
        entities = {"power": [POWER], "import": [IMPORT], "export": [EXPORT]}
        return {
            "meter": {"profile": "home-assistant", "entities": entities},
            "home_assistant": {"url": self.url, "token_file": str(token_file)},
        }

    def stop(self) -> None:
        self._server.shutdown()
        self.online = False

    @property
    def online(self) -> bool:
        return self._is_online

    @online.setter
    def online(self, is_online: bool) -> None:
        with self._changed:
            self._is_online = is_online
            if is_online:
                return
            self._awaited = max(self._awaited, len(self._subscribers))
            for client in self._clients:
                with suppress(OSError):
                    client.socket.shutdown(socket.SHUT_WR)
            # A subscriber closes its own end only once it knows that the link is down.
            self._changed.wait_for(lambda: not self._subscribers, _PATIENCE_SECONDS)

    def reboot(self) -> None:
        was_online, self.online = self.online, False
        self.online = was_online

    def send_due(self) -> None:
        """It returns once subscribers have taken what it sent, so a test can fetch straight after it."""
        now = self._setup.clock.time()
        load = self._setup.load.state(now)
        has_changed = False
        for seconds, entity, value, attributes in (
            (POWER_SECONDS, POWER, f"{1000 * load.kw:.1f}", _POWER),
            (ENERGY_SECONDS, IMPORT, f"{math.floor(load.import_wh) / 1000}", _ENERGY),
            (ENERGY_SECONDS, EXPORT, f"{math.floor(load.export_wh) / 1000}", _ENERGY),
        ):
            if self._last_step.get(entity) != now // seconds:
                self._last_step[entity] = now // seconds
                has_changed |= self.set_state(entity, value, attributes)
        if has_changed or self._awaited:
            self.wait_until_taken()

    def set_state(self, entity: str, state: str | None, attributes: Json | None = None) -> bool:
        """Set an entity, or remove it with None. Its attributes stay unless given. True if it changed."""
        with self._changed:
            old = self.states.pop(entity, None) if state is None else self.states.get(entity)
            if state is None:
                event: Json = {"r": [entity]}
            else:
                if attributes is None:
                    attributes = old["attributes"] if old else {}
                if old and (old["state"], old["attributes"]) == (state, attributes):
                    return False
                context = self._call_context or _new_context(None)
                new = {"state": state, "attributes": dict(attributes), "context": context}
                self.states[entity] = new
                event = {"c": {entity: _difference(old, new)}} if old else {"a": {entity: _compressed(new)}}
            for client, subscription in self._subscribers.items():
                if entity in subscription["entity_ids"]:
                    _send(client, {"id": subscription["id"], "type": "event", "event": event})
            return True

    def wait_until_taken(self) -> None:
        """Wait for subscribers to come back after an outage, and to take all that has been sent."""
        with self._changed:
            if not self.online:
                return
            self._changed.wait_for(lambda: len(self._subscribers) >= self._awaited, _PATIENCE_SECONDS)
            self._awaited = 0
            clients = list(self._subscribers)
        for client in clients:
            # A client reads in order, so its pong comes after it has dealt with the rest.
            with suppress(ConnectionClosed):
                pong = client.ping()
                for _ in range(10 * _PATIENCE_SECONDS):
                    if pong.wait(0.1) or client not in self._subscribers:
                        break

    def _serve(self, client: ServerConnection) -> None:
        with self._changed:
            if not self.online:
                return
            self._clients.add(client)
        try:
            _send(client, {"type": "auth_required"})
            if json.loads(client.recv()).get("access_token") != self.token:
                _send(client, {"type": "auth_invalid", "message": "Invalid access token or password"})
                return
            _send(client, {"type": "auth_ok"})
            for text in client:
                with self._changed:
                    if self.online:
                        self._answer(client, json.loads(text))
        finally:
            with self._changed:
                self._clients.discard(client)
                self._subscribers.pop(client, None)
                self._changed.notify_all()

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
            states = {entity: _compressed(self.states[entity]) for entity in known}
            _send(client, {"id": message["id"], "type": "event", "event": {"a": states}})
            self._subscribers[client] = message
            self._changed.notify_all()

    def _preferences(self, message: Json) -> Json:
        if self.dashboard is None:
            raise LookupError("No prefs")
        return self.dashboard

    def _entries(self, message: Json) -> Json:
        return {entity: self.registry.get(entity) for entity in message["entity_ids"]}

    def _call(self, message: Json) -> Json:
        self.calls.append(message)
        self._call_context = context = _new_context(USER_ID)
        try:
            self.on_call(message)
        finally:
            self._call_context = None
        return {"context": context}


def _send(client: ServerConnection, message: Json) -> None:
    with suppress(ConnectionClosed):
        client.send(json.dumps(message))


def _new_context(user_id: str | None) -> Json:
    return {"id": secrets.token_hex(13), "parent_id": None, "user_id": user_id}


def _compressed(state: Json) -> Json:
    context = state["context"]
    return {
        "s": state["state"],
        "a": state["attributes"],
        "c": context if context["user_id"] else context["id"],
    }


def _difference(old: Json, new: Json) -> Json:
    context = {key: value for key, value in new["context"].items() if value != old["context"][key]}
    added: Json = {"c": context["id"] if context.keys() == {"id"} else context}
    if new["state"] != old["state"]:
        added["s"] = new["state"]
    if attributes := {key: v for key, v in new["attributes"].items() if old["attributes"].get(key, ...) != v}:
        added["a"] = attributes
    removed = sorted(old["attributes"].keys() - new["attributes"].keys())
    return {"+": added, "-": {"a": removed}} if removed else {"+": added}


def simulate(setup: DeviceSetup) -> SimulatedHomeAssistant:
    return SimulatedHomeAssistant(setup)
