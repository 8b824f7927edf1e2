"""An OpenADR 2.0b event, read from XML that has passed the schema.

openleadr's own reader guesses types: it turns the id 007 into 7, fails on the id 1.2.3 and takes P1W for
no time at all.
"""

from typing import NamedTuple
from xml.etree.ElementTree import Element

from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import (
    ALL_UNREADABLE,
    FOREVER,
    LOWEST_PRIORITY,
    UNREADABLE,
    Offer,
    SignalSpan,
    bounded,
    parse_duration,
    parse_moment,
    parse_value,
)


class Verdict(NamedTuple):
    offer: Offer
    acceptable: bool
    """False if we opt out, whatever the agent says."""


def find_all(element: Element, path: str) -> list[Element]:
    """By local names; the schema has checked the namespaces."""
    return element.findall("/".join("{*}" + step for step in path.split("/")))


def text(element: Element, path: str) -> str:
    found = find_all(element, path)
    return "".join(found[0].itertext()).strip() if found else ""


def descriptor(event: Element, name: str) -> str:
    return text(event, f"eiEvent/eventDescriptor/{name}")


def read_event(event: Element, settings: OpenAdrSettings, ven_id: str, now: int) -> Verdict:
    """`event` is an oadrEvent."""
    empty = Offer(descriptor(event, "eventID"))
    status = descriptor(event, "eventStatus")
    if status == "cancelled":
        return Verdict(empty, True)
    if settings.program and descriptor(event, "eiMarketContext/marketContext") != settings.program:
        return Verdict(
            empty._replace(note="is ignored: its market context is not the configured program"), False
        )
    if not _is_ours(event, settings, ven_id):
        return Verdict(empty._replace(note="is ignored: it has other targets"), False)
    if descriptor(event, "testEvent") not in ("", "false"):
        return Verdict(empty._replace(note="is a test: acknowledged, but not acted on"), True)

    levels: list[SignalSpan] = []
    prices: list[SignalSpan] = []
    faults: list[str] = []
    usable = False
    for signal in find_all(event, "eiEvent/eiEventSignals/eiEventSignal"):
        name = text(signal, "signalName").upper()
        is_price = name in ("ELECTRICITY_PRICE", "ENERGY_PRICE") and settings.prices
        if name != "SIMPLE" and not is_price:
            continue
        spans = prices if is_price else levels
        try:
            if is_price and not _in_dollars_per_kwh(signal):
                raise ValueError("its prices are not absolute prices in USD per kWh")
            spans += _spans(event, signal, is_price, now, faults)
            usable = True
        except ValueError as error:
            faults.append(str(error))
            spans.append(ALL_UNREADABLE)
    try:
        modified = parse_moment(descriptor(event, "createdDateTime"))
    except ValueError:
        modified = 0  # It only breaks a tie between prices.
    fault = f"cannot be read: {faults[0]}" if faults else None
    if not usable:
        note = None if fault else "is ignored: it has no signal that we use"
        return Verdict(empty._replace(note=note, fault=fault), False)
    note = None if levels or prices else "is ignored: it has no interval from 35 days ago to a year ahead"
    if status == "completed" and any(span.end > now for span in levels):
        levels = []  # Ended early, which is a cancellation.
    priority = int(descriptor(event, "priority") or 0) or LOWEST_PRIORITY
    offer = empty._replace(priority=priority, modified=modified, note=note, fault=fault)
    offer = offer.with_signals(levels, prices)
    return Verdict(offer, not fault or bool(offer.levels or offer.prices))


def _is_ours(event: Element, settings: OpenAdrSettings, ven_id: str) -> bool:
    """One target is enough. With no targets of our own, only another VEN's id rules us out."""
    targets = find_all(event, "eiEvent/eiTarget/*" if settings.targets else "eiEvent/eiTarget/venID")
    named = {"".join(target.itertext()).strip() for target in targets}
    return not named or bool(named & {ven_id, settings.ven_name, *settings.targets})


def _in_dollars_per_kwh(signal: Element) -> bool:
    if text(signal, "signalType") != "price":
        return False
    if not find_all(signal, "*/itemUnits"):
        return True
    unit = [text(signal, f"currencyPerKWh/{name}") for name in ("itemUnits", "siScaleCode")]
    return unit == ["USD", "none"]


def _spans(
    event: Element, signal: Element, is_price: bool, now: int, faults: list[str]
) -> tuple[SignalSpan, ...]:
    """The signal's intervals. Each value that cannot be read is added to `faults`."""
    period = "eiEvent/eiActivePeriod/properties"
    cursor = parse_moment(text(event, f"{period}/dtstart/date-time"))
    # An event of no duration is open-ended: it runs until it is cancelled.
    length = parse_duration(text(event, f"{period}/duration/duration"))
    finish = cursor + (length or FOREVER)
    intervals = find_all(signal, "intervals/interval")
    spans = []
    for index, interval in enumerate(intervals):
        own_start, duration = text(interval, "dtstart/date-time"), text(interval, "duration/duration")
        start = parse_moment(own_start) if own_start else cursor
        cursor = start + parse_duration(duration) if duration else finish
        if not length and cursor == start and index == len(intervals) - 1:
            cursor = finish
        try:
            value = parse_value(text(interval, "signalPayload/payloadFloat/value"), is_price)
        except ValueError as error:
            faults.append(f"interval {index}: {error}")
            value = UNREADABLE
        spans.append(SignalSpan(start, min(cursor, finish), value, str(index)))
    return bounded(spans, now)
