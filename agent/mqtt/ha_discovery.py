"""Home Assistant's MQTT discovery: announcing the site's devices, and withdrawing those that have gone."""

import json
import logging
import sqlite3

from agent.ledger.database import Ledger
from agent.mqtt.ha_entities import HaDevice, site_devices
from agent.mqtt.payloads import Json
from agent.mqtt.protocol import Broker, Message, Receipt
from agent.mqtt.settings import MqttSettings
from agent.outline import SiteOutline
from agent.waiting import wait_until
from tariffs.account.rate_plan import RatePlan

log = logging.getLogger(__name__)

# How long to wait for the broker to take a withdrawal, which only follows a change of config.
WITHDRAWAL_SECONDS = 0.5

Announced = dict[str, dict[str, str]]
"""By discovery topic, the platform of each entity."""


class HaDiscovery:
    def __init__(
        self,
        settings: MqttSettings | None,
        outline: SiteOutline,
        plans: dict[str, RatePlan],
        ledger: Ledger,
        broker: Broker,
    ) -> None:
        self._birth_topics = settings.birth_topics if settings else set()
        self._settings, self._outline, self._plans = settings, outline, plans
        self._ledger, self._broker = ledger, broker
        self._saved: Announced = ledger.state.get("discovery", "announced") or {}
        self._announced = self._saved

    def is_birth(self, message: Message) -> bool:
        return message.topic in self._birth_topics and message.payload == b"online" and not message.retained

    def announce(self) -> None:
        if not self._broker.connected:
            return
        wanted = self._wanted()
        announced = {
            topic: {key: entity["platform"] for key, entity in device.entities.items()}
            for topic, device in wanted.items()
        }
        for topic in self._withdraw(wanted):
            announced[topic] = self._announced[topic] | announced.get(topic, {})
        # On record first, so that nothing is announced that a later run would not know to withdraw.
        self._remember(announced)
        for topic, device in wanted.items():
            self._broker.publish(topic, _payload(device, {}), retain=True, qos=1)

    def _wanted(self) -> dict[str, HaDevice]:
        mqtt = self._settings
        if not mqtt or not mqtt.discovery:
            return {}
        return {
            f"{mqtt.discovery_prefix}/device/{_object_id(device)}/config": device
            for device in site_devices(self._outline, self._plans, mqtt.accept_commands)
        }

    def _withdraw(self, wanted: dict[str, HaDevice]) -> list[str]:
        """Returns the topics whose withdrawal the broker has not acknowledged, to be tried again.

        The rest are forgotten, as Home Assistant warns of a device that is withdrawn twice.
        """
        receipts: dict[str, Receipt | None] = {}
        for topic, platforms in self._announced.items():
            if topic not in wanted:
                receipts[topic] = self._broker.publish(topic, "", retain=True, qos=1)
            # An entity that is merely left out stays. One that is given only its platform is removed.
            elif keys := sorted(platforms.keys() - wanted[topic].entities.keys()):
                gone = {key: {"platform": platforms[key]} for key in keys}
                receipts[topic] = self._broker.publish(topic, _payload(wanted[topic], gone), qos=1)
        wait_until(lambda: all(receipt() for receipt in receipts.values() if receipt), WITHDRAWAL_SECONDS)
        return [topic for topic, receipt in receipts.items() if not (receipt and receipt())]

    def _remember(self, announced: Announced) -> None:
        self._announced = announced
        if announced == self._saved:
            return
        try:
            self._ledger.state.put("discovery", "announced", announced)
        except sqlite3.OperationalError as error:
            log.error("what Home Assistant was told cannot be written to the ledger: %s", error)
        else:
            self._saved = announced


def _object_id(device: HaDevice) -> str:
    """Only letters, digits, - and _ may stand here, and no two devices may come out the same."""
    levels = device.path.split("/")
    return "--".join([levels[0], *(level.replace("-", "-2d").replace(".", "-2e") for level in levels[1:])])


def _payload(device: HaDevice, gone: dict[str, Json]) -> str:
    message = {
        "device": {"identifiers": [device.path], "name": device.name, "model": device.model},
        "origin": {"name": "meter-agent"},
        "components": device.entities | gone,
    }
    return json.dumps(message, separators=(",", ":"))
