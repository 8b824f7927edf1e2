"""Checks of the loads: that each can be heard and shed, and that its price limit lets it run."""

from collections.abc import Iterator

from agent.accounts.billing import AccountBilling
from agent.config import Config
from agent.control.cheapest import find_cheapest
from agent.control.entities.switch import EntitySwitch
from agent.control.load import Load
from agent.control.problems import REPORT_SECONDS, fault, price_warning, timer_warning
from agent.ledger.database import Ledger
from agent.ledger.tables import Json
from agent.mqtt.protocol import Connected, Message
from agent.setup.checks.findings import Check, Finding
from agent.setup.trial import NoBrokerError, connected_broker
from agent.waiting import wait_until
from drivers.model.clock import Clock

LISTEN_SECONDS = 2
HOME_ASSISTANT_SECONDS = 12
_REMEDY = (
    "check the device; its topics, state_key and state_off_payload; "
    "that it retains its state; and the broker's ACL"
)
_ENTITY_STATES: dict[str | None, str] = {
    "on": "can be shed",
    "off": "is off, and is left alone while it is",
    "as shed": "is already as low as a shed would set it",
}


def check_states(config: Config, messages: Json) -> Iterator[Finding]:
    """`messages` are the daemon's. Where it has no word of a load, this listens to the broker itself."""
    faults = dict(messages.get("health", {}).get("loads", {}))
    entity_faults = {name: faults.pop(name, None) for name, load in config.loads.items() if load.entity}
    if entity_faults:
        yield from _check_entities(config, entity_faults)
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


def _check_entities(config: Config, faults: dict[str, str | None]) -> Iterator[Finding]:
    """`faults` has each load that is an entity, with what the daemon finds wrong. Nothing is switched."""
    from agent.control.entities.link import HomeAssistantLink

    loads = [Load(name, config.loads[name], dry_run=False) for name in faults]
    login = config.home_assistant_login()
    assert login
    named = [(load.settings.entity, load.settings.timer, load.settings.plug_entity) for load in loads]
    link = HomeAssistantLink(login, [entity for entities in named for entity in entities if entity])
    link.start()
    try:
        link.tried.wait(HOME_ASSISTANT_SECONDS)
        if problem := link.problem:
            yield Check("load").failed(problem, "check that Home Assistant runs, and [home_assistant]")
        for load in loads:
            check, settings = Check("load", load.name), load.settings
            if not problem:
                with Ledger(None) as ledger:
                    EntitySwitch(link, ledger, Clock()).follow(load, owed=False)
                no_timer = settings.timer and link.why_unavailable(settings.timer)
                if found := load.unreadable or faults[load.name] or no_timer:
                    yield check.failed(
                        found, f"hold [loads.{load.name}] against the entity in Home Assistant"
                    )
                else:
                    yield check.ok(f"{settings.entity} {_ENTITY_STATES[load.state]}")
                if no_plug := settings.plug_entity and link.why_unavailable(settings.plug_entity):
                    yield check.warning(no_plug, "check plug_entity; until then the car counts as plugged in")
            if warning := timer_warning(settings):
                yield check.warning(*warning)
    finally:
        link.stop()


def _listen(config: Config, loads: list[Load]) -> bool:
    """Give the loads their retained states, and say whether the broker let us in."""
    assert config.mqtt
    unheard = {load.settings.state_topic or "" for load in loads}

    def take(item: Message | Connected) -> None:
        if isinstance(item, Message):
            for load in loads:
                if load.settings.state_topic == item.topic:
                    load.note_state(item.payload)
            unheard.discard(item.topic)

    try:
        with connected_broker(config.mqtt, config.base_dir, take, sorted(unheard)):
            wait_until(lambda: not unheard, LISTEN_SECONDS)
    except NoBrokerError:
        return False
    return True
