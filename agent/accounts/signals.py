"""An account's signals: its price, demand, bill and events. Each is worked out when it falls due."""

import math
from typing import NamedTuple

from agent.accounts.account_state import LiveAccount
from agent.accounts.demand_projection import Projection, time_to_settle
from agent.accounts.savings_report.event import EventSaving, event_saving
from agent.ledger.tables import Json
from tariffs.engine.biller import Biller
from tariffs.model.events import Event
from tariffs.model.time_units import QUARTER_HOUR, quarter_start
from tariffs.signals.marginal_cost import CostProjection
from tariffs.signals.price_forecast import Quote, Slot, forecast, quote, threshold_kw


class PublishIntervals(NamedTuple):
    """The least time between two messages of a kind. A long simulation can slow them."""

    demand_seconds: float = 0.9
    bill_seconds: float = 8.0
    outlook_seconds: float = 0.0
    """For the cost projection and the forecast, which otherwise follow every interval."""


class DemandStatus(NamedTuple):
    projection: Projection | None
    """None while a meter is not being read."""
    interval_end: int
    unit: str
    headroom_kw: float | None


class EventStatus(NamedTuple):
    event: Event | None
    """The one that is running, or else the next."""
    hours_left: float | None
    """How many more hours of events the tariff allows this year."""


class EventReport(NamedTuple):
    event: Event
    savings: EventSaving


class AccountSignals:
    """Holds the latest of each signal.

    A signal that is worked out again becomes a new object. That is how the publisher knows what to send.
    """

    quote: Quote
    forecast: list[Slot]
    costs: CostProjection
    bill: Json
    demand: DemandStatus
    events: EventStatus

    def __init__(self, account: LiveAccount, pace: PublishIntervals, poll_seconds: float) -> None:
        self.account = account
        self.due = -math.inf
        """When the price, the event or the quarter hour next changes."""
        self.follow_pace(poll_seconds)
        self.target_is_guess = False
        """The target rests only on a new account's present load, so no load should be shed for it."""
        self.event_report: EventReport | None = None
        self._pace = pace
        self._refreshed_at = -math.inf
        # These three are on the monotonic clock.
        self._costs_at = self._bill_at = self._demand_at = -math.inf
        self._projection: Projection | None = None
        self._guessed_load: tuple[float, float] | None = None
        self._kw: float | None = None
        self._threshold_kw: float | None = None
        self._demand_unit = "kW"

    def follow_pace(self, poll_seconds: float) -> None:
        self.settle_seconds = time_to_settle(poll_seconds)
        """How long a change of load takes to show in the readings."""

    def invalidate(self) -> None:
        """The intervals, events or prices have changed, so the next update works everything out."""
        self.due = -math.inf

    def update(self, now: float, monotonic: float, polled: bool) -> bool:
        """Work out what is due, and say whether anything was. `polled` tells of a new reading."""
        clock_went_back = now < self._refreshed_at
        all_due = now >= self.due or clock_went_back
        bill_due = monotonic - self._bill_at >= self._pace.bill_seconds
        if not (all_due or bill_due or self._demand_is_due(monotonic, polled)):
            return False
        projection = self.account.projection(now, monotonic)
        if projection:
            all_due |= self._changes_the_price(projection)
            self._kw = projection.present_kw
        self._projection = projection
        if all_due or bill_due:
            self._update_money(now, monotonic, all_due)
        if all_due:
            self._update_calendar(now)
        self._update_demand(now, monotonic)
        return True

    def update_bill(self, now: float, monotonic: float, running: Biller | None = None) -> None:
        self.bill = self.account.bill(running or self.account.running(), now, monotonic)
        self._bill_at = monotonic

    def _demand_is_due(self, monotonic: float, polled: bool) -> bool:
        waited = monotonic - self._demand_at
        return waited >= self._pace.demand_seconds and (polled or waited >= self.settle_seconds)

    def _changes_the_price(self, projection: Projection) -> bool:
        if not self._projection:
            return True  # the meters are back, with the energy of their absence
        if self._threshold_kw is None:
            return False
        # An incremental schedule prices the load above its threshold differently.
        return (projection.present_kw > self._threshold_kw) != ((self._kw or 0) > self._threshold_kw)

    def _update_money(self, now: float, monotonic: float, all_due: bool) -> None:
        costs_due = all_due and monotonic - self._costs_at >= self._pace.outlook_seconds
        # A new account's costs rest on its present load. They are slow to work out, so wait for a change.
        guess = self._projection if self.account.is_new else None
        guessed_load = (round(guess.kw, 2), round(guess.kvar, 2)) if guess else None
        if costs_due or (all_due and self.account.is_new) or guessed_load != self._guessed_load:
            self._update_costs(now, monotonic, guess)
            self._guessed_load = guessed_load
        running = self.account.running()
        # The price follows the bill, since the usage may have passed into the next block.
        new_quote = quote(running, now, self._kw)
        if costs_due or (new_quote.price != self.quote.price and not self._pace.outlook_seconds):
            self.forecast = forecast(running, now, self._kw)
        self.quote = new_quote
        self.update_bill(now, monotonic, running)

    def _update_costs(self, now: float, monotonic: float, guess: Projection | None) -> None:
        known = self.account.outlook(now)
        self.costs = known
        self.target_is_guess = False
        self._costs_at = monotonic
        if guess:
            # With no history, the present load stands in for the load profile.
            self.costs = self.account.outlook(now, guess)
            self.target_is_guess = known.target_kw is None
            if not self.target_is_guess:
                self.costs = self.costs._replace(target_kw=known.target_kw)

    def _update_calendar(self, now: float) -> None:
        """What changes only at a boundary, or with an event."""
        account, plan = self.account, self.account.plan
        events = account.market.events
        self.events = EventStatus(account.current_event(now), plan.event_hours_left(now, events))
        edges = (edge for event in events for edge in (event.start, event.end) if edge > now)
        self.due = min(quarter_start(now) + QUARTER_HOUR, self.quote.valid_until, *edges)
        self._refreshed_at = now
        self._threshold_kw = threshold_kw(plan, now)
        self._demand_unit = plan.demand_unit(now)
        ended = account.last_event(now)
        reported = self.event_report.event if self.event_report else None
        if ended and ended != reported and (saved := event_saving(account.books, account.biller, ended)):
            self.event_report = EventReport(ended, saved)

    def _update_demand(self, now: float, monotonic: float) -> None:
        projection, target_kw = self._projection, self.costs.target_kw
        headroom_kw = None
        if projection and target_kw is not None:
            headroom_kw = projection.headroom_kw(target_kw, self._demand_unit)
        end = projection.end if projection else quarter_start(now) + QUARTER_HOUR
        self.demand = DemandStatus(projection, end, self._demand_unit, headroom_kw)
        self._demand_at = monotonic
