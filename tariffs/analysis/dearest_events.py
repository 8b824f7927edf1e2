"""Find the events that would cost a given usage the most, within the limits of the tariff."""

import heapq
import math
from collections.abc import Sequence
from decimal import Decimal
from zoneinfo import ZoneInfo

from tariffs.account.cycle_rates import CycleRates
from tariffs.model.events import Event, EventRule
from tariffs.model.field_types import ZERO
from tariffs.model.intervals import Usage
from tariffs.model.time_units import HOUR
from tariffs.ratebook.rate_components import first_cents


def priced_events(rules: CycleRates) -> dict[str, EventRule]:
    """Return the kinds of event that change a price."""
    return {kind: rule for kind, rule in rules.contract.events.items() if not rule.excludes_demand}


def dearest_events(cycles: Sequence[CycleRates], usage: Usage) -> list[Event]:
    """Return one year's allowance of each kind of event that has one, in whole hours on the clock."""
    events = []
    for kind, rule in priced_events(cycles[-1]).items():
        if rule.hours_per_year:
            costs = {hour: cost for rules in cycles for hour, cost in _costs(rules, kind, usage).items()}
            events += _choose(kind, rule, int(rule.hours_per_year), costs, cycles[-1].zone)
    return events


def _costs(rules: CycleRates, kind: str, usage: Usage) -> dict[int, Decimal]:
    """Return what an event would add in each hour that allows one, in cents times Wh."""
    part = next((part for part in rules.parts if kind in part.events), rules.main)
    costs = {}
    for start, end, period in part.timetable.runs(rules.cycle.start, rules.cycle.end):
        if part.events[kind].during not in (None, period.period):
            continue
        in_event = part.charge_of[period._replace(period=kind)]
        rise = first_cents(in_event, rules.service) - first_cents(part.charge_of[period], rules.service)
        first_hour = start + (rules.cycle.start - start) % HOUR
        for hour in range(first_hour, end - HOUR + 1, HOUR):
            costs[hour] = rise * sum(usage.wh[usage.places(hour, hour + HOUR)])
    return costs


def _choose(kind: str, rule: EventRule, hours: int, costs: dict[int, Decimal], zone: ZoneInfo) -> list[Event]:
    """Take the dearest hour that the rule allows, again and again. Hours that touch make one event."""
    shortest = math.ceil(rule.min_hours or 1) * HOUR
    events: list[Event] = []
    taken: set[int] = set()
    queue = [(-cost, hour) for hour, cost in costs.items() if cost > 0]
    heapq.heapify(queue)
    while queue and len(taken) < hours:
        _, hour = heapq.heappop(queue)
        if hour in taken:
            continue
        adjoins = hour - HOUR in taken or hour + HOUR in taken
        end = hour + (HOUR if adjoins else shortest)
        added = set(range(hour, end, HOUR)) - taken
        if len(taken) + len(added) > hours or not added <= costs.keys():
            continue
        touching = [event for event in events if event.start <= end and hour <= event.end]
        others = [event for event in events if event not in touching]
        edges = [hour, end, *(edge for event in touching for edge in (event.start, event.end))]
        joined = Event(f"{kind}-{hour}", kind, min(edges), max(edges))
        if rule.refusal(joined, others, zone):
            continue
        events = [*others, joined]
        taken |= added
        # An hour that was refused as a day's second event may be allowed as part of the first.
        for neighbour in (joined.start - HOUR, joined.end):
            if costs.get(neighbour, ZERO) > 0:
                heapq.heappush(queue, (-costs[neighbour], neighbour))
    return events
