"""The day's cheapest period, in which a load runs if its `max_price` is under every price.

It goes by the calendar day. A window that moved with the clock could put the run off for ever.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

from agent.accounts.signals import AccountSignals
from agent.mqtt.payloads import price_number
from tariffs.engine.biller import Biller
from tariffs.model.errors import TariffError
from tariffs.model.time_units import DAY, quarter_start
from tariffs.model.tou_calendar import midnight
from tariffs.signals.price_forecast import Slot, timeline


class Cheapest(NamedTuple):
    price: float
    is_now: bool


class CheapestPeriod:
    """Works it out again only when the quarter hour or the prices change."""

    def __init__(self, signals: AccountSignals) -> None:
        self._signals = signals
        self._made_from: object = None
        self._cheapest: Cheapest | None = None

    def at(self, now: float) -> Cheapest | None:
        signals = self._signals
        made_from = (quarter_start(now), signals.quote.price, signals.forecast)
        if made_from != self._made_from:
            self._made_from = made_from
            projection = signals.demand.projection
            kw = projection.present_kw if projection else None
            self._cheapest = find_cheapest(signals.account.running(), now, kw)
        return self._cheapest


def find_cheapest(biller: Biller, now: float, kw: float | None = None) -> Cheapest | None:
    """None without a whole day of prices to go by. A load runs anyway in an hour that has no price."""
    zone = biller.plan.timezone
    date = datetime.fromtimestamp(now, zone).date()
    day_before, start, end = (midnight(date + timedelta(days), zone) for days in (-1, 0, 1))
    today = timeline(biller, start, end, kw)
    priced = [slot for slot in today if slot.price is not None]
    if not priced:
        return None
    first = priced[0].start
    day = today if first == start else timeline(biller, first, first + DAY, kw)
    if _is_whole(day):
        return Cheapest(_lowest(day), _is_cheapest_at(day, now))
    # Prices come only hours ahead, so yesterday's show when the cheapest time is likely to be.
    try:
        yesterday = timeline(biller, day_before, start, kw)
    except TariffError:  # It lies before the first prices, or in a cycle that is not held.
        return None
    if not _is_whole(yesterday):
        return None
    both = yesterday + priced
    same_time = min(day_before + now - start, start - 1)
    return Cheapest(_lowest(both), _is_cheapest_at(both, now) or _is_cheapest_at(yesterday, same_time))


def _is_whole(slots: list[Slot]) -> bool:
    return all(slot.price is not None for slot in slots)


def _lowest(slots: list[Slot]) -> float:
    return min(price for slot in slots if (price := price_number(slot.price)) is not None)


def _is_cheapest_at(slots: list[Slot], at: float) -> bool:
    return any(slot.start <= at < slot.end and price_number(slot.price) == _lowest(slots) for slot in slots)
