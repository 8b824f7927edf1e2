"""Trying a meter or a broker from a command, whether or not it is in a config yet."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from agent.config import Config
from agent.config.reader import config_from
from agent.mqtt.client import CONNECT_SECONDS, MqttClient
from agent.mqtt.meter_topics import MeterTopics
from agent.mqtt.protocol import Connected, Message
from agent.mqtt.settings import MqttSettings
from agent.waiting import wait_until
from drivers.meter import Meter
from drivers.model.errors import LinkError
from drivers.model.reading import Reading
from drivers.polling import AnyMeter

LISTEN_SECONDS = 65.0
"""Monitors send at least once a minute, but for Tasmota with its default setting."""

Tables = Mapping[str, Mapping[str, Any]]
"""A config's tables by their headings, such as `meters.main`."""


class NoBrokerError(LinkError):
    def __init__(self, url: str, problem: str) -> None:
        super().__init__(f"no connection to the broker at {url}: {problem}")
        self.problem = problem


@contextmanager
def trial_config(tables: Tables, secrets: Mapping[str, str] | None = None) -> Iterator[Config]:
    """A config in a private folder, which holds `secrets` as files. Other paths must be absolute."""
    nested: dict[str, Any] = {}
    for heading, table in tables.items():
        kind, _, name = heading.partition(".")
        nested.setdefault(kind, {}).update({name: dict(table)} if name else table)
    with tempfile.TemporaryDirectory(prefix="meter-agent-") as folder:
        for name, secret in (secrets or {}).items():
            Path(folder, name).write_text(secret, encoding="utf-8")
        path = Path(folder, "trial.toml")
        try:
            yield config_from(nested, path)
        except ValueError as error:
            # The user knows of no such file.
            text = str(error).removeprefix(f"{path}: ").removeprefix("meters.main: ")
            raise ValueError(text) from None


@contextmanager
def connected_broker(
    settings: MqttSettings,
    base_dir: Path,
    deliver: Callable[[Message | Connected], None] = lambda _: None,
    topics: Sequence[str] = (),
    daemon_stopped: bool = False,
) -> Iterator[MqttClient]:
    """A connection of a command's own, which leaves a running daemon its client id."""
    client = MqttClient(settings, base_dir, deliver, topics, daemon_stopped=daemon_stopped)
    untried = client.problem
    client.start()
    try:
        wait_until(lambda: client.problem != untried, 2 * CONNECT_SECONDS)
        if problem := client.problem:
            raise NoBrokerError(settings.url, problem)
        yield client
    finally:
        client.stop()


@contextmanager
def listening(config: Config, meters: Sequence[AnyMeter]) -> Iterator[None]:
    """Give the meters that are read over MQTT their messages."""
    routes = MeterTopics(meters)
    with ExitStack() as stack:
        if routes.topics and config.mqtt:
            stack.enter_context(
                connected_broker(config.mqtt, config.base_dir, routes.take, sorted(routes.topics))
            )
        yield


@contextmanager
def polling(config: Config, meter: AnyMeter, seconds: float = math.inf) -> Iterator[Callable[[], Reading]]:
    """A function that gives the meter's next reading, or raises `MeterError`. It waits up to `seconds`."""
    connection = meter.connected() if isinstance(meter, Meter) else meter.connected(seconds)
    with listening(config, [meter]), connection as poll:
        yield poll
