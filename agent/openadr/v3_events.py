"""An OpenADR 3 event, read as its User Guide's "Event and Interval Timing" says."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from agent.openadr.source import (
    FOREVER,
    LOWEST_PRIORITY,
    MAX_SPANS,
    Offer,
    SignalSpan,
    bounded,
    horizon,
    parse_duration,
    parse_moment,
    parse_value,
)
from tariffs.model.time_units import DAY


class _Model(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, coerce_numbers_to_str=True)


class _Period(_Model):
    start: str | None = None
    duration: str | None = None


class _Payload(_Model):
    type: str
    values: Any = None
    """Checked only in the types that we read."""


class _Interval(_Model):
    id: int | None = None
    interval_period: _Period | None = None
    payloads: list[_Payload]


class _Descriptor(_Model):
    payload_type: str
    units: str | None = None
    currency: str | None = None


class Program(_Model):
    payload_descriptors: list[_Descriptor] | None = None


class _Event(Program):
    program_id: str | None = Field(None, alias="programID")
    created_date_time: str | None = None
    modification_date_time: str | None = None
    priority: int | None = Field(None, ge=0, lt=2**63)
    duration: str | None = None
    interval_period: _Period | None = None
    intervals: list[_Interval] | None = None


def read_event(
    raw: dict[str, Any], now: int, first_seen: int, find_program: Callable[[str], Program | None] | None
) -> Offer:
    """`find_program` gives the units of prices. Without it, prices are not read."""
    event_id = str(raw["id"])
    try:
        event = _Event.model_validate(raw)
        modified = _modified(event)
        # "Now" is when the server said so. Were it each poll, an event of one hour would never end.
        said = first_seen if modified is None else min(modified, now)
        note = None
        levels, cut_at = _spans(event, "SIMPLE", said, now)
        # "From now on" may have stood on the server for months, and must not price those anew.
        standing = _first_start(event) is None and any(span.end >= horizon(now) for span in levels)
        prices: tuple[SignalSpan, ...] = ()
        if find_program and (prices := _spans(event, "PRICE", said, now)[0]):
            descriptor = _price_descriptor(event)
            if not descriptor and event.program_id:
                descriptor = _price_descriptor(find_program(event.program_id))
            if descriptor and not _in_dollars_per_kwh(descriptor):
                prices, note = (), "its prices are ignored: they are not in USD per kWh"
        return Offer(
            event_id,
            levels,
            prices,
            LOWEST_PRIORITY if event.priority is None else event.priority,
            modified or 0,
            first_seen if standing else 0,
            cut_at,
            note,
        )
    except ValidationError as error:
        first = error.errors()[0]
        return Offer(event_id, fault=f"{'.'.join(map(str, first['loc']))}: {first['msg']}")
    except ValueError as error:
        return Offer(event_id, fault=str(error))


def _modified(event: _Event) -> int | None:
    try:
        return parse_moment(event.modification_date_time or event.created_date_time or "")
    except ValueError:
        return None  # The User Guide's own examples give only a time of day.


def _price_descriptor(holder: Program | None) -> _Descriptor | None:
    descriptors = (holder and holder.payload_descriptors) or []
    return next((each for each in descriptors if each.payload_type == "PRICE"), None)


def _in_dollars_per_kwh(descriptor: _Descriptor) -> bool:
    return (descriptor.units or "KWH").upper() == "KWH" and (descriptor.currency or "USD").upper() == "USD"


def _is_dated(start: str) -> bool:
    """The beginning of time stands for "now" or "next". 3.0 wrote it 0000-00-00."""
    return not start.startswith(("0001-01-01", "0000-"))


def _starts(event: _Event) -> list[str]:
    """The starts given for the first interval: its own, then the event's."""
    periods = (event.intervals[0].interval_period if event.intervals else None, event.interval_period)
    return [period.start for period in periods if period and period.start]


def _first_start(event: _Event) -> str | None:
    return next(filter(_is_dated, _starts(event)), None)


def _is_zeroed(event: _Event) -> bool:
    """Whether it was cancelled by setting both its start and its duration to their least values."""
    period = event.interval_period or _Period()
    return bool(
        period.start
        and period.duration
        and not _is_dated(period.start)
        and not parse_duration(period.duration)
    )


def _spans(
    event: _Event, payload_type: str, said: int, now: int
) -> tuple[tuple[SignalSpan, ...], int | None]:
    """The spans of one type, and the time before which any repeats of them are left out."""
    intervals = event.intervals or []
    if not any(payload.type == payload_type for interval in intervals for payload in interval.payloads):
        return (), None
    if _is_zeroed(event):
        return (), None
    if not _starts(event):
        raise ValueError("it has no start")
    first = _first_start(event)
    begin = finish = cursor = parse_moment(first) if first else said
    default_duration = event.interval_period and event.interval_period.duration

    spans: list[SignalSpan] = []
    for index, interval in enumerate(intervals):
        own = interval.interval_period or _Period()
        start = parse_moment(own.start) if own.start and _is_dated(own.start) else cursor
        duration = own.duration or default_duration or (event.duration if len(intervals) == 1 else None)
        if not duration:
            raise ValueError("an interval has no duration")
        length = parse_duration(duration)
        cursor = start + length
        begin, finish = min(begin, start), max(finish, cursor)
        values: object = next(
            (payload.values for payload in interval.payloads if payload.type == payload_type), []
        )
        if not isinstance(values, list):
            raise ValueError("a payload has no list of values")
        if len(spans) + len(values) > MAX_SPANS:
            raise ValueError("it has too many intervals")
        label = str(index if interval.id is None else interval.id)
        spans += [
            SignalSpan(
                start + length * part // len(values),
                start + length * (part + 1) // len(values),
                parse_value(value, payload_type == "PRICE"),
                f"{label}.{part}" if part else label,
            )
            for part, value in enumerate(values)
        ]

    end = begin + (parse_duration(event.duration) if event.duration else FOREVER)
    cut_at = None
    if event.duration and begin < finish < end:
        cycle = finish - begin
        skipped = max(0, (now - begin - DAY) // cycle - 1)
        cut_at = begin + skipped * cycle if skipped else None
        spans = _repeated(spans, begin, cycle, skipped, min(end, horizon(max(begin, now))))
    return bounded((span._replace(end=min(span.end, end)) for span in spans), now), cut_at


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
