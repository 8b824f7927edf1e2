"""What a client hands to the agent."""

from decimal import Decimal
from typing import NamedTuple

from tariffs.model.events import Event

ID_PREFIX = "openadr-"


class Listing(NamedTuple):
    """Everything that the server now holds for us: an unfinished event that is absent was cancelled."""

    events: list[Event]
    prices: dict[int, Decimal]
    """$/kWh by the start of the hour, in epoch seconds."""
