"""What there is to tell of an account: its events, a coming peak, and its closed bill."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import Any

from agent.accounts.signals import AccountSignals
from agent.notify.notice import Notice, Told
from agent.web.formatting import TimeFormatter, amount, month
from agent.web.snapshot import instant
from tariffs.model.events import SHED, Event
from tariffs.model.formatting import money
from tariffs.model.time_units import DAY, HOUR

URGENT_EVENT_SECONDS = 2 * HOUR
# A demand interval must head over its target by this factor, for this long in all, with time left to act.
PEAK_MARGIN, PEAK_SECONDS, ACT_SECONDS = 1.02, 120, 60
LEAST_PEAK_DOLLARS = 1
# Within an hour of a warning, only a peak that is higher by this factor gets another.
HIGHER_PEAK = 1.25
# A bill that is found closed at the start is news for a few days. Any other can have waited for a meter.
FOUND_BILL_DAYS, LATE_BILL_DAYS = 3, 40


class AccountNews:
    def __init__(self, signals: AccountSignals, latest: Mapping[str, Any], is_only_account: bool) -> None:
        """`latest` is the publisher's."""
        self._signals, self._account, self._latest = signals, signals.account, latest
        name = signals.account.name
        self._of_account = "" if is_only_account else f" on account {name}"
        self._bill_topic = f"accounts/{name}/bill/closed"
        self._month_closed_at_start = latest.get(self._bill_topic, {}).get("billing_month", "")
        self._interval_end = 0
        self._seconds_over = 0.0
        self._weigh_at = -math.inf
        self._recent: deque[tuple[float, float]] = deque()
        """The monotonic time and the projected demand, at each look of the last `PEAK_SECONDS`."""

    def events(self, told: Told, now: float, _monotonic: float) -> Iterator[Notice]:
        """Each notice carries the whole list to remember, as all of a kind go out in one message."""
        account, subject = self._account, f"events {self._account.name}"
        coming = [e for e in account.market.events if e.end > now and e.kind in account.plan.shed_kinds]
        known = [event for saved in told.get(subject, ()) if (event := Event(*saved)).end > now]
        remember = {subject: coming}
        gone = {event.id: event for event in _not_among(known, coming, now)}
        for event in _not_among(coming, known, now):
            name, span = self._name(event), self._span(event, now)
            if old := gone.pop(event.id, None):
                title, text = "Event changed", f"The {name} is now {span}. It was {self._span(old, now)}."
            else:
                title, text = "Event announced", f"A {name} is called for {span}."
            yield Notice(title, text, event.end, remember, event.start - now < URGENT_EVENT_SECONDS)
        for event in gone.values():
            text = f"The {self._name(event)} of {self._span(event, now)} is cancelled."
            yield Notice("Event cancelled", text, event.end, remember)

    def peak(self, told: Told, now: float, monotonic: float) -> Iterator[Notice]:
        demand = self._steady_demand_over_target(monotonic)
        _, end, unit, _ = self._signals.demand
        if demand is None or end - now < ACT_SECONDS or monotonic < self._weigh_at:
            return
        subject = f"peak {self._account.name}"
        last_end, last_demand = told.get(subject, (0, 0))
        if last_end == end or (abs(end - last_end) <= HOUR and demand < HIGHER_PEAK * last_demand):
            return
        self._weigh_at = monotonic + ACT_SECONDS / 2  # It takes several bills to work out.
        this_bill, later_bills = self._account.cost_of_peak(now, demand)
        if this_bill + later_bills < LEAST_PEAK_DOLLARS:
            return
        costs = [(this_bill, "this bill"), (later_bills, "later bills")]
        dollars = " and ".join(f"${cost:,.0f} to {bills}" for cost, bills in costs if round(cost) > 0)
        text = (
            f"Demand{self._of_account} is heading for a new peak of {amount(demand)} {unit}, which would add "
            f"about {dollars}. Switch off what you can until {self._times(now).clock(end)}."
        )
        yield Notice("New peak ahead", text, end, {subject: (end, demand)}, urgent=True)

    def bill(self, told: Told, now: float, _monotonic: float) -> Iterator[Notice]:
        bill, subject = self._latest.get(self._bill_topic), f"bill {self._account.name}"
        if not bill or bill["billing_month"] == told.get(subject):
            return
        days = LATE_BILL_DAYS if bill["billing_month"] > self._month_closed_at_start else FOUND_BILL_DAYS
        if not 0 <= now - instant(bill["end"]) < days * DAY:
            return
        text = (
            f"The bill for {month(bill['billing_month'])}{self._of_account} comes to {money(bill['total'])}, "
            f"for {bill['kwh']:,.0f} kWh from {self._times(now).service(bill)}."
        )
        if bill["provisional"] or not bill["complete"]:
            text += " Some of its data is missing, so the utility's bill will differ."
        yield Notice("Bill closed", text, now + FOUND_BILL_DAYS * DAY, {subject: bill["billing_month"]})

    def _steady_demand_over_target(self, monotonic: float) -> float | None:
        """Where the demand interval is heading, once that has been over the target for more than a spike."""
        signals, recent = self._signals, self._recent
        projection, end, unit, _ = signals.demand
        target = signals.costs.target_kw
        if end != self._interval_end or not projection:
            self._interval_end, self._seconds_over = end, 0
            recent.clear()
        if not projection or target is None or signals.target_is_guess:
            return None
        demand = math.hypot(projection.kw, projection.kvar) if unit == "kVA" else projection.kw
        if recent and min(demand, recent[-1][1]) > PEAK_MARGIN * target:
            self._seconds_over += monotonic - recent[-1][0]
        recent.append((monotonic, demand))
        while recent[0][0] < monotonic - PEAK_SECONDS:
            recent.popleft()
        # One reading of a slow meter stands for minutes, and may have caught a spike.
        if self._seconds_over < max(PEAK_SECONDS, signals.settle_seconds):
            return None
        # A load that cycles throws the projection up and down.
        demand = min(demand, fmean(each for _, each in recent))
        return demand if demand > PEAK_MARGIN * target else None

    def _name(self, event: Event) -> str:
        kind = "load-shedding" if event.kind == SHED else event.kind
        return f"{kind} event{self._of_account}"

    def _span(self, event: Event, now: float) -> str:
        """With its date, since "tomorrow" would be wrong in a message that is delivered or read late."""
        times = self._times(now)
        is_one_day = times.day(event.start) == times.day(event.end) and event.end - event.start < DAY
        return f"{times.full(event.start)} to {(times.clock if is_one_day else times.full)(event.end)}"

    def _times(self, now: float) -> TimeFormatter:
        return TimeFormatter(now, self._account.plan.timezone)


def _not_among(events: list[Event], others: list[Event], now: float) -> list[Event]:
    """Servers rename events, so one is the same as another if what is left of it is."""
    rests = {(other.kind, max(other.start, now), other.end) for other in others}
    return sorted(
        (event for event in events if (event.kind, max(event.start, now), event.end) not in rests),
        key=lambda event: event.start,
    )
