"""Rainforest's EMU-2 and RAVEn: a USB serial port that carries XML fragments, asked for or not.

Values are hexadecimal. A `Demand` of 0xfffffa24 with `Multiplier` 0x1 and `Divisor` 0x3e8 is -1.5 kW.
"""

import re
import threading
import time
from xml.etree.ElementTree import Element

from drivers.modbus.transport import BytePort
from drivers.modbus.url import SerialUrl
from drivers.model.errors import BadReplyError, MeterError, NoReplyError, ProfileError
from drivers.sources.ami.xml_replies import parse_xml, sound_count, text_of
from drivers.sources.source import Sample, SampleSource, Sending, SourceSetup, device_of

_DEMAND = "InstantaneousDemand"
# Each element, and the command that asks for it.
_COMMANDS = {
    "CurrentSummationDelivered": "get_current_summation_delivered",
    _DEMAND: "get_instantaneous_demand",
}
_COUNTERS = {"import_wh": "SummationDelivered", "export_wh": "SummationReceived"}
_MAX_FRAGMENT = 4096
# A fragment that was cut short is passed over, because no match may hold a second start.
_FRAGMENT = re.compile(rf"<({'|'.join(_COMMANDS)})>(?:(?!<\1>).){{0,{_MAX_FRAGMENT}}}?</\1>", re.DOTALL)
# A device that ignores commands still sends its demand, 8 to 11 s apart. This is in timeouts.
_LONGEST_WAIT = 3
_NO_TIME = (0, 0xFFFFFFFF)


class _UsbPort(SerialUrl):
    def __str__(self) -> str:
        return self.device


class Emu2(SampleSource):
    name = "Rainforest EMU-2"
    # Out of the meter's range it repeats its last values, and those count as silence.
    sending = Sending.REGULARLY
    pace_seconds = 15.0

    def __init__(self, setup: SourceSetup) -> None:
        super().__init__()
        setup.allow_only("url")
        device = device_of(setup.settings.url)
        if not device:
            raise ProfileError("an EMU-2's url is its port, such as serial:///dev/ttyACM0, with no options")
        self.place = device
        self._seconds = setup.timeout_or(5.0)
        self._stop = threading.Event()
        self._in_use = threading.Lock()
        self._port = BytePort(_UsbPort(device, 115200), self._stop)
        self._port.byte_seconds = 0  # Only Modbus needs a silence before each request.
        self._unread = ""
        self._missed: tuple[set[str], set[str]] = (set(), set())
        """The elements that the last two polls lacked. Waiting for them would hold up the others."""
        self._spoilt: BadReplyError | None = None
        self._meter_id: str | None = None
        self._last: dict[str, tuple[int, list[Sample]]] = {}

    def fetch(self) -> list[Sample]:
        with self._in_use:
            try:
                latest = {tag: self._stamped_samples(fragment) for tag, fragment in self._ask().items()}
            except MeterError:
                self._unread, self._meter_id, self._missed = "", None, (set(), set())
                raise
        fresh = []
        for tag, (stamp, samples) in latest.items():
            if stamp in _NO_TIME or (stamp, samples) != self._last.get(tag):
                fresh += samples
        self._last |= latest
        return fresh

    def close(self) -> None:
        self._stop.set()
        with self._in_use:
            self._port.close()
            self._stop.clear()

    def _ask(self) -> dict[str, Element]:
        """The latest fragment of each kind. The device is given one command at a time."""
        heard: dict[str, Element] = {}
        self._spoilt = None
        ignored = set.union(*self._missed)
        give_up_at = time.monotonic() + _LONGEST_WAIT * self._seconds
        for tag, name in _COMMANDS.items():
            command = f"<Command><Name>{name}</Name><Refresh>Y</Refresh></Command>\r\n"
            heard |= self._take(self._port.send(command.encode(), self._seconds))
            deadline = time.monotonic() + self._seconds
            while tag not in ignored and (data := self._port.receive(deadline)):
                arrived = self._take(data, asked_for=tag)
                heard |= arrived
                if tag in arrived:
                    break
        while not (heard or self._spoilt) and (data := self._port.receive(give_up_at)):
            heard |= self._take(data)
        self._missed = (self._missed[1], _COMMANDS.keys() - heard.keys())
        if not heard:
            self._port.close()  # Opening it again revives a port that has hung.
            raise self._spoilt or NoReplyError(
                f"no reading from {self.place} in {_LONGEST_WAIT * self._seconds:g} s: "
                "check that it is an EMU-2 or RAVEn, and that the utility has paired it with the meter"
            )
        return {tag: each for tag, each in heard.items() if self._is_our_meter(each)}

    def _is_our_meter(self, fragment: Element) -> bool:
        return self._meter_id in (None, text_of(fragment, "MeterMacId"))

    def _take(self, data: bytes, asked_for: str | None = None) -> dict[str, Element]:
        """The whole fragments that `data` completes. Line noise and other elements are dropped."""
        text = self._unread + data.decode("cp1252", "replace")
        fragments, end = {}, 0
        for match in _FRAGMENT.finditer(text):
            end = match.end()
            try:
                fragment = parse_xml(match[0].encode(), self.place)
            except BadReplyError as error:
                self._spoilt = error
                continue
            # It can be paired with several meters. The one that answers our command is followed.
            if self._meter_id is None and fragment.tag == asked_for:
                self._meter_id = text_of(fragment, "MeterMacId")
            if self._is_our_meter(fragment):
                fragments[fragment.tag] = fragment
        self._unread = text[end:][-_MAX_FRAGMENT:]
        return fragments

    def _stamped_samples(self, fragment: Element) -> tuple[int, list[Sample]]:
        stamp = self._number(fragment, "TimeStamp") if text_of(fragment, "TimeStamp") else 0
        return stamp, self._samples(fragment)

    def _samples(self, fragment: Element) -> list[Sample]:
        # `DigitsRight` is only for the display: rounding to it would coarsen the counters.
        multiplier = self._number(fragment, "Multiplier") or 1
        divisor = self._number(fragment, "Divisor")
        if not divisor:
            raise BadReplyError(f"{self.place} gives a Divisor of 0: it may not have joined the meter yet")
        if fragment.tag == _DEMAND:
            demand = _signed(self._number(fragment, "Demand"))
            return [Sample("kw", 0, None if demand is None else demand * multiplier / divisor)]
        samples = []
        for quantity, field in _COUNTERS.items():
            if text_of(fragment, field):
                wh = 1000 * self._number(fragment, field) * multiplier / divisor
                samples.append(Sample(quantity, 0, sound_count(wh), 1000 * multiplier / divisor))
        return samples

    def _number(self, fragment: Element, field: str) -> int:
        text = text_of(fragment, field)
        if not re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
            raise BadReplyError(f"{self.place} sent {fragment.tag} with no valid {field}")
        return int(text, 16)


def _signed(raw: int) -> int | None:
    """The meter's demand is two's complement in 24 bits, which the device may widen to 32."""
    bits = next(bits for bits in (24, 32, 64) if raw < 1 << bits)
    sign = 1 << bits - 1
    value = raw - 2 * sign if raw >= sign else raw
    # The lowest number of a width is Zigbee's mark for no value, and the meter's may come widened.
    return None if value in (-sign, -(1 << 23)) else value
