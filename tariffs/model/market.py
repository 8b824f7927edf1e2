"""What the utility announces as it goes: events and hourly prices."""

from dataclasses import dataclass, field
from decimal import Decimal

from tariffs.model.events import Event


@dataclass
class Market:
    """A market holds the events and hourly prices that have been announced.

    It may be changed in place for time that no `Biller` has been given yet.
    """

    events: list[Event] = field(default_factory=list)
    prices: dict[int, Decimal] = field(default_factory=dict)
    """Dollars per kWh, by the start of the hour."""
