"""Rainforest's EAGLE-200 and EAGLE 3, which answer over HTTP with what they last heard from the meter."""

import math
import re
import threading
import time
from base64 import b64encode
from xml.etree.ElementTree import Element

from drivers.http import HttpClient, describe_status
from drivers.model.errors import BadReplyError, MeterError, NoReplyError, ProfileError
from drivers.sources.ami.xml_replies import ask, parse_xml, sound_count, text_of
from drivers.sources.source import Sample, SampleSource, Sending, SourceSetup

API_PATH = "/cgi-bin/post_manager"
LIST_DEVICES = "<Command><Name>device_list</Name></Command>"
# Naming the variables instead of asking for all has been seen to drop the import counter.
_QUERY = (
    "<Command><Name>device_query</Name><DeviceDetails><HardwareAddress>{}</HardwareAddress></DeviceDetails>"
    "<Components><All>Y</All></Components></Command>"
)
_COUNTERS = {"import_wh": "zigbee:CurrentSummationDelivered", "export_wh": "zigbee:CurrentSummationReceived"}
_REST_SECONDS = 1.0
"""The device needs this long between two requests."""
_answered_at: dict[str, float] = {}
"""By address, because one command may open the same device several times."""


class Eagle(SampleSource):
    name = "Rainforest EAGLE"
    # It answers every request, but a reply that it has given before counts as silence.
    sending = Sending.REGULARLY
    pace_seconds = 15.0
    rest_seconds = _REST_SECONDS

    def __init__(self, setup: SourceSetup) -> None:
        super().__init__()
        setup.allow_only("url", "username", "password_file")
        settings = setup.settings
        if not settings.url.lower().startswith(("http://", "https://")):
            raise ProfileError("an EAGLE's url is http://HOST")
        install_code = setup.password()
        if not (settings.username and install_code):
            raise ProfileError(
                "an EAGLE needs its cloud id as username and its install code in password_file; "
                "both are on its label"
            )
        self.place = settings.url.rstrip("/").removesuffix(API_PATH)
        login = b64encode(f"{settings.username}:{install_code}".encode()).decode()
        self._headers = {"Authorization": f"Basic {login}", "Content-Type": "text/xml"}
        self._seconds = setup.timeout_or(10.0)
        self._polls_too_often = settings.poll_seconds < _REST_SECONDS
        self._stop = threading.Event()
        self._client = HttpClient(stop=self._stop)
        self._address: str | None = None
        self._last: tuple[str, list[Sample]] | None = None

    def fetch(self) -> list[Sample]:
        self._stop.clear()
        if self._polls_too_often or not self._address:
            self._rest()
        if not self._address:
            self._address = self._find_meter()
            self._rest()
        try:
            device = self._post(_QUERY.format(self._address))
            if text_of(device, "DeviceDetails/ConnectionStatus") != "Connected":
                raise self._not_connected()
        except BadReplyError:
            self._address = None  # The utility may have changed the meter.
            raise
        samples = self._samples(device)
        contact = text_of(device, "DeviceDetails/LastContact")
        if contact and (contact, samples) == self._last:
            return []
        self._last = (contact, samples)
        return samples

    def close(self) -> None:
        self._stop.set()
        self._client.abort()

    def _rest(self) -> None:
        rested_at = _answered_at.get(self.place, -math.inf) + _REST_SECONDS
        if self._stop.wait(max(rested_at - time.monotonic(), 0)):
            raise NoReplyError(f"cannot read {self.place}: stopped")

    def _post(self, command: str) -> Element:
        try:
            reply = ask(self._client, self.place, API_PATH, self._headers, command.encode(), self._seconds)
        finally:
            note_request(self.place)
        if reply.status in (401, 403):
            raise MeterError(
                f"{self.place} refuses the login: username is the cloud id on its label, "
                "and password_file holds the install code"
            )
        if reply.status != 200:
            raise BadReplyError(f"{self.place} answers {describe_status(reply.status)}")
        return parse_xml(reply.body, self.place)

    def _find_meter(self) -> str:
        devices = self._post(LIST_DEVICES).iter("Device")
        meters = [device for device in devices if text_of(device, "ModelId") == "electric_meter"]
        if not meters:
            raise MeterError(f"{self.place} lists no electric meter: ask the utility to pair it with yours")
        for meter in meters:
            if text_of(meter, "ConnectionStatus") in ("Connected", ""):
                address = text_of(meter, "HardwareAddress")
                if not re.fullmatch(r"\w{1,32}", address, re.ASCII):
                    raise BadReplyError(f"{self.place} lists a meter with no valid HardwareAddress")
                return address
        raise self._not_connected()

    def _not_connected(self) -> BadReplyError:
        return BadReplyError(
            f"{self.place} is not connected to the meter: move it nearer, or ask the utility to pair it again"
        )

    def _samples(self, device: Element) -> list[Sample]:
        variables = {text_of(each, "Name"): each for each in device.iter("Variable")}
        # The values are already scaled. These two only tell the counters' step.
        multiplier = self._number(variables.get("zigbee:Multiplier"))
        divisor = self._number(variables.get("zigbee:Divisor"))
        step = abs(1000 * multiplier / divisor) if multiplier and divisor else 1.0
        samples = [Sample("kw", 0, self._number(variables.get("zigbee:InstantaneousDemand"), "kW"))]
        for quantity, name in _COUNTERS.items():
            if name in variables:
                kwh = self._number(variables[name], "kWh")
                wh = None if kwh is None else round(1000 * kwh, 3)
                samples.append(Sample(quantity, 0, sound_count(wh), step))
        if all(sample.value is None for sample in samples):
            raise MeterError(f"{self.place} has no reading from the meter")
        return samples

    def _number(self, variable: Element | None, unit: str = "") -> float | None:
        """The value of `2.5` or `2.5 kW`. None if it is absent, empty or `invalid`."""
        if variable is None:
            return None
        text, _, given_unit = text_of(variable, "Value").partition(" ")
        if not re.fullmatch(r"[-+]?\d{1,20}(\.\d+)?", text):
            return None
        given_unit = given_unit.strip() or text_of(variable, "Units")
        if unit and given_unit.lower() not in ("", unit.lower()):
            raise MeterError(f"{self.place} gives {text_of(variable, 'Name')} in a unit other than {unit}")
        return float(text)


def note_request(place: str) -> None:
    _answered_at[place] = time.monotonic()
