"""Numbers and times as the page writes them."""

import math
from datetime import datetime, timedelta, tzinfo
from typing import Any

from agent.web.snapshot import instant
from tariffs.model.field_types import MONTHS


def cents(price: float) -> str:
    return f"{round(price * 100, 2) + 0.0:,.2f}¢"


def amount(value: float) -> str:
    """kW or kWh, to the digits that matter at its size."""
    places = 2 if abs(value) < 10 else 1 if abs(value) < 1000 else 0
    return f"{round(value, places) + 0.0:,.{places}f}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def in_words(name: str) -> str:
    """An id such as water_heater, as "Water heater"."""
    return sentence(name.replace("_", " "))


def month(billing_month: str) -> str:
    return f"{MONTHS[int(billing_month[5:]) - 1]} {billing_month[:4]}"


def duration(seconds: float) -> str:
    hours, minutes = divmod(max(1, math.ceil(seconds / 60)), 60)
    if hours >= 48:
        return f"{round(hours / 24)} days"
    return " ".join(f"{count}\xa0{unit}" for count, unit in ((hours, "h"), (minutes, "min")) if count)


class TimeFormatter:
    """Instants, or the stamps of messages, in the account's zone and as seen from `now`."""

    def __init__(self, now: float, zone: tzinfo) -> None:
        self.now, self.zone = now, zone

    def local(self, at: float | str) -> datetime:
        return datetime.fromtimestamp(instant(at) if isinstance(at, str) else at, self.zone)

    def clock(self, at: float | str) -> str:
        local = self.local(at)
        minutes = f":{local.minute:02}" if local.minute else ""
        # On the night when the clocks go back, only the zone's name tells the two passes of an hour apart.
        repeated = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
        zone = f"\xa0{local:%Z}" if repeated else ""
        return f"{local.hour % 12 or 12}{minutes}\xa0{'am' if local.hour < 12 else 'pm'}{zone}"

    def day(self, at: float | str) -> str:
        local = self.local(at)
        return f"{local:%b}\xa0{local.day}"

    def full(self, at: float | str) -> str:
        return f"{self.local(at):%a} {self.day(at)}, {self.clock(at)}"

    def when(self, at: float | str) -> str:
        """With no more of the date than it needs."""
        days = self.local(at).date() - self.local(self.now).date()
        near = {0: "", 1: " tomorrow", -1: " yesterday"}
        return self.clock(at) + near[days.days] if days.days in near else self.full(at)

    def span(self, message: dict[str, Any]) -> str:
        start, end = message["start"], message["end"]
        if self.local(start).date() == self.local(end).date():
            return self.when(start).replace(self.clock(start), f"{self.clock(start)} to {self.clock(end)}")
        return f"{self.when(start)} to {self.when(end)}"

    def interval(self, start: int, end: int) -> str:
        """A demand interval, with its year if that is not this one."""
        year = self.local(start).year
        day = self.day(start) + (f", {year}" if year != self.local(self.now).year else "")
        return f"{self.local(start):%a} {day}, {self.clock(start)} to {self.clock(end)}"

    def service(self, bill: dict[str, Any]) -> str:
        last_day = self.local(bill["end"]) - timedelta(days=1)
        return f"{self.day(bill['start'])} to {self.day(last_day.timestamp())}"

    def away(self, stamp: str) -> str:
        """How far it is from now, either way."""
        return duration(abs(instant(stamp) - self.now))
