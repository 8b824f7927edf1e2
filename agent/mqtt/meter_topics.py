"""Hands the broker's messages to the meters that are read over MQTT."""

from collections.abc import Iterable

from agent.mqtt.protocol import Broker, Connected, Message
from drivers.meter import Meter
from drivers.polling import AnyMeter


class MeterTopics:
    def __init__(self, meters: Iterable[AnyMeter]) -> None:
        self._meters = [meter for meter in meters if not isinstance(meter, Meter) and meter.source.topics]
        self.topics = {topic for meter in self._meters for topic in meter.source.topics}

    def watch(self, broker: Broker) -> None:
        """Let the meters' polls fail, and say why, while there is no connection."""
        for meter in self._meters:
            meter.broker_problem = lambda: broker.problem

    def take(self, item: Message | Connected) -> None:
        if isinstance(item, Connected):
            return
        for meter in self._meters:
            if item.topic in meter.source.topics:
                meter.take_message(item.topic, item.payload, item.retained, item.refusal)
