"""Keeping one account's messages current: each is worked out when it falls due, not at every poll."""

import math
from typing import NamedTuple

from agent.accounts.account_state import LiveAccount
from agent.accounts.demand_projection import Projection
from agent.accounts.event_baseline import savings
from agent.control.inputs import ControlInputs
from agent.ledger.tables import Json
from agent.mqtt import payloads
from agent.mqtt.publisher import Publisher
from tariffs.engine.biller import Biller
from tariffs.model.events import Event
from tariffs.model.time_units import QUARTER_HOUR, quarter_start
from tariffs.signals.price_forecast import forecast, quote, threshold_kw

STEADY_SHARE = 0.03


class PublishIntervals(NamedTuple):
    """The least time between two messages of a kind. A simulation of years can slow them."""

    demand_seconds: float = 0.9
    """Twice this while the load is steady."""
    bill_seconds: float = 8.0
    outlook_seconds: float = 0.0
    """The outlook and forecast, which otherwise follow every interval."""


class AccountPublisher:
    def __init__(
        self, account: LiveAccount, publisher: Publisher, pace: PublishIntervals, poll_seconds: float
    ) -> None:
        self.account = account
        self.due = -math.inf
        """When the price, the event or the quarter hour next changes."""
        self._publisher, self._pace = publisher, pace
        self._topic = f"accounts/{account.name}"
        self._settle_seconds = 2 * poll_seconds + 3
        self._worked_out_at = self._outlook_at = self._bill_at = self._demand_at = -math.inf
        self._threshold_kw: float | None = None
        self._kw: float | None = None
        self._reported: Event | None = None
        self._price: float | None = None
        self._projection: Projection | None = None
        self._target_is_guess = False

    def invalidate(self) -> None:
        self.due = -math.inf

    def step(self, now: float, monotonic: float, polled: bool) -> ControlInputs | None:
        """Publish what is due. Returns the situation whenever it may have changed."""
        account = self.account
        changed = not self._worked_out_at <= now < self.due
        if not (changed or monotonic - self._bill_at >= self._pace.bill_seconds):
            waited, least = monotonic - self._demand_at, self._pace.demand_seconds
            if waited < least or (not polled and waited < self._settle_seconds):
                return None
            if waited < 2 * least and self._is_steady():
                return None
        projection = account.projection(now, monotonic)
        # The meters' return brings in the energy of their absence.
        changed |= bool(projection) and not self._projection
        self._projection = projection
        if projection:
            threshold, kw = self._threshold_kw, projection.present_kw
            changed |= threshold is not None and (kw > threshold) != ((self._kw or 0) > threshold)
            self._kw = kw
        if changed or monotonic - self._bill_at >= self._pace.bill_seconds:
            self._work_out(now, monotonic, changed)
        self._demand_at = monotonic
        target = self._outlook.target_kw
        headroom = projection.headroom_kw(target, self._unit) if projection and target is not None else None
        if account.meters:
            end = projection.end if projection else quarter_start(now) + QUARTER_HOUR
            zone = account.plan.timezone
            message = payloads.demand(
                now, zone, end, self._unit, projection, headroom, self._bill, self._outlook
            )
            self._publisher.send(f"{self._topic}/demand", message)
        if self._target_is_guess:
            target = headroom = None
        return ControlInputs(
            now, self._price, self._event, projection, target, headroom, self._settle_seconds
        )

    def _is_steady(self) -> bool:
        if not self._projection:
            return False
        kw = sum(max(0.0, meter.integrator.kw or 0.0) for meter in self.account.meters)
        return math.isclose(kw, self._projection.present_kw, rel_tol=STEADY_SHARE)

    def _work_out(self, now: float, monotonic: float, everything: bool) -> None:
        account, publisher, topic = self.account, self._publisher, self._topic
        plan, zone = account.plan, account.plan.timezone
        look_ahead = everything and monotonic - self._outlook_at >= self._pace.outlook_seconds
        if look_ahead or account.is_new or self._target_is_guess:
            self._look_ahead(now, monotonic)
        running = account.running()
        # With the bill, too: the usage may have passed into the next block.
        quoted = quote(running, now, self._kw)
        price_before, self._price = self._price, payloads.price_number(quoted.price)
        publisher.retain_if_changed(f"{topic}/price", payloads.price(now, zone, quoted, self._outlook))
        if everything:
            self._event = account.current_event(now)
            hours_left = plan.event_hours_left(now, account.market.events)
            publisher.retain_if_changed(f"{topic}/event", payloads.event(now, zone, self._event, hours_left))
            edges = (
                edge for event in account.market.events for edge in (event.start, event.end) if edge > now
            )
            self.due = min(quarter_start(now) + QUARTER_HOUR, quoted.valid_until, *edges)
            self._worked_out_at = now
            self._threshold_kw, self._unit = threshold_kw(plan, now), plan.demand_unit(now)
            self._report_event(now)
        if look_ahead or (price_before != self._price and not self._pace.outlook_seconds):
            slots = payloads.forecast(zone, forecast(running, now, self._kw))
            if slots != publisher.latest.get(f"{topic}/forecast"):
                publisher.retain(f"{topic}/forecast", slots)
        self.publish_bill(now, monotonic, running)

    def _look_ahead(self, now: float, monotonic: float) -> None:
        """A new account's signals go by its present load. No load is shed for a target that rests on that."""
        known = self._outlook = self.account.outlook(now)
        self._outlook_at, self._target_is_guess = monotonic, False
        if self.account.is_new and self._projection:
            self._outlook = self.account.outlook(now, self._projection)
            self._target_is_guess = known.target_kw is None
            if not self._target_is_guess:
                self._outlook = self._outlook._replace(target_kw=known.target_kw)

    def publish_closed(self, now: float, bill: Json) -> None:
        stamp = payloads.iso_time(now, self.account.plan.timezone)
        self._publisher.retain(f"{self._topic}/bill/closed", {"time": stamp, **bill})

    def publish_bill(self, now: float, monotonic: float, running: Biller | None = None) -> None:
        account = self.account
        self._bill, self._bill_at = account.bill(running or account.running(), now, monotonic), monotonic
        message = payloads.bill(now, account.plan.timezone, self._bill, self._outlook)
        self._publisher.retain(f"{self._topic}/bill", message, qos=0)

    def _report_event(self, now: float) -> None:
        account = self.account
        event = account.last_event(now)
        if event and event != self._reported and (saved := savings(account.books, account.biller, event)):
            self._reported = event
            message = payloads.event_report(now, account.plan.timezone, event, saved)
            self._publisher.retain(f"{self._topic}/event/report", message)
