"""A simulated Home Assistant, for the tests of all that talks to one."""

import secrets
import socket
import threading
from contextlib import suppress

import pytest
from websockets.exceptions import ConnectionClosed

from drivers.home_assistant.login import HomeAssistantLogin
from drivers.model.clock import Clock
from drivers.simulator.devices.device import DeviceSetup
from drivers.simulator.devices.home_assistant import SimulatedHomeAssistant
from drivers.simulator.loads import RecordedLoad

USER_ID = "owner-of-the-token"
_PATIENCE_SECONDS = 20


class ScriptedHomeAssistant(SimulatedHomeAssistant):
    """A test can set any entity, carry out calls, take it offline, and wait for its subscribers."""

    def __init__(self, setup):
        super().__init__(setup)
        self.calls = []
        """Each `call_service` message that has come."""
        self.on_call = lambda call: None
        """Carries out a call. States that it sets get the call's context, and a `ValueError` refuses it."""
        self.commands |= {"call_service": self._call, "energy/get_prefs": self._preferences}
        self._changed = threading.Condition(self._lock)
        self._clients = set()
        self._awaited = 0
        self._is_online = True
        self._call_context = None

    def stop(self):
        super().stop()
        self.online = False

    @property
    def online(self):
        return self._is_online

    @online.setter
    def online(self, is_online):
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

    def reboot(self):
        was_online, self.online = self.online, False
        self.online = was_online

    def send_due(self):
        """It returns once subscribers have taken what it sent, so a test can fetch straight after it."""
        before = dict(self.states)
        super().send_due()
        if self.states != before or self._awaited:
            self.wait_until_taken()

    def set_state(self, entity, state, attributes=None):
        """Set an entity, or remove it with None. Its attributes stay unless given."""
        with self._changed:
            old = self.states.pop(entity, None) if state is None else self.states.get(entity)
            if state is None:
                event = {"r": [entity]}
            else:
                if attributes is None:
                    attributes = old["attributes"] if old else {}
                if old and (old["state"], old["attributes"]) == (state, attributes):
                    return
                context = self._call_context or _new_context(None)
                new = {"state": state, "attributes": dict(attributes), "context": context}
                self.states[entity] = new
                event = (
                    {"c": {entity: _difference(old, new)}} if old else {"a": {entity: self._whole(entity)}}
                )
            self._notify(entity, event)

    def wait_until_taken(self):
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

    def _serve(self, client):
        with self._changed:
            if not self.online:
                return
            self._clients.add(client)
        try:
            super()._serve(client)
        finally:
            with self._changed:
                self._clients.discard(client)
                self._changed.notify_all()

    def _answer(self, client, message):
        if self.online:
            super()._answer(client, message)
            self._changed.notify_all()

    def _whole(self, entity):
        context = self.states[entity]["context"]
        return super()._whole(entity) | {"c": context if context["user_id"] else context["id"]}

    def _preferences(self, message):
        if self.dashboard is None:
            raise LookupError("No prefs")
        return self.dashboard

    def _call(self, message):
        self.calls.append(message)
        self._call_context = context = _new_context(USER_ID)
        try:
            self.on_call(message)
        finally:
            self._call_context = None
        return {"context": context}


def _new_context(user_id):
    return {"id": secrets.token_hex(13), "parent_id": None, "user_id": user_id}


def _difference(old, new):
    context = {key: value for key, value in new["context"].items() if value != old["context"][key]}
    added = {"c": context["id"] if context.keys() == {"id"} else context}
    if new["state"] != old["state"]:
        added["s"] = new["state"]
    if attributes := {key: v for key, v in new["attributes"].items() if old["attributes"].get(key, ...) != v}:
        added["a"] = attributes
    removed = sorted(old["attributes"].keys() - new["attributes"].keys())
    return {"+": added, "-": {"a": removed}} if removed else {"+": added}


class SetClock(Clock):
    now = 0.0

    def time(self):
        return self.now


@pytest.fixture(name="ha")
def ha_fixture(tmp_path):
    """From 5,000 kWh at time 0, its grid takes 3.6 kW for an hour and then sends back 1.8 kW for one."""
    load = RecordedLoad(0, 3600, [3600, 0], [0, 1800], initial_wh=5_000_000)
    clock = SetClock()
    ha = ScriptedHomeAssistant(DeviceSetup("home-assistant", load, clock, tmp_path))
    ha.tables = ha.start()
    ha.clock, ha.login = clock, HomeAssistantLogin(ha.url, ha.token)
    yield ha
    ha.stop()
