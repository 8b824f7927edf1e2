"""Which way to a utility's meter answers at a URL or a serial port, for `probe` and `init`."""

import socket
import ssl
from contextlib import closing
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from drivers.http import HttpClient
from drivers.model.errors import BadReplyError, LinkError, NoReplyError
from drivers.settings import MeterSettings
from drivers.sources.ami import eagle, emu2, ieee2030_5
from drivers.sources.ami.certificates import meter_context
from drivers.sources.ami.xml_replies import ask
from drivers.sources.source import SourceSetup, device_of


class AmiDevice(NamedTuple):
    profile: str
    name: str
    url: str
    """As the config should have it."""
    needs: tuple[str, ...] = ()
    """The keys that the meter's table must also have before it can be read."""
    certain: bool = True


def identify(url: str, seconds: float = 3.0) -> AmiDevice | None:
    """The device at `url`, or None if none of the three answers there. It needs no credentials.

    - `serial:///dev/ttyACM0` or a bare path: an EMU-2 is asked for a reading. `LinkError` says why a port
      cannot be opened.
    - `https://HOST[:PORT]`: an IEEE 2030.5 meter is known by its cipher. Nothing is requested or pinned.
    - `http://HOST[:PORT]`: an EAGLE asks for a Basic login at its API's path. So does any device that
      guards every path, which is why `certain` is false: try the monitors first, and confirm by a reading.

    A malformed URL raises `ValueError`. A silent device takes up to twice `seconds`.
    """
    settings = MeterSettings(profile="rainforest-emu2", url=url, timeout_seconds=seconds)
    url = settings.url
    if device_of(url):
        return AmiDevice("rainforest-emu2", emu2.Emu2.name, url) if _is_emu2(settings) else None
    if (place := ieee2030_5.place_of(url)) and _agrees_to_cipher(place, seconds):
        return AmiDevice("ieee2030.5", ieee2030_5.SmartEnergyMeter.name, place, ieee2030_5.NEEDED_KEYS)
    place = url.rstrip("/").removesuffix(eagle.API_PATH)
    if urlsplit(url).scheme == "http" and _asks_for_login(place, seconds):
        return AmiDevice("rainforest-eagle", eagle.Eagle.name, place, eagle.NEEDED_KEYS, False)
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
