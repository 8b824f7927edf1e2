"""The price of the next kWh, now and ahead: the schedule's own, with shift, adders, fuel and tax."""

from collections.abc import Iterator
from decimal import Decimal
from math import ceil, floor
from typing import NamedTuple

from tariffs.account.cycle_rates import CycleRates, ScheduleShare
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller
from tariffs.engine.line_items import Charges, ShareCharges
from tariffs.model.events import SHED, Event
from tariffs.model.field_types import ZERO
from tariffs.model.market import Market, PriceHours
from tariffs.model.time_units import DAY, QUARTER_HOUR, quarter_start
from tariffs.model.tou_calendar import TouPeriod
from tariffs.ratebook.rate_components import Adder

FORECAST_SECONDS = 2 * DAY + QUARTER_HOUR
_HOURLY_FORECAST_SECONDS = 7 * DAY
_LEVELS = {"off-peak": 0, "intermediate": 1, "on-peak": 2, "restricted": 2}
_EVENT_LEVEL = 3
# A period with no level of its own reaches levels 1 and 2 at these multiples of the usual price.
_RAISED = Decimal("1.25")
_HIGH = 2


class Slot(NamedTuple):
    """A slot is a span of time with one period and one price."""

    start: int
    end: int
    period: str
    price: Decimal | None
    """The price is in dollars per kWh. It is None in an hour with no price, and on an unmetered schedule."""


class Quote(NamedTuple):
    """A quote gives the price of the next kWh, how long it holds and what follows it."""

    period: str
    price: Decimal | None
    valid_until: int
    next_period: str
    next_price: Decimal | None
    level: int
    """The level is 0 for a low price, 1 for a raised one, 2 for a high one and 3 during an event."""
    prices_from: str
    warnings: list[str]
    export_price: Decimal | None = None
    """This is what an exported kWh earns, where the account or the tariff gives a price for it."""


def threshold_kw(plan: RatePlan, at: float) -> float | None:
    """Return the load above which an incremental schedule takes over from the standard one."""
    rules = plan.rules_at(at)
    return float(rules.thresholds.at(at)) if rules.extra else None


def _hours(
    start: int, end: int, hours: PriceHours, market: Market
) -> Iterator[tuple[int, int, Decimal | None]]:
    """Yield each hour, or part of one, that has a price, and each stretch that has none."""
    price_of = hours.lookup(market)
    for at in range(hours.step_start(start), end, hours.step):
        price = price_of(at)
        if price is None:
            continue
        if at > start:
            yield start, at, None
        yield max(start, at), min(end, at + hours.step), price
        start = at + hours.step
    if start < end:
        yield start, end, None


def _runs(
    rules: CycleRates, start: int, end: int, kw: float | None, events: list[Event]
) -> Iterator[tuple[ScheduleShare, list[Adder], tuple[int, int, TouPeriod]]]:
    """Yield runs of one period, with the schedule and adders that bill one more kWh at a load of `kw`."""
    spans = rules.thresholds.runs(start, end) if rules.extra else [(start, end, ZERO)]
    for first, last, _ in spans:
        part = rules.part_for(first, kw)
        for begin, until, adders in part.adder_runs(first, last):
            yield from ((part, adders, run) for run in part.runs(begin, until, events))


def _cycle_slots(biller: Biller, start: int, end: int, kw: float | None) -> Iterator[Slot]:
    state = biller.cycle_state_at(start)
    rules = state.rules
    market = biller.market
    charges = Charges(*state)
    known: dict[tuple[ScheduleShare, TouPeriod], Decimal] = {}
    for part, adders, (first, last, tou_period) in _runs(rules, start, end, kw, market.events):
        if tou_period not in part.charge_of:  # The schedule is unmetered.
            yield Slot(first, last, tou_period.period, None)
            continue
        share = charges.parts[rules.parts.index(part)]
        if (part, tou_period) not in known:
            known[part, tou_period] = share.price(tou_period)
        own = known[part, tou_period]
        by_hour = tou_period in part.hourly
        hours = _hours(first, last, rules.price_hours, market) if by_hour else [(first, last, ZERO)]
        for begin, until, hourly in hours:
            price = None if hourly is None else charges.full_price(share, tou_period, hourly + own, adders)
            yield Slot(begin, until, tou_period.period, price)


def _slots(biller: Biller, start: int, end: int, kw: float | None) -> Iterator[Slot]:
    """Yield runs of one period and price lazily, so that a quote looks no further than it must."""
    run = None
    while start < end:
        until = min(end, biller.plan.cycle_at(start).end)
        for slot in _cycle_slots(biller, start, until, kw):
            if run and (run.period, run.price) == (slot.period, slot.price):
                run = Slot(run.start, slot.end, run.period, run.price)
            else:
                if run:
                    yield run
                run = slot
        start = until
    if run:
        yield run


def timeline(biller: Biller, start: float, end: float, kw: float | None = None) -> list[Slot]:
    """Return the runs of one period and price, for the block that usage has reached.

    `kw` is the load, which picks the side of an incremental schedule's threshold; None is below it.
    """
    return list(_slots(biller, floor(start), ceil(end), kw))


def _forecast_end(biller: Biller, start: int, kw: float | None) -> int:
    rules = biller.plan.rules_at(start)
    if not rules.part_for(start, kw).hourly:
        return start + FORECAST_SECONDS
    hours = rules.price_hours
    price_of = hours.lookup(biller.market)
    first = hours.step_start(start)
    steps = reversed(range(first, first + _HOURLY_FORECAST_SECONDS, hours.step))
    return next((at + hours.step for at in steps if price_of(at) is not None), start)


def _blend(pieces: list[Slot]) -> Slot:
    """Join the pieces of a quarter hour that an event cuts: priced by time, and named for the longest."""
    period = max(pieces, key=lambda piece: piece.end - piece.start).period
    costs = [piece.price * (piece.end - piece.start) for piece in pieces if piece.price is not None]
    price = sum(costs, ZERO) / QUARTER_HOUR if len(costs) == len(pieces) else None
    return Slot(pieces[0].start, pieces[-1].end, period, price)


def forecast(biller: Biller, at: float, kw: float | None = None) -> list[Slot]:
    """Return a slot for each quarter hour of 48 hours, or as far as hourly prices go (a week at most)."""
    first = quarter_start(at)
    slots: list[Slot] = []
    pieces: list[Slot] = []
    for start, end, period, price in _slots(biller, first, _forecast_end(biller, first, kw), kw):
        if pieces:
            until = min(end, pieces[0].start + QUARTER_HOUR)
            pieces.append(Slot(start, until, period, price))
            if until % QUARTER_HOUR:
                continue
            slots.append(_blend(pieces))
            start = until
            pieces = []
        whole = quarter_start(end)
        slots += [
            Slot(each, each + QUARTER_HOUR, period, price) for each in range(start, whole, QUARTER_HOUR)
        ]
        if whole < end:
            pieces = [Slot(whole, end, period, price)]
    return slots


def _level(biller: Biller, slot: Slot, kw: float | None) -> int:
    at = slot.start
    state = biller.cycle_state_at(at)
    rules = state.rules
    part = rules.part_for(at, kw)
    shed = any(event.kind == SHED and event.start <= at < event.end for event in biller.market.events)
    if shed or slot.period in part.events:
        return _EVENT_LEVEL
    named = _LEVELS.get(slot.period.rstrip("0123456789").removesuffix("-"))  # "intermediate-2" too
    if slot.price is None or (named is not None and not part.hourly):
        return named or 0
    # The usual price is the median of the hours around this one, or else the cycle's lowest.
    charges = Charges(*state)
    share = charges.parts[rules.parts.index(part)]
    all_day = [adder for adder in part.adders if not adder.hours]
    if part.hourly:
        around = sorted(rules.price_hours.known(biller.market, at - DAY // 2, at + DAY // 2))
        usual = slot.price
        if around:
            usual = charges.full_price(share, part.timetable.at(at), around[len(around) // 2], all_day)
    else:
        tou_periods = set(part.timetable.values)
        usual = min(charges.full_price(share, each, share.price(each), all_day) for each in tou_periods)
    if slot.price <= max(usual, ZERO):
        return 0
    return sum(slot.price >= usual * multiple for multiple in (_RAISED, _HIGH))


def _export_price(biller: Biller, at: int) -> Decimal | None:
    """Return the price of an exported kWh. Net metering has none, for it takes the kWh off the imports."""
    state = biller.cycle_state_at(at)
    part = state.rules.main
    if not part.rates.export:
        return state.rules.adjustments.export_price
    if part.rates.export == "net-metering":
        return None
    _, _, tou_period = next(part.runs(at, at + 1, biller.market.events))
    return ShareCharges(*state, part).export_price(part.charge_of[tou_period])


def quote(biller: Biller, at: float, kw: float | None = None) -> Quote:
    """Quote the price at `at`. It holds until the clock changes the period or price, or the cycle ends."""
    rules = biller.plan.rules_at(at)
    second = floor(at)
    slots = _slots(biller, second, rules.cycle.end, kw)
    now = next(slots)
    following = next(slots, None) or next(_slots(biller, now.end, now.end + 1, kw))
    warnings = list(rules.price_warnings)
    if now.price is None and biller.plan.metered:
        warnings.insert(0, "No price has arrived for this hour")
    level = _level(biller, now, kw)
    return Quote(
        now.period,
        now.price,
        now.end,
        following.period,
        following.price,
        level,
        rules.prices_from,
        warnings,
        _export_price(biller, second),
    )
