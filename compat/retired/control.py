"""What `agent.control` once offered."""

from datetime import tzinfo

from agent.config import Config
from agent.control.actuator import LoadActuator
from agent.control.controller import LoadController
from agent.control.release import mark_all_for_restore
from agent.ledger.database import Ledger
from agent.mqtt.protocol import Broker
from agent.mqtt.publisher import Publisher


class Controller(LoadController):
    def __init__(
        self, config: Config, ledger: Ledger, broker: Broker, publisher: Publisher, zone: tzinfo
    ) -> None:
        loads = {account: config.loads_of(account) for account in config.accounts}
        super().__init__(config.control, loads, ledger, broker, publisher, zone)


def wait_for_restores(switchboard: LoadActuator, seconds: float) -> None:
    switchboard.wait_for_restores(seconds)


def owe_every_load(ledger: Ledger, config: Config) -> None:
    mark_all_for_restore(ledger, config.control, config.loads)
