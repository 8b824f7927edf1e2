"""What `agent.mqtt` once offered."""

from collections.abc import Iterator

from agent.config import Config
from agent.ledger.database import Ledger
from agent.mqtt.ha_discovery import HaDiscovery
from agent.mqtt.ha_entities import HaDevice, site_devices
from agent.mqtt.protocol import Broker
from tariffs.account.rate_plan import RatePlan


class Discovery(HaDiscovery):
    def __init__(self, config: Config, plans: dict[str, RatePlan], ledger: Ledger, broker: Broker) -> None:
        super().__init__(config.mqtt, config.outline, plans, ledger, broker)


def birth_topics(config: Config) -> set[str]:
    return config.mqtt.birth_topics if config.mqtt else set()


def devices(config: Config, plans: dict[str, RatePlan]) -> Iterator[HaDevice]:
    return site_devices(config.outline, plans, bool(config.mqtt and config.mqtt.accept_commands))
