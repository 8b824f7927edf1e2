"""Which built-in monitor is at an address, for `probe` and `init`."""

from contextlib import suppress
from typing import NamedTuple

from drivers.http import HttpClient, HttpError, HttpReply
from drivers.model.errors import BadReplyError, LinkError
from drivers.sources.monitors.json_source import TIMEOUT_SECONDS
from drivers.sources.monitors.profile import builtin_ids, load_monitor_profile
from drivers.sources.monitors.values import MAX_REPLY_BYTES, ValueReader, parse_json

__all__ = ["FoundMonitor", "builtin_ids", "identify"]


class FoundMonitor(NamedTuple):
    profile: str
    wants_password: bool


def identify(url: str, seconds: float = TIMEOUT_SECONDS) -> FoundMonitor | None:
    """The monitor at a URL that `checked_http_url` has passed, or None if something else answers there.

    It makes at most four requests, and sends no password. It raises `LinkError` if nothing answers.
    It does not tell whether the device measures anything: for that, open the meter and read it.
    """
    shelly = _members(_get(url, "/shelly", seconds))
    if "gen" in shelly:
        return FoundMonitor("shelly-gen2", shelly.get("auth_en") is True)
    if "type" in shelly and "auth" in shelly:
        return FoundMonitor("shelly-gen1", shelly["auth"] is True)
    reply = _get(url, "/cm?cmnd=Status%208", seconds)
    tasmota = _members(reply)
    if "StatusSNS" in tasmota:
        return FoundMonitor("tasmota", False)
    # Any server may answer 401, but Tasmota names itself.
    is_locked = reply.status == 401 and str(reply.headers.get("Server")).startswith("Tasmota")
    if is_locked or "WARNING" in tasmota:
        return FoundMonitor("tasmota", True)
    # A proxy, or a device that imitates a Shelly, may serve only the status.
    for name in ("shelly-gen2", "shelly-gen1"):
        profile = load_monitor_profile(name)
        assert profile.http
        reader = ValueReader(profile, None)
        with suppress(BadReplyError):
            if reader.read(_members(_get(url, profile.http.path, seconds)), reader.places):
                return FoundMonitor(name, False)
    return None


def _get(url: str, path: str, seconds: float) -> HttpReply:
    try:
        return HttpClient().request(url.rstrip("/") + path, {}, None, seconds, MAX_REPLY_BYTES)
    except HttpError as error:
        raise LinkError(f"{url}: {error}") from None


def _members(reply: HttpReply) -> dict[str, object]:
    try:
        document = parse_json(reply.body)
    except BadReplyError:
        return {}
    return document if isinstance(document, dict) else {}
