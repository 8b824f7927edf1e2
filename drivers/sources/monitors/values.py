"""A monitor's JSON to samples. Errors quote nothing that the device sent, since it could hold a secret."""

import json
import math
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

from drivers.model.errors import BadReplyError
from drivers.sources.monitors.profile import MAX_CHANNELS, POWERS, MonitorPoint, MonitorProfile
from drivers.sources.source import Sample

MAX_REPLY_BYTES = 1 << 18
ABSENT = object()

_NO_VALUE = ("", "nan", "-nan", "none", "null", "unknown", "unavailable")
_LARGEST = 1e15
_FINEST_STEP = 0.001


def parse_json(payload: bytes) -> object:
    """Numbers become `Decimal`, whose decimal places tell a counter's step."""
    if len(payload) > MAX_REPLY_BYTES:
        raise BadReplyError(f"it is larger than {MAX_REPLY_BYTES >> 10} KiB")
    text = payload.decode("utf-8-sig", errors="replace")
    try:
        return json.loads(text, parse_float=Decimal, parse_int=Decimal, parse_constant=Decimal)
    except RecursionError:
        raise BadReplyError("it is nested too deeply") from None
    except (ValueError, ArithmeticError):
        raise BadReplyError("it is not JSON") from None


def parse_part(payload: bytes) -> object:
    """A message that is either JSON or a bare value."""
    text = payload[:100].decode(errors="replace").strip()
    return parse_json(payload) if len(payload) > 100 or text.startswith(("{", "[", '"')) else text


def find(document: object, path: str) -> object:
    """What is at a path of keys and list positions with dots between, or else `ABSENT`."""
    if not path:
        return document
    if isinstance(document, dict):
        # A key may have dots of its own, as an OBIS code has.
        key = path
        while key and key not in document:
            key = key.rpartition(".")[0]
        return find(document[key], path[len(key) + 1 :]) if key else ABSENT
    first, _, rest = path.partition(".")
    if isinstance(document, list) and first.isdecimal() and int(first) < len(document):
        return find(document[int(first)], rest)
    return ABSENT


class ValuePlace(NamedTuple):
    """One of the places where a profile looks for a quantity."""

    quantity: str
    rank: int
    """Of a quantity's points, only the lowest rank that the device has shown is read."""
    point: MonitorPoint
    channel: int | None
    """None where the value is the whole device's, or is a list by channel."""

    def filled(self, template: str) -> str:
        return template if self.channel is None else template.replace("*", self.point.channels[self.channel])

    @property
    def path(self) -> str:
        return self.filled(self.point.path)


class ValueReader:
    """Reads one device, and remembers which of the profile's points it has."""

    def __init__(self, profile: MonitorProfile, channels: tuple[int, ...] | None) -> None:
        self.places: list[ValuePlace] = []
        for quantity, points in profile.points.items():
            # Channels cannot be picked out of a total.
            ranked = sorted(points, key=lambda point: not point.has_channels) if channels else points
            for rank, point in enumerate(ranked):
                numbers = range(len(point.channels)) if point.has_channels else [None]
                self.places += [ValuePlace(quantity, rank, point, number) for number in numbers]
        self._chosen = channels
        self._ranks: dict[str, int] = {}
        self._steps: dict[tuple[str, int, int], float] = {}
        self._directions: dict[str, object] = {}
        self._power_channels: set[int] = set()

    def read(self, document: object, places: Iterable[ValuePlace]) -> list[Sample] | None:
        """The samples at `places`, or None if the document has none of them."""
        found = [(place, find(document, place.path)) for place in places]
        found = [(place, value) for place, value in found if value is not ABSENT]
        if not found:
            return None
        samples = []
        # Power is read first, since it tells how many channels the device has.
        for place, value in sorted(found, key=lambda each: (each[0].quantity != "kw", each[0].rank)):
            if place.rank > self._ranks.get(place.quantity, place.rank):
                continue
            samples += [self._sample(document, place, *leg) for leg in self._legs(place, value)]
            self._ranks[place.quantity] = place.rank
        return samples

    def expect_counters(self, places: Iterable[ValuePlace]) -> None:
        """Pass over any lesser counter that comes first. A change of counter would look like energy."""
        for place in places:
            if place.quantity not in POWERS:
                self._ranks[place.quantity] = min(place.rank, self._ranks.get(place.quantity, place.rank))

    def describe_absence(self, places: Iterable[ValuePlace]) -> str:
        paths = list(dict.fromkeys(place.point.path for place in places))
        return f"it has none of the profile's values, such as {' or '.join(paths[:3])}"

    def _legs(self, place: ValuePlace, value: object) -> Iterator[tuple[int, object]]:
        if place.channel is not None:
            yield place.channel, value
        elif isinstance(value, list) and 0 < len(value) <= MAX_CHANNELS:
            yield from enumerate(value)
        # One counter for all the channels would add the energy of those that were left out.
        elif place.quantity in POWERS or not self._chosen or self._power_channels <= set(self._chosen):
            yield 0, value

    def _sample(self, document: object, place: ValuePlace, channel: int, raw: object) -> Sample:
        point = place.point
        is_valid = not point.valid or find(document, place.filled(point.valid)) not in (False, "false")
        number = _number(raw, place.path) if is_valid else None
        if place.quantity == "kw":
            self._power_channels.add(channel)
        if number is None:
            return Sample(place.quantity, channel, None, restarts=point.restarts)
        value = float(number * Decimal(str(point.scale)))
        if point.direction and self._direction(document, place) == point.exporting:
            value = -abs(value)
        step = 0.0 if place.quantity in POWERS else self._step(place, channel, number)
        return Sample(place.quantity, channel, value, step, point.restarts)

    def _direction(self, document: object, place: ValuePlace) -> object:
        path = place.filled(place.point.direction)
        if (word := find(document, path)) is not ABSENT:
            self._directions[path] = str(word) if isinstance(word, Decimal) else word
        return self._directions.get(path)

    def _step(self, place: ValuePlace, channel: int, number: Decimal) -> float:
        scale = abs(place.point.scale)
        # A device may drop trailing zeros, so the most decimals that it has shown are the ones that count.
        shown = 10.0 ** min(int(number.as_tuple().exponent), 0) * scale
        key = (place.quantity, place.rank, channel)
        self._steps[key] = min(shown, self._steps.get(key, shown))
        step = place.point.step or self._steps[key]
        if place.point.float32 and number:
            # A 32-bit float keeps 24 binary digits.
            step = max(step, 2.0 ** (math.frexp(number)[1] - 24) * scale)
        return round(max(step, _FINEST_STEP), 9)


def _number(raw: object, path: str) -> Decimal | None:
    if raw is None or (isinstance(raw, str) and raw.strip().lower() in _NO_VALUE):
        return None
    try:
        number = Decimal(raw) if isinstance(raw, str | Decimal) else Decimal("NaN")
    except ArithmeticError:
        number = Decimal("NaN")
    if number.is_nan():
        raise BadReplyError(f"its {path} is not a number")
    if number.copy_abs() > Decimal(_LARGEST):
        raise BadReplyError(f"its {path} is too large to be a reading")
    return number
