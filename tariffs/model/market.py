"""What the utility announces as it goes: events and hourly prices."""

from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple, Self

from tariffs.model.events import Event
from tariffs.model.time_units import HOUR, QUARTER_HOUR


@dataclass
class Market:
    """A market holds the events and hourly prices that have been announced.

    It may be changed in place for time that no `Biller` has been given yet.
    """

    events: list[Event] = field(default_factory=list)
    prices: dict[int, Decimal] = field(default_factory=dict)
    """Dollars per kWh, by the start of the local hour. `PriceHours` finds them."""


class PriceHours(NamedTuple):
    """This says how to find hourly prices in a time zone.

    Where the clock is a whole number of hours from UTC, each hour has its price. In a zone such as
    Newfoundland's, prices may also be stored by the hours of UTC, so each quarter hour is looked up:
    it takes the local hour's price or, failing that, any price whose hour holds it.
    """

    step: int
    """One price holds for this many seconds, from a multiple of them."""
    offset: int
    """Local hours start this many seconds after those of UTC."""

    @classmethod
    def between(cls, midnight: int, later_midnight: int) -> Self:
        whole_hours = midnight % HOUR == 0 and later_midnight % HOUR == 0
        return cls(HOUR if whole_hours else QUARTER_HOUR, midnight % HOUR)

    def step_start(self, at: int) -> int:
        return at - at % self.step

    def lookup(self, market: Market) -> Callable[[int], Decimal | None]:
        """Return a function from the start of a step to its price, if it has one."""
        prices = market.prices
        if self.step == HOUR:
            return prices.get

        def price_of(quarter: int) -> Decimal | None:
            local_hour = quarter - (quarter - self.offset) % HOUR
            starts = (local_hour, *range(quarter, quarter - HOUR, -QUARTER_HOUR))
            return next((prices[start] for start in starts if start in prices), None)

        return price_of

    def known(self, market: Market, start: int, end: int) -> list[Decimal]:
        """List the price of each step from `start` to `end` that has one."""
        prices = map(self.lookup(market), range(self.step_start(start), end, self.step))
        return [price for price in prices if price is not None]
