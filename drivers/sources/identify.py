"""Which kind of meter without Modbus answers at a URL. It sends no password or token."""

from contextlib import closing
from typing import NamedTuple

from drivers.home_assistant.connection import HomeAssistantConnection, HomeAssistantError
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.model.errors import LinkError, NoReplyError
from drivers.sources.ami import eagle, ieee2030_5
from drivers.sources.ami import identify as ami
from drivers.sources.monitors import identify as monitors
from drivers.sources.monitors.profile import load_monitor_profile

HOME_ASSISTANT = "home-assistant"
# The keys without which each of these cannot be read. `token_file` is one of `[home_assistant]`.
NEEDED_KEYS = {
    "rainforest-eagle": eagle.NEEDED_KEYS,
    "ieee2030.5": ieee2030_5.NEEDED_KEYS,
    HOME_ASSISTANT: ("token_file",),
}


class FoundSource(NamedTuple):
    profile: str
    name: str
    url: str
    """As the config should have it."""
    needs: tuple[str, ...] = ()
    certain: bool = True


def identify(url: str, seconds: float = 3.0) -> FoundSource:
    """Raises `MeterError` if nothing answers, or nothing that is known."""
    is_http = url.lower().startswith("http")
    unreachable = None
    try:
        if is_http and (monitor := monitors.identify(url, seconds)):
            needs = ("password_file",) if monitor.wants_password else ()
            return FoundSource(monitor.profile, load_monitor_profile(monitor.profile).name, url, needs)
    except LinkError as error:
        unreachable = error  # A utility's meter refuses ordinary TLS, so the search goes on.
    if is_http and _is_home_assistant(url, seconds):
        return FoundSource(HOME_ASSISTANT, "Home Assistant", url, NEEDED_KEYS[HOME_ASSISTANT])
    # This comes last, since any device that asks for a login looks like an EAGLE.
    if device := ami.identify(url, seconds):
        return FoundSource(device.profile, device.name, device.url, device.needs, device.certain)
    raise unreachable or NoReplyError(
        f"no known meter answers at {url}. Another kind needs a profile of its own, or Home Assistant"
    )


def _is_home_assistant(url: str, seconds: float) -> bool:
    with closing(HomeAssistantConnection(HomeAssistantLogin(url, token=""), seconds)) as connection:
        try:
            connection.await_greeting()
        except HomeAssistantError:
            return False
    return True
