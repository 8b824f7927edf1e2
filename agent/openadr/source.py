"""What the client needs of a protocol, and the form in which each gives its events."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple, Protocol

from agent.usage.price_slots import MAX_PRICE
from tariffs.model.time_units import DAY, HOUR, YEAR

BILL_SECONDS = 35 * DAY
"""The longest billing cycle."""
FOREVER = 9999 * 365 * DAY
LOWEST_PRIORITY = math.inf
MAX_SPANS = 50_000
"""In a whole listing: a month of five-minute prices, several times over."""

_DURATION = re.compile(
    r"\+?P(?=.)(?:(N)Y)?(?:(N)M)?(?:(N)W)?(?:(N)D)?(?:T(?=.)(?:(N)H)?(?:(N)M)?(?:(N)S)?)?".replace(
        "N", r"[0-9]{1,12}(?:\.[0-9]+)?"
    )
)
_UNITS = (365 * DAY, 30 * DAY, 7 * DAY, DAY, HOUR, 60, 1)


class OutageError(Exception):
    """The server gave no complete answer. The message is shown to the user and holds no secret."""

    status: int | None = None
    """The HTTP status, if that is the cause."""

    def __init__(self, message: str, retry_seconds: float = 0) -> None:
        super().__init__(message)
        self.retry_seconds = retry_seconds


class SignalSpan(NamedTuple):
    """A level or a price, and when it holds."""

    start: int
    end: int
    value: Decimal
    label: str
    """Names the span within its event, even when the event is moved."""
    endless: bool = False
    """Whether `end` is only the horizon, and will move on."""


UNREADABLE = Decimal("Infinity")
"""The value of a span whose level or price could not be read."""
ALL_UNREADABLE = SignalSpan(-FOREVER, FOREVER, UNREADABLE, "")
"""Stands for intervals whose times could not be read."""


class Offer(NamedTuple):
    """One of the server's events."""

    id: str
    """Empty where it only carries a note about the server."""
    levels: tuple[SignalSpan, ...] = ()
    prices: tuple[SignalSpan, ...] = ()
    priority: float = LOWEST_PRIORITY
    """The lower number wins."""
    modified: int = 0
    not_before: int = 0
    """Its levels count from here at the earliest."""
    cut_at: int | None = None
    """For one that repeats: the turns before this time are left out."""
    note: str | None = None
    """Something about it for the log."""
    fault: str | None = None
    """What is wrong with it, for the log and the status page. Its readable spans still count."""
    unread_levels: tuple[SignalSpan, ...] = ()
    unread_prices: tuple[SignalSpan, ...] = ()

    def with_signals(self, levels: Sequence[SignalSpan], prices: Sequence[SignalSpan]) -> "Offer":
        """The offer with these spans, of which the unreadable ones are kept apart."""
        return self._replace(
            levels=tuple(span for span in levels if span.value != UNREADABLE),
            prices=tuple(span for span in prices if span.value != UNREADABLE),
            unread_levels=tuple(span for span in levels if span.value == UNREADABLE),
            unread_prices=tuple(span for span in prices if span.value == UNREADABLE),
        )


class Ven(Protocol):
    """A conversation with a server. `read` and `answer` raise OutageError."""

    poll_seconds: float

    def read(self) -> list[Offer]:
        """Everything that the server holds for us."""

    def follow_up(self, missing: Sequence[Offer]) -> list[Offer]:
        """Of the unfinished offers that `read` left out, those that are not known to be cancelled."""

    def answer(self, refused: Collection[str]) -> None:
        """Tell the server which of those offers we do not follow."""


def parse_duration(text: str) -> int:
    """Seconds in an ISO 8601 duration, with years of 365 days and months of 30."""
    match = _DURATION.fullmatch(text)
    if not match:
        raise ValueError("a duration is not like PT1H")
    return round(sum(float(count or 0) * unit for count, unit in zip(match.groups(), _UNITS, strict=True)))


def parse_moment(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text.upper())
        return math.floor(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except (ValueError, OverflowError):
        raise ValueError("a time is not like 2026-07-01T18:00:00Z") from None


def parse_value(value: object, is_price: bool, kwh: int = 1) -> Decimal:
    """A price per kWh from the price of `kwh` of them, or else a SIMPLE level."""
    try:
        number = Decimal(str(value)) / kwh
        if abs(number) <= MAX_PRICE if is_price else number in (0, 1, 2, 3):
            return number
    except ArithmeticError:
        pass
    raise ValueError(
        f"a price is not a number within {MAX_PRICE} $/kWh" if is_price else "a SIMPLE level is not 0 to 3"
    )


def horizon(moment: float) -> int:
    """Where "forever" ends, seen from `moment`.

    It moves on by the hour, so that the ledger is seldom written, and is near enough that a load is not
    held off for long by a server that has gone away.
    """
    return int(moment) // HOUR * HOUR + 2 * DAY


def bounded(spans: Iterable[SignalSpan], now: int) -> tuple[SignalSpan, ...]:
    """A signal's spans with "forever" cut short, or none if it is too old to touch an open bill."""
    kept = tuple(
        span._replace(end=horizon(max(span.start, now)), endless=True)
        if span.end > max(span.start, now) + YEAR
        else span
        for span in spans
        if span.start < min(span.end, now + YEAR)
    )
    return kept if any(span.end > now - BILL_SECONDS for span in kept) else ()
