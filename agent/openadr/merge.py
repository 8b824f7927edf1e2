"""A server's overlapping offers, settled into events and hourly prices."""

import hashlib
import heapq
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from agent.openadr.listing import ID_PREFIX
from agent.openadr.source import BILL_SECONDS, FOREVER, Offer, SignalSpan
from tariffs.model.events import SHED, Event
from tariffs.model.time_units import DAY, HOUR

_TOP_LEVEL = Decimal(3)


class _Claim(NamedTuple):
    rank: tuple[float, ...]
    """The lowest wins."""
    span: SignalSpan
    offer_id: str | None = None


def settle_events(offers: Sequence[Offer], min_level: int, kind: str, now: float) -> dict[Event, str]:
    """Events that do not overlap, in order, each with the id of the offer that it came from."""
    levels = _winners(
        _Claim((offer.priority, -float(span.value)), span._replace(start=max(span.start, offer.not_before)))
        for offer in offers
        for span in offer.levels
    )
    # Priority settles only whether a time counts. Among offers that agree that it does, the earliest keeps
    # it, because a rider counts events, and one inside another would otherwise make three.
    claims = [_Claim((0,), claim.span) for claim in levels if claim.span.value < min_level]
    for offer in sorted(offers, key=lambda offer: offer.id):
        for run in _runs(span for span in offer.levels if span.value >= min_level):
            if run.start == offer.cut_at:
                # It began in a turn that is left out: either it is over, or it has had no break at all.
                if run.end <= now:
                    continue
                run = run._replace(label="0")
            run = run._replace(start=max(run.start, offer.not_before))
            claims.append(_Claim((1, run.start, -run.end), run, offer.id))

    events: dict[Event, str] = {}
    taken: set[str] = set()
    for _, span, offer_id in _winners(claims):
        if offer_id is not None:
            if kind == SHED and span.endless and span.start + DAY < now < span.end:
                # The length of a shed event is limited, so an endless one goes on as a new event each day.
                day = int(now) // DAY
                span = span._replace(start=day * DAY, label=f"day{day}")
            name = _event_id(offer_id, span.label)
            if name in taken:
                name = _event_id(offer_id, f"{span.label}-at{span.start}")
            taken.add(name)
            events[Event(name, kind, span.start, span.end)] = offer_id
    return events


def settle_prices(offers: Sequence[Offer], now: float, zone: tzinfo = UTC) -> dict[int, Decimal]:
    """The mean price of each local hour that is priced throughout. Of equal priorities the newest wins."""
    first, last = int(now) - BILL_SECONDS, int(now) + BILL_SECONDS
    offset = (datetime.fromtimestamp(now, zone).utcoffset() or timedelta()).seconds
    totals: dict[int, Decimal] = defaultdict(Decimal)
    covered: dict[int, int] = defaultdict(int)
    for _, span, _ in _winners(
        _Claim((offer.priority, -offer.modified, -span.start), span)
        for offer in sorted(offers, key=lambda offer: offer.id)
        for span in offer.prices
    ):
        start = max(span.start, first)
        for hour in range(start - (start + offset) % HOUR, min(span.end, last), HOUR):
            seconds = min(span.end, hour + HOUR) - max(span.start, hour)
            totals[hour] += span.value * seconds
            covered[hour] += seconds
    means = {hour: total / HOUR for hour, total in totals.items() if covered[hour] == HOUR}
    # A price that needs no rounding keeps its own digits.
    return {hour: mean if mean == (cut := round(mean, 8)) else cut for hour, mean in means.items()}


def fill_unreadable(offer: Offer, previous: Offer | None) -> Offer:
    """The offer, with its previous version standing in wherever it cannot be read."""
    if not offer.fault or not previous:
        return offer
    if not offer.levels and not offer.prices:
        return previous._replace(fault=offer.fault)
    return offer._replace(
        levels=offer.levels + _within_gaps(previous.levels, offer.unread_levels, offer.levels),
        prices=offer.prices + _within_gaps(previous.prices, offer.unread_prices, offer.prices),
    )


def _within_gaps(
    old: Sequence[SignalSpan], gaps: Sequence[SignalSpan], new: Sequence[SignalSpan]
) -> tuple[SignalSpan, ...]:
    """The parts of the old spans that lie in a gap and under no new span."""
    edges = [-FOREVER, *(edge for gap in _runs(gaps) for edge in (gap.start, gap.end)), FOREVER]
    between = [SignalSpan(*pair, Decimal(0), "") for pair in zip(edges[::2], edges[1::2], strict=True)]
    claims = [_Claim((0,), span) for span in (*between, *new)] + [_Claim((1,), span) for span in old]
    return tuple(claim.span for claim in _winners(claims) if claim.rank == (1,))


def stored_offers(events: Iterable[Event], listed_ids: Iterable[str]) -> dict[str, Offer]:
    """Offers that settle into the ledger's events again, by the server's id.

    Where an event's name holds only part of that id and no listed id fits, the name serves as the id.
    """
    by_stem = {_stem(offer_id): offer_id for offer_id in listed_ids}
    spans: dict[str, list[SignalSpan]] = defaultdict(list)
    for event in events:
        stem, _, label = event.id.removeprefix(ID_PREFIX).partition(":")
        offer_id = by_stem.get(stem, event.id) if label.startswith(":") else stem
        spans[offer_id].append(SignalSpan(event.start, event.end, _TOP_LEVEL, event.id))
    # They were settled against the other offers before they were stored, so nothing outranks them.
    return {offer_id: Offer(offer_id, tuple(levels), priority=-1) for offer_id, levels in spans.items()}


def _winners(claims: Iterable[_Claim]) -> list[_Claim]:
    """The parts of the claims that no better one covers, in order."""
    waiting = sorted((c for c in claims if c.span.start < c.span.end), key=lambda claim: claim.span.start)
    edges = sorted({edge for claim in waiting for edge in (claim.span.start, claim.span.end)})
    running: list[tuple[tuple[float, ...], int]] = []
    parts: list[_Claim] = []
    begun, previous = 0, None
    for start, end in pairwise(edges):
        while begun < len(waiting) and waiting[begun].span.start <= start:
            heapq.heappush(running, (waiting[begun].rank, begun))
            begun += 1
        while running and waiting[running[0][1]].span.end <= start:
            heapq.heappop(running)
        if running:
            best = running[0][1]
            since = parts.pop().span.start if best == previous else start
            parts.append(waiting[best]._replace(span=waiting[best].span._replace(start=since, end=end)))
            previous = best
    return parts


def _runs(spans: Iterable[SignalSpan]) -> list[SignalSpan]:
    """Adjoining spans joined, under the label of the first."""
    runs: list[SignalSpan] = []
    for span in sorted(spans):
        if runs and span.start <= runs[-1].end:
            last = runs[-1]
            runs[-1] = last._replace(end=max(last.end, span.end), endless=last.endless or span.endless)
        else:
            runs.append(span)
    return runs


def _event_id(offer_id: str, label: str) -> str:
    """The server's own id where it fits, so that an operator recognises it. A colon sets off what we add."""
    if label.startswith(ID_PREFIX):
        return label  # A span from the ledger keeps the name that it has there.
    if re.fullmatch(r"[A-Za-z0-9._-]+", offer_id):
        name = ID_PREFIX + offer_id + ("" if label == "0" else f":{label}")
        if len(name) <= 64:
            return name
    digest = hashlib.sha256(ascii((offer_id, label)).encode()).hexdigest()[:20]
    return f"{ID_PREFIX}{_stem(offer_id)}::{digest}"


def _stem(offer_id: str) -> str:
    return re.sub(r"[^A-Za-z0-9._-]", "_", offer_id[:32])
