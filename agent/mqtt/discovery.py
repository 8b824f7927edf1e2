"""Home Assistant's MQTT discovery."""

from agent.config import Config
from agent.ledger.store import Ledger
from agent.mqtt.broker import Broker, Message
from tariffs.plan import Plan


def birth_topics(config: Config) -> set[str]:
    """Where Home Assistant says that it has started."""
    return {f"{config.mqtt.discovery_prefix}/status"} if config.mqtt and config.mqtt.discovery else set()


class Discovery:
    def __init__(self, config: Config, plans: dict[str, Plan], ledger: Ledger, broker: Broker) -> None:
        self._birth_topics = birth_topics(config)

    def is_birth(self, message: Message) -> bool:
        return message.topic in self._birth_topics and message.payload == b"online" and not message.retained

    def announce(self) -> None:
        pass
