"""Hourly prices from slots of time, as in the forecast's list of {start, end, value}."""

from collections.abc import Iterable
from datetime import datetime, tzinfo
from decimal import Decimal, InvalidOperation

from agent.times import date_order, parse_time
from tariffs.model.time_units import HOUR

MAX_SLOTS = 40_000
"""A year of quarter hours, and some."""
MAX_DAYS = 400
MAX_PRICE = 50
"""$/kWh, either way: five times the highest cap of a US wholesale market."""

Slot = tuple[int, int, Decimal]


def prices_from_slots(slots: object, zone: tzinfo) -> dict[int, Decimal]:
    """$/kWh by the start of the hour. A slot whose value is null has no price yet and is left out."""
    if not isinstance(slots, list):
        raise ValueError("prices must be a list of {start, end, value}")
    if len(slots) > MAX_SLOTS:
        raise ValueError(f"{len(slots):,} slots of prices are more than the limit of {MAX_SLOTS:,}")
    starts = (slot.get("start") for slot in slots if isinstance(slot, dict))
    order = date_order(start for start in starts if isinstance(start, str) and start[4:5] != "-")
    checked = []
    for number, slot in enumerate(slots, 1):
        try:
            if not isinstance(slot, dict):
                raise ValueError("it must be an object with start, end and value")
            fields = {str(key).strip().lower(): value for key, value in slot.items()}
            for key in ("start", "end", "value"):
                if key not in fields:
                    raise ValueError(f"it has no {key}")
            start, end = _instant(fields["start"], zone, order), _instant(fields["end"], zone, order)
            if end <= start:
                raise ValueError("its end is not after its start")
            if fields["value"] is not None:
                checked.append((start, end, checked_price(fields["value"])))
        except ValueError as error:
            raise ValueError(f"slot {number}: {error}") from None
    return hourly_prices(checked, zone, MAX_DAYS)


def checked_price(value: object) -> Decimal:
    try:
        price = Decimal(str(value)) if isinstance(value, str | int | float | Decimal) else None
    except InvalidOperation:
        price = None
    if price is None or not price.is_finite():
        raise ValueError(f"the price {value!r:.40} is not a number")
    if price.copy_abs() > MAX_PRICE:
        raise ValueError(f"the price {value!s:.40} is not believable in $/kWh (the limit is {MAX_PRICE})")
    return round(price, 10) if int(price.as_tuple().exponent) < -10 else price


def hourly_prices(slots: Iterable[Slot], zone: tzinfo, max_days: int) -> dict[int, Decimal]:
    """The average over each hour of the slots that cover it.

    An hour may be covered in part only at either end of the list, as in a forecast made at 14:15. The part
    stands for its hour if the list's prices are hourly ones. If they are finer, that hour is left out.
    """
    ordered = sorted(set(slots))
    if not ordered:
        raise ValueError("there are no prices")
    first, last = ordered[0][0], max(end for _, end, _ in ordered)
    if last - first > max_days * 24 * HOUR:
        raise ValueError(f"the prices span more than the limit of {max_days:,} days")
    offset = datetime.fromtimestamp(first, zone).utcoffset()
    shift = offset.seconds % HOUR if offset else 0  # Hours are local ones, also in Newfoundland.
    parts: dict[int, list[tuple[int, Decimal]]] = {}
    reached = first
    for start, end, price in ordered:
        if start < reached:
            raise ValueError(f"there are two prices for {_local(start, zone)}")
        if start % 300 or end % 300:
            raise ValueError(f"the slot at {_local(start, zone)} does not start and end on a round time")
        reached = end
        for hour in range(start - (start + shift) % HOUR, end, HOUR):
            parts.setdefault(hour, []).append((min(end, hour + HOUR) - max(start, hour), price))
    prices = {}
    hourly = all(price == pieces[0][1] for pieces in parts.values() for _, price in pieces)
    for hour, pieces in parts.items():
        covered = sum(seconds for seconds, _ in pieces)
        if covered < min(last, hour + HOUR) - max(first, hour):
            raise ValueError(f"only part of the hour from {_local(hour, zone)} has a price")
        if covered < HOUR and not hourly:
            continue
        if len({price for _, price in pieces}) == 1:
            prices[hour] = pieces[0][1]
        else:
            total = sum((seconds * price for seconds, price in pieces), Decimal(0))
            prices[hour] = checked_price(total / covered)
    if not any(first <= hour <= last - HOUR for hour in prices):
        raise ValueError(f"the prices from {_local(first, zone)} cover no whole hour, and prices are hourly")
    return prices


def _instant(value: object, zone: tzinfo, order: str | None) -> int:
    if not isinstance(value, str):
        raise ValueError(f"{value!r:.40} is not a time such as 2026-07-01T14:00:00-05:00")
    return round(parse_time(value, zone, order))


def _local(instant: int, zone: tzinfo) -> str:
    return datetime.fromtimestamp(instant, zone).isoformat()
