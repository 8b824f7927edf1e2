"""Settling overlaps, against asking of each quarter hour which offer wins it."""

from decimal import Decimal
from zoneinfo import ZoneInfo

from hypothesis import given, settings
from hypothesis import strategies as st

from agent.openadr.merge import settle_events, settle_prices
from agent.openadr.source import Offer, SignalSpan

QUARTER = 900
signals = st.lists(st.tuples(st.integers(0, 12), st.lists(st.integers(0, 3), max_size=12)), max_size=5)


@settings(derandomize=True, deadline=None, database=None)
@given(signals, st.integers(1, 3))
def test_each_quarter_hour_goes_to_the_best_priority(signals, min_level):
    offers, winning = [], {}
    for priority, (first, values) in enumerate(signals):
        spans = tuple(
            SignalSpan(n * QUARTER, (n + 1) * QUARTER, Decimal(value), str(n))
            for n, value in enumerate(values, first)
        )
        offers.append(Offer(f"e{priority}", spans, spans, priority))
        winning = dict(enumerate(values, first)) | winning

    events = settle_events(offers, min_level, "shed", 0)
    held = [n for event in events for n in range(event.start // QUARTER, event.end // QUARTER)]
    assert held == sorted(n for n, level in winning.items() if level >= min_level)
    assert len({event.id for event in events}) == len(events)
    assert settle_events(offers[::-1], min_level, "shed", 0) == events

    hours = {hour * 3600: [winning.get(4 * hour + n) for n in range(4)] for hour in range(6)}
    assert settle_prices(offers, 0) == {
        hour: Decimal(sum(quarters)) / 4 for hour, quarters in hours.items() if None not in quarters
    }


def test_prices_are_settled_by_local_hours():
    spans = (SignalSpan(1800, 5400, Decimal(1), "0"), SignalSpan(5400, 9000, Decimal(3), "1"))
    offers = [Offer("e", (), spans)]
    assert settle_prices(offers, 0, ZoneInfo("America/St_Johns")) == {1800: 1, 5400: 3}
    assert settle_prices(offers, 0) == {3600: 2}
