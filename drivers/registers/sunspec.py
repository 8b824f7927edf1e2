"""Finding the meters in a SunSpec device's chain of models."""

import re
import struct
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from drivers.model.errors import LinkError, MeterError, NoReplyError, RefusedError
from drivers.registers.profile_schema import SunSpecModel

MARKER = b"SunS"
MARKER_ADDRESSES = (40000, 0, 50000, 4096)
END = 0xFFFF
_MAX_MODELS = 100
_COMMON_MODEL = 1
_NAMES_OFFSET = 18
_NAMES = struct.Struct("32s16s16x32s")
"""The common model's model name, options and serial number, which start `_NAMES_OFFSET` after its id."""
_GRID_WORDS = re.compile(r"export|import|grid|utility|mains|feed.?in", re.IGNORECASE)

Fetch = Callable[[int, int], bytes]
"""Reads a number of registers from an address."""


class SunSpecMeter(NamedTuple):
    """One meter model in a chain. Its names are those of the common model before it."""

    position: int
    model_id: int
    length: int
    address: int
    common_address: int | None
    model_name: str = ""
    role: str = ""
    """The common model's options, where SolarEdge puts such words as "Production"."""
    serial: str = ""

    def __str__(self) -> str:
        names = [self.role and f'"{self.role}"', self.model_name, self.serial and f"serial {self.serial}"]
        return f"{self.position} ({', '.join(filter(None, names)) or 'no name'})"

    def matches(self, choice: int | str) -> bool:
        if isinstance(choice, int):
            return choice == self.position
        return choice.casefold() in (name.casefold() for name in (self.role, self.model_name, self.serial))

    def choice_among(self, meters: Sequence["SunSpecMeter"]) -> int | str:
        """The `sunspec_meter` that picks it. A name is best, as a position moves when a meter is removed."""
        is_unique = sum(meter.matches(self.role) for meter in meters) == 1
        return self.role if is_unique and self.role and not self.role.isdecimal() else self.position


def choose(meters: Sequence[SunSpecMeter], choice: int | str) -> SunSpecMeter:
    matching = [meter for meter in meters if meter.matches(choice)]
    if len(matching) != 1:
        count = "more than one" if matching else "none"
        raise MeterError(f"sunspec_meter = {choice!r} matches {count} of the meters, {listed(meters)}")
    return matching[0]


def grid_meter(meters: Sequence[SunSpecMeter]) -> SunSpecMeter | None:
    """The meter at the utility's connection, if the names single one out."""
    named = [meter for meter in meters if _GRID_WORDS.search(meter.role)]
    return named[0] if len(named) == 1 else None


def listed(meters: Sequence[SunSpecMeter]) -> str:
    return " and ".join(map(str, meters))


class Finder:
    """Searches one device, again after each failed poll. With no `choice`, it takes the first meter."""

    def __init__(self, choice: int | str | None = None) -> None:
        self.meters: list[SunSpecMeter] | None = None
        """Those seen by the last search, or None until a SunSpec marker has been found."""
        self._choice = choice or 1
        self._addresses = deque(MARKER_ADDRESSES)
        self._has_searched = False

    def find(self, fetch: Fetch, models: list[SunSpecModel]) -> tuple[SunSpecModel, int]:
        """Which of `models` the chosen meter serves, and the address of its header."""
        layouts = {model_id: model for model in reversed(models) for model_id in model.ids}
        start = self._find_marker(fetch) + 2
        self.meters = []
        try:
            for meter in _walk(fetch, start, set(layouts)):
                self.meters.append(meter)
        except MeterError:
            # Some chains end in silence or an error, which need not spoil the meters before it.
            if len(self.meters) < (self._choice if isinstance(self._choice, int) else 1):
                raise
        if len(self.meters) > 1 or self._choice != 1:
            self.meters = [self._named(fetch, meter) for meter in self.meters]
        meter = choose(self.meters, self._choice)
        model = layouts[meter.model_id]
        if meter.length != model.length:
            raise MeterError(
                f"SunSpec model {meter.model_id} has length {meter.length}, not the standard {model.length}, "
                "so its values cannot be trusted; use the maker's own profile, which `probe` names"
            )
        return model, meter.address

    def _named(self, fetch: Fetch, meter: SunSpecMeter) -> SunSpecMeter:
        if meter.common_address is None:
            return meter
        try:
            data = fetch(meter.common_address + _NAMES_OFFSET, _NAMES.size // 2)
        except MeterError:
            if isinstance(self._choice, str):
                raise
            return meter
        model_name, role, serial = map(_text, _NAMES.unpack(data))
        return meter._replace(model_name=model_name, role=role, serial=serial)

    def _find_marker(self, fetch: Fetch) -> int:
        # Some devices ignore an address that they lack, so the first search goes on past silence.
        # Later ones take up where the last stopped: a dead meter then costs its bus one timeout.
        patient, self._has_searched = not self._has_searched, True
        failure = MeterError(f"no SunSpec marker at any of the addresses {MARKER_ADDRESSES}")
        for _ in MARKER_ADDRESSES:
            try:
                if fetch(self._addresses[0], 2) == MARKER:
                    return self._addresses[0]
            except RefusedError:
                pass
            except NoReplyError as silence:
                failure = silence
                if not patient or isinstance(silence, LinkError):
                    self._addresses.rotate(-1)
                    break
            self._addresses.rotate(-1)
        raise failure


def _walk(fetch: Fetch, address: int, meter_ids: set[int]) -> Iterator[SunSpecMeter]:
    seen: list[int] = []
    position = 0
    common_address = None
    while len(seen) < _MAX_MODELS and address < 65535:
        try:
            model_id, length = struct.unpack(">HH", fetch(address, 2))
        except RefusedError:
            break
        if model_id in (0, END):
            break
        if model_id == _COMMON_MODEL:
            common_address = address
        elif model_id in meter_ids:
            position += 1
            yield SunSpecMeter(position, model_id, length, address, common_address)
        seen.append(model_id)
        address += 2 + length
    if not position:
        raise MeterError(f"the SunSpec device has no meter model, only {seen}; try another unit id")


def _text(data: bytes) -> str:
    """Up to the first NUL, and with nothing that could break a line of a config or a log."""
    text = data.partition(b"\0")[0].decode(errors="replace")
    return "".join(filter(str.isprintable, text)).strip()
