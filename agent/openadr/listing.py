"""What a client hands to the agent."""

from decimal import Decimal
from typing import NamedTuple

from tariffs.model.events import Event

ID_PREFIX = "openadr-"


class Listing(NamedTuple):
    """Everything that stands. The client leaves an unfinished event out only if it was cancelled."""

    events: list[Event]
    prices: dict[int, Decimal]
    """$/kWh by the start of the hour, in epoch seconds."""
