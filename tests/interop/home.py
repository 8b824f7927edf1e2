"""Home Assistant with its own MQTT client and recorder, joined to the agent by Mosquitto."""

import asyncio
import json
import logging
import queue
import time
from datetime import timedelta

import pytest
from homeassistant.components import mqtt
from homeassistant.helpers import entity_registry, issue_registry
from homeassistant.util import dt
from pytest_homeassistant_custom_component.common import MockConfigEntry, async_fire_time_changed

from agent.accounts.signals import PublishIntervals
from agent.config import load_config
from agent.mqtt.client import MqttClient
from agent.mqtt.protocol import Connected, site_topic
from agent.service.command_handler import routes
from tests.broker import PATIENCE, eventually
from tests.rig import Rig, write_config

# Home Assistant 2025.4 says this of its own MQTT integration when it loads two platforms at once, as it
# does on first meeting any device that has, say, a sensor and a switch.
OWN_RACE = "calls async_forward_entry_setups for integration mqtt"


class LinkedRig(Rig):
    """The site on a clock that the test moves, with the daemon's own connection to the broker."""

    def start(self):
        config = load_config(self.config.path)
        self.inbox = queue.SimpleQueue()
        topics = sorted({topic for topic, _, _ in routes(config)} | config.mqtt.birth_topics)
        status = site_topic(config.site, "status")
        self.broker = MqttClient(config.mqtt, config.base_dir, self.inbox.put, topics, status)
        self.broker.start()
        eventually(lambda: self.broker.connected, what="the agent to connect")
        super().start()

    def kill(self):
        if self.site:
            self.broker.stop(PATIENCE)
        super().kill()

    def take_messages(self):
        while self.site and not self.inbox.empty():
            if not isinstance(message := self.inbox.get(), Connected):
                self.site.take_message(message)


class Home:
    def __init__(self, hass, broker, folder):
        self.hass, self.broker, self.folder = hass, broker, folder
        self.rig = self.entry = None

    async def connect(self):
        self.entry = MockConfigEntry(
            domain="mqtt",
            data={"broker": "127.0.0.1", "port": self.broker.port},
            version=mqtt.CONFIG_ENTRY_VERSION,
            minor_version=mqtt.CONFIG_ENTRY_MINOR_VERSION,
        )
        self.entry.add_to_hass(self.hass)
        assert await self.hass.config_entries.async_setup(self.entry.entry_id)
        await self.until(lambda: mqtt.is_connected(self.hass), "Home Assistant to connect")

    def configure(self, **tables):
        return write_config(self.folder, broker=self.broker.url, **tables)

    async def start(self, start="2020-07-15 09:00", **tables):
        """An agent that Home Assistant has found, and whose every topic it has subscribed to."""
        self.rig = LinkedRig(self.configure(**tables), start, PublishIntervals(demand_seconds=0))
        await self.found()
        return self.rig

    async def found(self):
        await self.shows({"binary_sensor.test_meter_agent_online": "on"})
        await self._quiet()
        await self.settle()

    async def skip(self, seconds):
        """Fire Home Assistant's timers that would run out within `seconds` from now."""
        await self._quiet()
        async_fire_time_changed(self.hass, dt.utcnow() + timedelta(seconds=seconds))
        await self._quiet()

    async def _quiet(self):
        client = self.hass.data[mqtt.DATA_MQTT].client
        await asyncio.sleep(0.1)
        await self.until(
            lambda: not (client._pending_subscriptions or client._pending_operations), "the broker"
        )

    async def settle(self):
        """Wait for a message of the agent's to pass through the broker after all that it has sent."""
        heard = []
        unsubscribe = await mqtt.async_subscribe(self.hass, "mark", lambda message: heard.append(message))
        await self.until(lambda: self.rig.broker.publish("mark", "", qos=1) and heard, "the mark")
        unsubscribe()

    async def until(self, condition, what):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, f"waited in vain for {what() if callable(what) else what}"
            if self.rig:
                self.rig.take_messages()
            await asyncio.sleep(0.02)

    def value(self, entity):
        if not (state := self.hass.states.get(entity)):
            return None
        try:
            return json.loads(state.state)
        except ValueError:
            return state.state

    async def shows(self, wanted):
        def seen():
            return {entity: self.value(entity) for entity in wanted}

        await self.until(lambda: seen() == wanted, lambda: f"{wanted}: there is {seen()}")

    def attributes(self, entity):
        return self.hass.states.get(entity).attributes

    @property
    def entities(self):
        return {e.entity_id for e in entity_registry.async_get(self.hass).entities.values() if e.device_id}

    async def call(self, action, entity):
        await self.hass.services.async_call(*action.split("."), {"entity_id": entity}, blocking=True)


@pytest.fixture(name="home")
async def home_fixture(socket_enabled, recorder_mock, hass, mock_hass_config, mosquitto, tmp_path, caplog):
    """Fails the test on any warning or repair notice, which is all that a wrong unit or option causes."""
    logging.getLogger("sqlalchemy.engine").setLevel(logging.WARNING)
    await hass.config.async_update(country="US", currency="USD", time_zone="America/Chicago")
    home = Home(hass, mosquitto, tmp_path)
    await home.connect()
    yield home
    if home.rig:
        home.rig.kill()
    await hass.config_entries.async_unload(home.entry.entry_id)
    records = [*caplog.get_records("setup"), *caplog.get_records("call")]
    theirs = [record for record in records if record.name.startswith("homeassistant")]
    warnings = [record.getMessage() for record in theirs if record.levelno >= logging.WARNING]
    complaints = [warning for warning in warnings if OWN_RACE not in warning]
    complaints += issue_registry.async_get(hass).issues
    assert not complaints, complaints
