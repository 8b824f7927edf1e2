"""Hands the broker's messages to the meters that are read over MQTT."""

from collections.abc import Iterable

from agent.mqtt.protocol import Connected, Message
from drivers.meter import Meter
from drivers.polling import AnyMeter


class MeterTopics:
    def __init__(self, meters: Iterable[AnyMeter]) -> None:
        self._sources = [meter.source for meter in meters if not isinstance(meter, Meter)]
        self.topics = {topic for source in self._sources for topic in source.topics}

    def take(self, item: Message | Connected) -> None:
        if isinstance(item, Connected) or item.refusal:
            return
        for source in self._sources:
            if item.topic in source.topics:
                source.take_message(item.topic, item.payload, item.retained)
