"""A server's overlapping offers, settled into events and hourly prices."""

import hashlib
import heapq
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from agent.openadr.listing import ID_PREFIX
from agent.openadr.source import BILL_SECONDS, Offer, SignalSpan
from tariffs.model.events import Event
from tariffs.model.time_units import HOUR

_PRICE_STEP = Decimal("1e-8")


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
            name = _event_id(offer_id, span.label)
            if name in taken:
                name = _event_id(offer_id, f"{span.label}-at{span.start}")
            taken.add(name)
            events[Event(name, kind, span.start, span.end)] = offer_id
    return events


def settle_prices(offers: Sequence[Offer], now: float) -> dict[int, Decimal]:
    """The mean price of each hour that is priced throughout. Of equal priorities the newest wins."""
    first, last = int(now) - BILL_SECONDS, int(now) + BILL_SECONDS
    totals: dict[int, Decimal] = defaultdict(Decimal)
    covered: dict[int, int] = defaultdict(int)
    for _, span, _ in _winners(
        _Claim((offer.priority, -offer.modified, -span.start), span)
        for offer in sorted(offers, key=lambda offer: offer.id)
        for span in offer.prices
    ):
        for hour in range(max(span.start, first) // HOUR * HOUR, min(span.end, last), HOUR):
            seconds = min(span.end, hour + HOUR) - max(span.start, hour)
            totals[hour] += span.value * seconds
            covered[hour] += seconds
    means = {hour: total / HOUR for hour, total in totals.items() if covered[hour] == HOUR}
    return {
        hour: mean if mean == (cut := mean.quantize(_PRICE_STEP)) else cut for hour, mean in means.items()
    }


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
            runs[-1] = runs[-1]._replace(end=max(runs[-1].end, span.end))
        else:
            runs.append(span)
    return runs


def _event_id(offer_id: str, label: str) -> str:
    """The server's own id where it fits, so that an operator recognises it. A colon sets off what we add."""
    if re.fullmatch(r"[A-Za-z0-9._-]+", offer_id):
        name = ID_PREFIX + offer_id + ("" if label == "0" else f":{label}")
        if len(name) <= 64:
            return name
    digest = hashlib.sha256(ascii((offer_id, label)).encode()).hexdigest()[:20]
    return f"{ID_PREFIX}{re.sub(r'[^A-Za-z0-9._-]', '_', offer_id[:32])}::{digest}"
