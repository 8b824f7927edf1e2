"""Which kind of meter without Modbus answers at a URL. It sends no password or token."""

import socket
import ssl
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from drivers.home_assistant.connection import HomeAssistantConnection, HomeAssistantError
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.http import HttpClient, HttpError, HttpReply
from drivers.model.errors import BadReplyError, LinkError, NoReplyError
from drivers.settings import MeterSettings
from drivers.sources.ami import eagle, emu2, ieee2030_5
from drivers.sources.ami.certificates import meter_context
from drivers.sources.ami.xml_replies import ask
from drivers.sources.monitors.profile import load_monitor_profile
from drivers.sources.monitors.values import MAX_REPLY_BYTES, ValueReader, parse_json
from drivers.sources.source import SourceSetup, device_of

HOME_ASSISTANT = "home-assistant"
# The keys without which each of these cannot be read. `token_file` is one of `[home_assistant]`.
NEEDED_KEYS = {
    "rainforest-eagle": ("username", "password_file"),
    "ieee2030.5": ("cert_file", "key_file"),
    HOME_ASSISTANT: ("token_file",),
}


class FoundSource(NamedTuple):
    profile: str
    name: str
    url: str
    """As the config should have it."""
    needs: tuple[str, ...] = ()
    """The keys that the config must also have before it can be read."""
    certain: bool = True


def identify(url: str, seconds: float = 3.0) -> FoundSource:
    """Raises `MeterError` if nothing answers, or nothing that is known, and `ValueError` for a malformed URL.

    It does not tell whether the device measures anything: for that, open the meter and read it.
    """
    is_http = url.lower().startswith("http")
    unreachable = None
    try:
        if is_http and (found := _monitor(url, seconds)):
            return found
    except HttpError as error:
        # A utility's meter refuses ordinary TLS, so the search goes on.
        unreachable = LinkError(f"{url}: {error}")
    if is_http and _is_home_assistant(url, seconds):
        return FoundSource(HOME_ASSISTANT, "Home Assistant", url, NEEDED_KEYS[HOME_ASSISTANT])
    # This comes last, since any device that asks for a login looks like an EAGLE.
    if found := _utility_meter(url, seconds):
        return found
    remedy = "Another kind needs a profile of its own, or Home Assistant"
    if url.startswith("/"):
        remedy = f"For a Modbus meter, write rtu://{url}"
    raise unreachable or NoReplyError(f"no known meter answers at {url}. {remedy}")


def _monitor(url: str, seconds: float) -> FoundSource | None:
    def get(path: str) -> HttpReply:
        return HttpClient().request(url.rstrip("/") + path, {}, None, seconds, MAX_REPLY_BYTES)

    def found(profile: str, wants_password: bool) -> FoundSource:
        needs = ("password_file",) if wants_password else ()
        return FoundSource(profile, load_monitor_profile(profile).name, url, needs)

    shelly = _members(get("/shelly"))
    if "gen" in shelly:
        return found("shelly-gen2", shelly.get("auth_en") is True)
    if "type" in shelly and "auth" in shelly:
        return found("shelly-gen1", shelly["auth"] is True)
    reply = get("/cm?cmnd=Status%208")
    tasmota = _members(reply)
    if "StatusSNS" in tasmota:
        return found("tasmota", wants_password=False)
    # Any server may answer 401, but Tasmota names itself.
    is_locked = reply.status == 401 and str(reply.headers.get("Server")).startswith("Tasmota")
    if is_locked or "WARNING" in tasmota:
        return found("tasmota", wants_password=True)
    # A proxy, or a device that imitates a Shelly, may serve only the status.
    for name in ("shelly-gen2", "shelly-gen1"):
        profile = load_monitor_profile(name)
        assert profile.http
        reader = ValueReader(profile, None)
        with suppress(BadReplyError):
            if reader.read(_members(get(profile.http.path)), reader.places):
                return found(name, wants_password=False)
    return None


def _members(reply: HttpReply) -> dict[str, object]:
    try:
        document = parse_json(reply.body)
    except BadReplyError:
        return {}
    return document if isinstance(document, dict) else {}


def _is_home_assistant(url: str, seconds: float) -> bool:
    with closing(HomeAssistantConnection(HomeAssistantLogin(url, token=""), seconds)) as connection:
        try:
            connection.await_greeting()
        except HomeAssistantError:
            return False
    return True


def _utility_meter(url: str, seconds: float) -> FoundSource | None:
    """An EMU-2 is known by a reading, an IEEE 2030.5 meter by its cipher, and an EAGLE by its login."""
    settings = MeterSettings(profile="rainforest-emu2", url=url, timeout_seconds=seconds)
    url = settings.url
    if device_of(url):
        return FoundSource("rainforest-emu2", emu2.Emu2.name, url) if _is_emu2(settings) else None
    if (place := ieee2030_5.place_of(url)) and _agrees_to_cipher(place, seconds):
        return FoundSource("ieee2030.5", ieee2030_5.SmartEnergyMeter.name, place, NEEDED_KEYS["ieee2030.5"])
    place = url.rstrip("/").removesuffix(eagle.API_PATH)
    if urlsplit(url).scheme == "http" and _asks_for_login(place, seconds):
        needs = NEEDED_KEYS["rainforest-eagle"]
        return FoundSource("rainforest-eagle", eagle.Eagle.name, place, needs, certain=False)
    return None


def _is_emu2(settings: MeterSettings) -> bool:
    with closing(emu2.Emu2(SourceSetup(settings, Path(), Path()))) as source:
        try:
            source.fetch()
        except BadReplyError:
            return True  # It sent one of an EMU-2's elements, though with no reading in it.
        except LinkError:
            raise
        except NoReplyError:
            return False
    return True


def _agrees_to_cipher(place: str, seconds: float) -> bool:
    parts = urlsplit(place)
    try:
        with socket.create_connection((parts.hostname, parts.port or 0), seconds) as connection:
            meter_context().wrap_socket(connection).close()
    except OSError as error:
        # A server shows its certificate, which nothing here trusts, only once it has agreed to the cipher.
        return isinstance(error, ssl.SSLCertVerificationError)
    return False


def _asks_for_login(place: str, seconds: float) -> bool:
    headers = {"Content-Type": "text/xml"}
    try:
        reply = ask(HttpClient(), place, eagle.API_PATH, headers, eagle.LIST_DEVICES.encode(), seconds)
    except NoReplyError:
        return False
    eagle.note_request(place)
    return reply.status == 401 and reply.headers.get("WWW-Authenticate", "basic").lower().startswith("basic")
