"""An OpenADR 3 event, read as its User Guide's "Event and Interval Timing" says."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from agent.openadr.source import (
    ALL_UNREADABLE,
    FOREVER,
    LOWEST_PRIORITY,
    MAX_SPANS,
    UNREADABLE,
    Offer,
    SignalSpan,
    bounded,
    horizon,
    parse_duration,
    parse_moment,
    parse_value,
)
from tariffs.model.time_units import DAY, YEAR

_KWH_IN_UNIT = {"KWH": 1, "MWH": 1000}


class _Model(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, coerce_numbers_to_str=True)


class _Period(_Model):
    start: str | None = None
    duration: str | None = None


class _Interval(_Model):
    id: Any = None
    interval_period: _Period | None = None
    payloads: Any = None
    """Checked only in the types that we read."""


class _Descriptor(_Model):
    payload_type: str
    units: str | None = None
    currency: str | None = None


class Program(_Model):
    payload_descriptors: Any = None
    """Checked only where there are prices."""


class _Event(Program):
    program_id: str | None = Field(None, alias="programID")
    created_date_time: str | None = None
    modification_date_time: str | None = None
    priority: int | None = Field(None, ge=0, lt=2**63)
    duration: str | None = None
    interval_period: _Period | None = None
    intervals: list[Any] | None = None
    """Checked one by one, so that a bad one spoils no other."""


def read_event(
    raw: dict[str, Any],
    now: int,
    first_seen: int,
    find_program: Callable[[str], Program | None] | None,
    version: str = "3.1",
) -> Offer:
    """`find_program` gives the units of prices. Without it, prices are not read."""
    event_id = str(raw["id"])
    try:
        event = _Event.model_validate(raw)
        if _is_zeroed(event):
            return Offer(event_id, note="is cancelled: its start and duration are zeroed")
        modified = _modified(event)
        # "Now" is when the server said so. Were it each poll, an event of one hour would never end.
        reader = _SignalReader(event, version, first_seen if modified is None else min(modified, now), now)
    except ValueError as error:
        return Offer(event_id, fault=f"cannot be read: {_why(error)}")
    levels = reader.read("SIMPLE", lambda: 1)
    cut_at = reader.cut_at
    prices = reader.read("PRICE", lambda: _kwh_priced(event, find_program)) if find_program else ()
    # "From now on" may have stood on the server for months, and must not price those anew.
    endless = any(span.end >= horizon(now) for span in levels if span != ALL_UNREADABLE)
    standing = endless and _first_start(event) is None
    note = reader.note
    if not (levels or prices or note or reader.fault):
        note = "is ignored: it has no signal that we use, from 35 days ago to a year ahead"
    return Offer(
        event_id,
        priority=LOWEST_PRIORITY if event.priority is None else event.priority,
        modified=modified or 0,
        not_before=first_seen if standing else 0,
        cut_at=cut_at,
        note=note,
        fault=reader.fault and f"cannot be read: {reader.fault}",
    ).with_signals(levels, prices)


def _why(error: ValueError) -> str:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return f"{'.'.join(map(str, first['loc']))}: {first['msg']}".removeprefix(": ")
    return str(error)


def _modified(event: _Event) -> int | None:
    try:
        return parse_moment(event.modification_date_time or event.created_date_time or "")
    except ValueError:
        return None  # The User Guide's own examples give only a time of day.


def _price_descriptor(holder: Program | None) -> _Descriptor | None:
    descriptors = (holder and holder.payload_descriptors) or []
    if not isinstance(descriptors, list):
        raise ValueError("payloadDescriptors is not a list")
    for each in descriptors:
        if isinstance(each, dict) and each.get("payloadType") == "PRICE":
            return _Descriptor.model_validate(each)
    if not all(isinstance(each, dict) and each.get("payloadType") for each in descriptors):
        raise ValueError("a payload descriptor has no payloadType, so the units of its prices are unknown")
    return None


def _kwh_priced(event: _Event, find_program: Callable[[str], Program | None]) -> int:
    """How many kWh each of the event's prices is for."""
    descriptor = _price_descriptor(event)
    if not descriptor and event.program_id:
        descriptor = _price_descriptor(find_program(event.program_id))
    if not descriptor:
        return 1
    kwh = _KWH_IN_UNIT.get((descriptor.units or "KWH").upper())
    if not kwh or (descriptor.currency or "USD").upper() != "USD":
        raise ValueError("its prices are not in USD per kWh or MWh")
    return kwh


def _values(interval: object, payload_type: str) -> list[Any] | None:
    """The values of one type in an interval, or None if it has no such payload."""
    payloads = interval.get("payloads") if isinstance(interval, dict) else None
    if not isinstance(payloads, list):
        raise ValueError("it has no list of payloads")
    for payload in payloads:
        if isinstance(payload, dict) and payload.get("type") == payload_type:
            if not isinstance(payload.get("values"), list) or not payload["values"]:
                raise ValueError("a payload has no list of values")
            return list(payload["values"])
    if not all(isinstance(payload, dict) and isinstance(payload.get("type"), str) for payload in payloads):
        raise ValueError("a payload has no type")
    return None


def _own_period(event: _Event, index: int) -> _Period:
    """The period that an interval gives itself. It is empty if there is none, or it cannot be read."""
    with suppress(ValidationError, IndexError):
        return _Interval.model_validate((event.intervals or [])[index]).interval_period or _Period()
    return _Period()


def _is_dated(start: str) -> bool:
    """The beginning of time stands for "now" or "next". 3.0 wrote it 0000-00-00."""
    return not start.startswith(("0001-01-01", "0000-"))


def _starts(event: _Event) -> list[str]:
    """The starts given for the first interval: its own, then the event's."""
    periods = (_own_period(event, 0), event.interval_period)
    return [period.start for period in periods if period and period.start]


def _first_start(event: _Event) -> str | None:
    return next(filter(_is_dated, _starts(event)), None)


def _is_zeroed(event: _Event) -> bool:
    """Whether it was cancelled by setting both its start and its duration to their least values."""
    period = event.interval_period or _Period()
    undated = period.start and not _is_dated(period.start)
    return bool(undated and period.duration and not parse_duration(period.duration))


class _SignalReader:
    """Lays out an event's intervals in time. What cannot be read becomes a span of the value UNREADABLE."""

    def __init__(self, event: _Event, version: str, said_at: int, now: int) -> None:
        self.fault: str | None = None
        self.note: str | None = None
        self.cut_at: int | None = None
        """The time before which repeats of the last signal read are left out."""
        self._event = event
        self._version = version
        self._said_at = said_at
        self._now = now
        # PT0S is the schema's default for the event's own duration, so it says no more than leaving it out.
        self._lifespan = parse_duration(event.duration or "PT0S")

    def read(self, payload_type: str, find_kwh: Callable[[], int]) -> tuple[SignalSpan, ...]:
        values: list[list[Any] | None] = []
        present = False
        for index, interval in enumerate(self._event.intervals or []):
            try:
                values.append(_values(interval, payload_type))
                present = present or values[-1] is not None
            except ValueError as error:
                self._blame(index, error)
                values.append([None])
        if not present:
            return (ALL_UNREADABLE,) if any(values) else ()
        try:
            if sum(len(each or ()) for each in values) > MAX_SPANS:
                raise ValueError("it has too many intervals")
            return self._spans(values, payload_type == "PRICE", find_kwh())
        except ValueError as error:
            self.fault = _why(error)
            return (ALL_UNREADABLE,)

    def _spans(self, values: list[list[Any] | None], is_price: bool, kwh: int) -> tuple[SignalSpan, ...]:
        periods = self._periods()
        if not periods:
            return (ALL_UNREADABLE,)
        spans: list[SignalSpan] = []
        for index, (start, length, label) in periods.items():
            parts = values[index] or []
            if parts and not length:
                self.note = "has an interval of no duration, which is ignored"
            for part, raw in enumerate(parts):
                try:
                    value = parse_value(raw, is_price, kwh)
                except ValueError as error:
                    self._blame(index, error)
                    value = UNREADABLE
                since = start + length * part // len(parts)
                until = start + length * (part + 1) // len(parts)
                spans.append(SignalSpan(since, until, value, f"{label}.{part}" if part else label))

        complete = len(periods) == len(values)
        begin = min(start for start, _, _ in periods.values())
        finish = max(start + length for start, length, _ in periods.values())
        end = begin + (self._lifespan or FOREVER)
        # Without the times of all its intervals, the length of one turn is unknown.
        if complete and self._lifespan and begin < finish < end:
            cycle = finish - begin
            skipped = max(0, (self._now - begin - DAY) // cycle - 1)
            self.cut_at = begin + skipped * cycle if skipped else None
            spans = _repeated(spans, begin, cycle, skipped, min(end, horizon(max(begin, self._now))))
            if end > self._now + YEAR:
                spans = [span._replace(endless=span.end >= horizon(self._now)) for span in spans]
        kept = bounded((span._replace(end=min(span.end, end)) for span in spans), self._now)
        return kept if complete else (*kept, ALL_UNREADABLE)

    def _periods(self) -> dict[int, tuple[int, int, str]]:
        """The start, length and label of each interval whose times are known, by its index."""
        if not _starts(self._event):
            raise ValueError("it has no start")
        first = _first_start(self._event)
        cursor: int | None = None
        periods = {}
        for index, raw in enumerate(self._event.intervals or []):
            try:
                interval = _Interval.model_validate(raw)
                own = interval.interval_period or _Period()
                if own.start and _is_dated(own.start):
                    cursor = parse_moment(own.start)
                elif index == 0:
                    cursor = parse_moment(first) if first else self._said_at
                if cursor is None:
                    continue  # It follows on from an interval whose end is unknown.
                length = self._length(index, own, cursor)
            except ValueError as error:
                self._blame(index, error)
                cursor = None
                continue
            numbered = str(interval.id).removeprefix("-").isdecimal()
            periods[index] = cursor, length, str(interval.id if numbered else index)
            cursor += length
        return periods

    def _length(self, index: int, own: _Period, start: int) -> int:
        event = self._event
        count = len(event.intervals or [])
        duration = own.duration or (event.interval_period and event.interval_period.duration)
        if duration and (length := parse_duration(duration)):
            return length
        if count == 1 and self._lifespan:
            return self._lifespan
        if not duration:
            raise ValueError("it has no duration")
        if self._version != "3.0":
            return 0
        # In 3.0 PT0S is an instant or endless, by the payload. A level or a price holds until it is replaced.
        if index == count - 1:
            self.note = "has a duration of zero, so it runs until the server ends it"
            return FOREVER
        following = _own_period(event, index + 1).start
        return max(0, parse_moment(following) - start) if following and _is_dated(following) else 0

    def _blame(self, index: int, error: ValueError) -> None:
        self.fault = self.fault or f"interval {index}: {_why(error)}"


def _repeated(spans: list[SignalSpan], begin: int, cycle: int, first: int, end: int) -> list[SignalSpan]:
    """The intervals of an event that outlasts them, from their turn number `first` until `end`."""
    count = -((begin - end) // cycle)
    if (count - first) * max(1, len(spans)) > MAX_SPANS:
        raise ValueError("it repeats too many intervals")
    return [
        SignalSpan(
            span.start + turn * cycle,
            min(span.end + turn * cycle, end),
            span.value,
            f"{span.label}-{turn}" if turn else span.label,
        )
        for turn in range(first, count)
        for span in spans
    ]
