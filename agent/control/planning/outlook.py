"""The coming quarter hours of an account: the marginal price, the target and the usual load of each."""

import math
from datetime import datetime
from statistics import fmean
from typing import NamedTuple

from agent.accounts.signals import AccountSignals
from tariffs.model.intervals import WH_PER_KW_QUARTER, Interval
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR, quarter_start
from tariffs.model.tou_calendar import quarter_of_day
from tariffs.signals.price_forecast import Slot

USUAL_DAYS = 14
# The share of today's departure from the usual load that is expected to remain a quarter hour later.
PERSISTENCE = 0.75


class ComingQuarter(NamedTuple):
    start: int
    price: float | None
    """The schedule's own, which `max_price` is held against."""
    marginal_price: float
    surplus_price: float
    """What a kWh costs that would otherwise be exported."""
    target_kw: float
    """Without the default's rise after a new peak, which a planned run would only fill."""
    usual_kw: float
    """Without the planned loads. It is negative where the site usually exports."""
    in_event: bool


class Outlook:
    def __init__(self, signals: AccountSignals) -> None:
        self._signals = signals
        self._usual: dict[tuple[bool, int], float] = {}
        self._usual_from: object = None
        self._times: dict[int, tuple[bool, int]] = {}
        self._costs: dict[object, tuple[float, float]] = {}
        self._costs_from: object = None

    def quarters(self, now: float, until: float, rest_kw: float | None) -> list[ComingQuarter]:
        """`rest_kw` is what the site draws now, without the planned loads."""
        signals, account = self._signals, self._signals.account
        self._learn_usual(now)
        costs_from = (now // HOUR, signals.quote.price, signals.costs.target_kw, account.biller)
        if costs_from != self._costs_from:
            self._costs_from, self._costs = costs_from, {}
        slots = {slot.start: slot for slot in signals.forecast if slot.price is not None}
        kinds = account.plan.shed_kinds
        events = [event for event in account.market.events if event.end > now and event.kind in kinds]
        first = quarter_start(now)
        # At a time of day that has not been seen yet, the present load is the best guess.
        guess_kw = rest_kw or 0.0
        departure_kw = 0.0 if rest_kw is None else rest_kw - max(0.0, self._usual_kw(first, guess_kw))
        found = []
        for start in range(first, math.ceil(until), QUARTER_HOUR):
            usual_kw = self._usual_kw(start, guess_kw) + departure_kw
            departure_kw *= PERSISTENCE
            in_event = any(
                event.start < start + QUARTER_HOUR and event.end > max(start, now) for event in events
            )
            if (slot := slots.get(start)) and slot.price is not None:
                price = float(slot.price)
                extra, target_kw = self._cost(slot, now, exporting=False)
                surplus = self._cost(slot, now, exporting=True)[0] if usual_kw < 0 else extra
                found.append(
                    ComingQuarter(start, price, price + extra, price + surplus, target_kw, usual_kw, in_event)
                )
            else:
                # It may prove the cheapest, so the load waits for its price rather than take a dear one.
                lowest = min((each.marginal_price for each in found), default=0.0)
                target_kw = signals.costs.target_kw or math.inf
                found.append(ComingQuarter(start, None, lowest, lowest, target_kw, usual_kw, in_event))
        return found

    def _cost(self, slot: Slot, now: float, exporting: bool) -> tuple[float, float]:
        """How far the marginal price is above the slot's own, and the target.

        Both hold for a whole period of a billing cycle, so the engine is asked once for each.
        """
        account = self._signals.account
        rules = account.plan.rules_at(slot.start)
        key = (rules.cycle.start, slot.period, rules.main.demand_timetable.at(slot.start), exporting)
        if key not in self._costs:
            wh = round(WH_PER_KW_QUARTER * max(0.0, self._usual_kw(slot.start)))
            load = Interval(slot.start, 0, export_wh=1) if exporting else Interval(slot.start, wh)
            costs = account.outlook(max(now, slot.start), load=load)
            extra = 0 if costs.marginal_price is None else costs.marginal_price - (slot.price or 0)
            self._costs[key] = float(extra), costs.target_kw or math.inf
        return self._costs[key]

    def _learn_usual(self, now: float) -> None:
        """The planned loads' own runs are taken out, or each night's would crowd out the next."""
        account = self._signals.account
        usual_from = (now // DAY, account.biller)
        if usual_from == self._usual_from:
            return
        self._usual_from = usual_from
        first = quarter_start(now) - USUAL_DAYS * DAY
        self._times = {start: time for start, time in self._times.items() if start >= first}
        seen: dict[tuple[bool, int], list[float]] = {}
        for usage in account.books.usage(first, quarter_start(now)):
            for interval in usage.since(first):
                planned_kw = 4 * account.planned_kwh(interval.start)
                net_kw = (interval.wh - interval.untimed_wh - interval.export_wh) / WH_PER_KW_QUARTER
                # A load that is counted by its rating may have drawn less, which is no sign of exports.
                least_kw = -math.inf if interval.export_wh else 0.0
                seen.setdefault(self._time_of(interval.start), []).append(max(least_kw, net_kw - planned_kw))
        self._usual = {time: fmean(kws) for time, kws in seen.items()}

    def _usual_kw(self, start: int, guess_kw: float = 0.0) -> float:
        day_off, quarter = self._time_of(start)
        return self._usual.get((day_off, quarter), self._usual.get((not day_off, quarter), guess_kw))

    def _time_of(self, start: int) -> tuple[bool, int]:
        """Whether it is on a day off, and which quarter of the day it is."""
        if start not in self._times:
            plan = self._signals.account.plan
            day = datetime.fromtimestamp(start, plan.timezone).date()
            self._times[start] = plan.rules_at(start).is_day_off(day), quarter_of_day(start, plan.timezone)
        return self._times[start]
