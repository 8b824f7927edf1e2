"""Sending the site's messages, and keeping the latest of each for a new connection and for the page."""

import json
from typing import Any

from agent.mqtt.protocol import Broker, Receipt, site_topic

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Publisher:
    def __init__(self, site: str, broker: Broker | None) -> None:
        self.latest: dict[str, Any] = {}
        """By topic under the site's. A message is replaced, never changed, so other threads may read it."""
        self._prefix = site_topic(site, "")
        self._broker = broker
        self._retained: dict[str, int] = {}

    def send(self, topic: str, payload: object, qos: int = 0) -> Receipt | None:
        self.latest[topic] = payload
        return self._publish(topic, False, qos)

    def retain(self, topic: str, payload: object, qos: int = 1) -> None:
        self.latest[topic] = payload
        self._retained[topic] = qos
        self._publish(topic, True, qos)

    def retain_if_changed(self, topic: str, payload: dict[str, Any]) -> bool:
        """A message that differs only in its `time` is not news."""
        last = self.latest.get(topic)
        if changed := not last or last | {"time": payload["time"]} != payload:
            self.retain(topic, payload)
        return changed

    def resend_retained(self) -> None:
        for topic, qos in self._retained.items():
            self._publish(topic, True, qos)

    def _publish(self, topic: str, retain: bool, qos: int) -> Receipt | None:
        if not self._broker or not self._broker.connected:
            return None
        payload = self.latest[topic]
        text = payload if isinstance(payload, str) else _encode(payload)
        return self._broker.publish(self._prefix + topic, text, retain, qos)
