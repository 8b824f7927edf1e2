"""A meter that serves IEEE 2030.5 on the home's network, as Itron's Gen5 Riva does for Xcel Energy."""

import logging
import math
import re
import ssl
import threading
import time
from pathlib import Path
from typing import NamedTuple, NoReturn
from urllib.parse import urlsplit
from xml.etree.ElementTree import Element

from drivers.http import HttpClient, describe_status
from drivers.model.errors import BadReplyError, MeterError, NoReplyError, ProfileError
from drivers.sources.ami.certificates import RENEWAL, MeterPin, meter_context, parse_lfdi, read_certificate
from drivers.sources.ami.xml_replies import ask, parse_xml, sound_count, text_of
from drivers.sources.source import Sample, SampleSource, Sending, SourceSetup

log = logging.getLogger(__name__)

_USUAL_PORT = 8081
_LIST = "/upt/1/mr"
_MAX_LISTED = 64
# Where a Riva keeps each quantity. This serves a meter that does not list its readings.
_USUAL = {"kw": f"{_LIST}/1", "import_wh": f"{_LIST}/3", "export_wh": f"{_LIST}/2"}
_NOT_SERVED = (204, 400, 404, 405, 501)
# These are the standard's codes in a ReadingType.
_WATTS, _WATT_HOURS = 38, 72
_FORWARD, _REVERSE = 1, 19
_PER_INTERVAL = 4
_MAXIMUM, _MINIMUM = 8, 9
_SINGLE_PHASES = (32, 33, 64, 65, 128, 129)


class _Register(NamedTuple):
    paths: list[str]
    """Firmware differs in where the value is, so these are tried in turn."""
    scale: float = 1.0


def place_of(url: str) -> str | None:
    """The meter's URL with its port, or None if `url` cannot be one."""
    parts = urlsplit(url)
    if parts.scheme != "https" or parts.path.strip("/"):
        return None
    return f"https://{parts.netloc}" if parts.port else f"https://{parts.netloc.rstrip(':')}:{_USUAL_PORT}"


class SmartEnergyMeter(SampleSource):
    name = "IEEE 2030.5 meter"
    sending = Sending.WHEN_ASKED
    pace_seconds = 10.0  # A poll is three requests, and each may cost the meter a TLS handshake.

    def __init__(self, setup: SourceSetup) -> None:
        super().__init__()
        setup.allow_only("url", "cert_file", "key_file", "lfdi")
        settings = setup.settings
        place = place_of(settings.url)
        if not place:
            raise ProfileError(f"an IEEE 2030.5 meter's url is https://HOST:{_USUAL_PORT}")
        if not settings.cert_file:
            raise ProfileError("cert_file and key_file are needed: `meter-agent certificate` makes them")
        cert_file = setup.base_dir / settings.cert_file
        self._certificate = read_certificate(cert_file)
        lfdi = parse_lfdi(settings.lfdi or "")
        if settings.lfdi is not None and not lfdi:
            raise ProfileError("lfdi must be 40 hexadecimal digits")
        if lfdi == self._certificate.lfdi:
            raise ProfileError("lfdi is for the meter's own LFDI, not that of cert_file: leave it out")
        self.place = place
        self._pin = MeterPin(place, setup.state_dir, lfdi)
        self._seconds = setup.timeout_or(15.0)
        self._stop = threading.Event()
        tls = _client_context(cert_file, setup.base_dir / (settings.key_file or settings.cert_file))
        self._client = HttpClient(tls, self._stop, self._pin.check, keep_alive=True)
        self._registers: dict[str, _Register] = {}
        self._warned_at = -math.inf

    def fetch(self) -> list[Sample]:
        self._stop.clear()
        self._warn_of_expiry()
        if not self._registers:
            usual = {quantity: _Register(_paths(quantity, path)) for quantity, path in _USUAL.items()}
            self._registers = self._discover() or usual
        samples = [self._sample(quantity, register) for quantity, register in self._registers.items()]
        if all(sample.value is None for sample in samples):
            self._registers = {}  # New firmware may have moved them.
            raise BadReplyError(f"{self.place} serves neither power nor energy under {_LIST}")
        self._pin.keep()
        return samples

    def close(self) -> None:
        self._stop.set()
        self._client.abort()

    def _warn_of_expiry(self) -> None:
        if time.monotonic() - self._warned_at > 86400 and (warning := self._certificate.expiry_warning()):
            self._warned_at = time.monotonic()
            log.warning("%s: %s", warning, RENEWAL)

    def _sample(self, quantity: str, register: _Register) -> Sample:
        value = None
        for path in register.paths:
            reading = self._get(path)
            if reading is None:
                continue
            count = self._integer(reading, ".//value")
            if count is None:
                raise BadReplyError(f"the reply from {self.place}{path} holds no value")
            register.paths[:] = [path]
            value = count * register.scale
            break
        if quantity == "kw":
            return Sample(quantity, 0, None if value is None else value / 1000)
        return Sample(quantity, 0, sound_count(value), register.scale)

    def _discover(self) -> dict[str, _Register]:
        """What the meter says that it has. The totals have lower numbers than the time-of-use counters."""
        listed = self._listed()
        registers: dict[str, _Register] = {}
        for path in sorted(listed, key=lambda path: (len(path), path)):
            type_path = _link(listed[path].find("ReadingTypeLink"))
            reading_type = self._get(type_path) if type_path else None
            if reading_type is None:
                continue
            quantity = self._quantity(reading_type)
            if quantity and quantity not in registers:
                power = self._integer(reading_type, "powerOfTenMultiplier") or 0
                if abs(power) > 9:
                    raise BadReplyError(f"{self.place} gives a powerOfTenMultiplier that is out of range")
                paths = _paths(quantity, path, _link(listed[path].find("ReadingLink")))
                registers[quantity] = _Register(paths, 10.0**power)
            if len(registers) == len(_USUAL):
                break
        return registers

    def _listed(self) -> dict[str, Element]:
        """Each MeterReading by its path. A meter may give its list a few at a time."""
        listed: dict[str, Element] = {}
        page = self._get(f"{_LIST}?s=0&l={_MAX_LISTED}")
        if page is None:
            page = self._get(_LIST)
        while page is not None:
            before = len(listed)
            for entry in page.findall("MeterReading")[:_MAX_LISTED]:
                if path := _link(entry) or _link(entry.find("ReadingLink")):
                    listed[path] = entry
            if not before < len(listed) < _MAX_LISTED or page.get("all") in (None, str(len(listed))):
                break
            page = self._get(f"{_LIST}?s={len(listed)}&l={_MAX_LISTED}")
        return listed

    def _quantity(self, reading_type: Element) -> str | None:
        def code(name: str) -> int | None:
            return self._integer(reading_type, name)

        if code("dataQualifier") in (_MAXIMUM, _MINIMUM) or code("phase") in _SINGLE_PHASES:
            return None
        if code("uom") == _WATTS and code("flowDirection") != _REVERSE:
            return "kw"
        if code("uom") == _WATT_HOURS and code("accumulationBehaviour") != _PER_INTERVAL:
            return {_FORWARD: "import_wh", _REVERSE: "export_wh"}.get(code("flowDirection") or 0)
        return None

    def _integer(self, element: Element, path: str) -> int | None:
        text = text_of(element, path)
        if text and not re.fullmatch(r"[-+]?\d{1,20}", text):
            raise BadReplyError(f"{self.place} sent a {path.strip('./')} that is not a whole number")
        return int(text) if text else None

    def _get(self, path: str) -> Element | None:
        """None where the meter has nothing at that path."""
        remedy = f"check that the LFDI {self._certificate.lfdi} is registered with the utility"
        try:
            reply = ask(
                self._client, self.place, path, {"Accept": "application/sep+xml"}, None, self._seconds
            )
        except NoReplyError as error:
            if "TLS failed" not in str(error):
                raise
            raise MeterError(f"{error}: {self._certificate.expiry_warning() or remedy}") from None
        if reply.status in _NOT_SERVED:
            return None
        if reply.status in (401, 403):
            raise MeterError(f"{self.place} answers {describe_status(reply.status)}: {remedy}")
        if reply.status != 200:
            raise BadReplyError(f"{self.place} answers {describe_status(reply.status)}")
        return parse_xml(reply.body, self.place)


def _link(element: Element | None) -> str | None:
    """Only a plain path is followed, so that no link can lead to another host."""
    path = "" if element is None else element.get("href", "")
    return path if re.fullmatch(r"/[\w/.-]{1,100}", path, re.ASCII) else None


def _paths(quantity: str, meter_reading: str, linked: str | None = None) -> list[str]:
    endings = ["/r"] if quantity == "kw" else ["/rs/1/r/1", "/r"]
    paths = [meter_reading + ending for ending in endings]
    return list(dict.fromkeys([linked, *paths])) if linked else paths


def _client_context(cert_file: Path, key_file: Path) -> ssl.SSLContext:
    def refuse_passphrase() -> NoReturn:
        raise ProfileError(f"key_file {key_file} has a passphrase, which the service cannot type")

    context = meter_context()
    context.verify_mode = ssl.CERT_NONE  # `MeterPin` does the checking.
    try:
        context.load_cert_chain(cert_file, key_file, refuse_passphrase)
    except ssl.SSLError:
        raise ProfileError(f"key_file {key_file} does not hold the key of {cert_file}") from None
    except OSError as error:
        raise ProfileError(f"cannot read key_file {key_file}: {error.strerror}") from None
    return context
