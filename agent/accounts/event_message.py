"""The event message, as it comes by MQTT or in a file."""

import math
from datetime import UTC, datetime
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from agent.times import parse_time
from tariffs.account.rate_plan import RatePlan
from tariffs.model.events import Event

FIRST_YEAR, LAST_YEAR = 2000, 2199

Text = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f]+$")]


def _kind(kind: object) -> object:
    return "-".join(kind.lower().replace("_", " ").split()) if isinstance(kind, str) else kind


class EventMessage(BaseModel):
    """Senders may add fields of their own, such as `time`."""

    model_config = ConfigDict(defer_build=True, coerce_numbers_to_str=True, str_strip_whitespace=True)

    id: Text | None = None
    kind: Annotated[Text, BeforeValidator(_kind)] = "critical-peak"
    start: Text | None = None
    end: Text | None = None
    cancel: bool = False

    @classmethod
    def of(cls, message: object) -> "EventMessage":
        if not isinstance(message, dict):
            raise ValueError("an event is a JSON object with kind, start and end")
        try:
            return cls.model_validate({str(key).lower(): value for key, value in message.items()})
        except ValidationError as error:
            problem = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None

    def event(self, plan: RatePlan, date_order: str | None = None) -> Event:
        if not self.start or not self.end:
            raise ValueError("an event needs a start and an end")
        start, end = (_instant(text, plan, date_order) for text in (self.start, self.end))
        if end <= start:
            raise ValueError("the event's end is not after its start")
        # Made from the event itself, so that a repeat with no id is known for one.
        made_id = f"{self.kind[:20]}-{datetime.fromtimestamp(start, UTC):%Y%m%dT%H%M%SZ}-{end - start}s"
        return Event(self.id or made_id, self.kind, start, end)


def _instant(text: str, plan: RatePlan, date_order: str | None) -> int:
    instant = parse_time(text, plan.timezone, date_order)
    if not FIRST_YEAR <= 1970 + instant / (365.2425 * 86400) < LAST_YEAR + 1:
        raise ValueError(f"{text} is not in the years {FIRST_YEAR} to {LAST_YEAR}")
    return math.floor(instant)
