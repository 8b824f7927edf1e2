"""Checks of the loads: that each one's state is heard, and that its price limit lets it run."""

import queue
import time
from collections.abc import Iterator

from agent.accounts.billing import AccountBilling
from agent.config import Config
from agent.control.cheapest import find_cheapest
from agent.control.load import Load
from agent.control.problems import REPORT_SECONDS, fault, price_warning
from agent.ledger.tables import Json
from agent.mqtt.client import MqttClient
from agent.mqtt.protocol import Connected, Message
from agent.setup.checks.findings import Check, Finding

LISTEN_SECONDS = 2
_REMEDY = (
    "check the device; its topics, state_key and state_off_payload; "
    "that it retains its state; and the broker's ACL"
)


def check_states(config: Config, messages: Json) -> Iterator[Finding]:
    """`messages` are the daemon's. Where it has no word of a load, this listens to the broker itself."""
    faults = dict(messages.get("health", {}).get("loads", {}))
    unheard = [
        Load(name, settings, dry_run=False, unknown_since=0)
        for name, settings in config.loads.items()
        if settings.state_topic
        and not faults.get(name)
        and not messages.get(f"loads/{name}/state", {}).get("state_known")
    ]
    connected = bool(unheard) and _listen(config, unheard)
    for load in unheard:
        if connected:
            faults[load.name] = fault(load, REPORT_SECONDS)
        else:
            faults.pop(load.name, None)  # The check of the broker says why.
    for name, found in faults.items():
        if found:
            yield Check("load", name).failed(found, _REMEDY)
        elif name in config.loads and config.loads[name].state_topic:
            yield Check("load", name).ok("it reports its state")


def check_price_limits(config: Config, account: str, books: AccountBilling, now: float) -> Iterator[Finding]:
    limited = {name: load for name, load in config.loads_of(account).items() if load.price_limit is not None}
    cheapest = find_cheapest(books.biller(now), now) if limited else None
    for name, settings in limited.items():
        if warning := price_warning(settings, cheapest):
            yield Check("load", name).warning(
                warning, "raise max_price: `meter-agent price` shows the prices"
            )


def _listen(config: Config, loads: list[Load]) -> bool:
    """Give the loads their retained states, and say whether the broker let us in."""
    assert config.mqtt
    inbox: queue.SimpleQueue[Message | Connected] = queue.SimpleQueue()
    topics = {load.settings.state_topic or "" for load in loads}
    client = MqttClient(config.mqtt, config.base_dir, inbox.put, sorted(topics))
    client.start()
    connected = False
    deadline = time.monotonic() + LISTEN_SECONDS
    while topics and (left := deadline - time.monotonic()) > 0:
        try:
            item = inbox.get(timeout=left)
        except queue.Empty:
            break
        if isinstance(item, Connected):
            if not connected:
                deadline = time.monotonic() + LISTEN_SECONDS
            connected = True
            continue
        topics.discard(item.topic)
        for load in loads:
            if load.settings.state_topic == item.topic:
                load.note_state(item.payload)
    client.stop()
    return connected
