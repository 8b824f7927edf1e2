"""What is wrong with a load, in the words that health, `doctor` and the page show."""

import re

from agent.control.cheapest import Cheapest
from agent.control.load import OFF_WORDS, Load
from agent.control.settings import LoadSettings

# A retained state comes as soon as the agent has subscribed.
REPORT_SECONDS = 10
# A device behind a cloud service can take minutes to show a command.
CONFIRM_SECONDS = 300


def fault(load: Load, monotonic: float) -> str | None:
    settings = load.settings
    if settings.entity:
        return _entity_fault(load, monotonic)
    if load.link.offline:
        return f"{settings.availability_topic} says that it is offline"
    if not settings.state_topic:
        return None
    # The page leaves out a last clause that names a key.
    key = f"state_key {settings.state_key}" if settings.state_key else "no state_key"
    source = f"it has state_topic {settings.state_topic} and {key}"
    if load.state is None:
        if monotonic - load.unknown_since < REPORT_SECONDS:
            return None
        return (
            f"{load.unreadable or 'it has not reported whether it is on'}, so it will not be shed: {source}"
        )
    if load.unreadable:
        return f"{load.unreadable}, so it is taken to be on: {source}"
    if monotonic - load.unconfirmed_since >= CONFIRM_SECONDS and _switches_off(settings):
        return f"it has not said off since it was shed: {source}"
    return None


def price_warning(settings: LoadSettings, cheapest: Cheapest | None) -> str | None:
    limit = settings.price_limit
    if limit is None or cheapest is None or cheapest.price <= limit:
        return None
    return (
        f"every price today is above its max_price of ${limit:g}/kWh, "
        f"so it runs in the cheapest period, at ${cheapest.price:g}/kWh"
    )


def timer_warning(settings: LoadSettings) -> tuple[str, str] | None:
    """That nothing brings the load back if the agent dies, and the remedy.

    Of a load on MQTT nothing is said, since the agent cannot see whether its relay has a timer.
    """
    if not settings.entity or settings.timer:
        return None
    return (
        f"{settings.entity} has no timer of its own, so it stays shed if this computer or its network fails",
        "give it a timer and an automation in Home Assistant, as docs/home-assistant-loads.md shows",
    )


def _entity_fault(load: Load, monotonic: float) -> str | None:
    if load.state is None:
        if monotonic - load.unknown_since < REPORT_SECONDS:
            return None
        return f"{load.unreadable}, so it cannot be switched"
    if load.mode == "shed" and monotonic - load.unconfirmed_since >= CONFIRM_SECONDS:
        return load.unreadable or f"{load.settings.entity} has not shown that it was shed"
    return load.unreadable


def _switches_off(settings: LoadSettings) -> bool:
    """A load that is only turned down, as by a set-point, rightly goes on saying that it is on."""
    words = re.findall(r"[\w.]+", settings.shed_payload.lower())
    if settings.state_off_payload is not None or settings.shed_payload.lower() in OFF_WORDS:
        return True
    return "off" in words or "false" in words
