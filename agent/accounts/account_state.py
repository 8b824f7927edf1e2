"""An account as the daemon sees it: the billing engine fed up to now, and what follows from it."""

from collections import deque
from collections.abc import Mapping, Sequence
from decimal import Decimal

from agent.accounts.aggregation import add_up_all
from agent.accounts.billing import AccountBilling, mark_provisional
from agent.accounts.demand_projection import Projection, project
from agent.ledger.tables import Json
from agent.metering.meter_state import LiveMeter
from tariffs.engine.biller import Biller
from tariffs.model.events import SHED, Event
from tariffs.model.intervals import WH_PER_KW_QUARTER, Interval, Quality, Usage
from tariffs.model.time_units import DAY, QUARTER_HOUR, quarter_start
from tariffs.signals.load_profile import KEPT_DAYS, LoadProfile
from tariffs.signals.marginal_cost import CostProjection, cost_of_peak, project_costs


class LiveAccount:
    def __init__(
        self, books: AccountBilling, meters: Sequence[LiveMeter], target_kw: float | None, sheddable_kw: float
    ) -> None:
        self.name = books.account
        self.books = books
        self.meters = meters
        self.own_target_kw, self._sheddable_kw = target_kw, sheddable_kw
        self._latest: deque[Interval] = deque(maxlen=3)
        """A demand interval of 60 minutes holds up to three closed quarter hours."""
        self._fed_until = 0
        """The engine has the ledger's intervals up to this instant."""
        self.planned_draws: list[Mapping[int, float]] = []
        """Each planned load keeps its kWh of recent quarter hours here."""

    def planned_kwh(self, start: int) -> float:
        return sum(drawn.get(start, 0.0) for drawn in self.planned_draws)

    def rebuild(self, now: float) -> None:
        """Start again from the ledger, when something has changed for time that is past."""
        self.books.follow_closed_bills()
        self.plan = self.books.plan
        # A slow clock must not make the engine load years that it would only forget again.
        latest = max([now, *(meter.reached for meter in self.meters)])
        self._fed_until = self._history_start = self.plan.history_start(latest)
        self.market = self.books.market(self._history_start)
        self.biller = Biller(self.plan, self.market)
        self._profile = LoadProfile(self.plan, self.planned_kwh)
        # The bill may look back on less than the load profile does, as on the first day of a cycle.
        profile_start = quarter_start(latest) - KEPT_DAYS * DAY
        if profile_start < self._history_start:
            for usage in self.books.usage(profile_start, self._history_start):
                self._profile.add(self._without_partial_start(usage))
        self._latest.clear()
        self.catch_up(now)

    def catch_up(self, now: float) -> None:
        """Feed the engine the intervals that the ledger has gained."""
        recent: deque[Usage] = deque(maxlen=2)  # Two of these cover the load profile's four weeks.
        for usage in self.books.usage(self._fed_until, quarter_start(self._horizon(now))):
            self.biller.add(usage)
            self._fed_until = usage.end
            recent.append(usage)
        for usage in recent:
            self._profile.add(self._without_partial_start(usage))
            self._latest.extend(usage.since(usage.end - 3 * QUARTER_HOUR))

    def changed(self, since: int, now: float) -> None:
        """The ledger's intervals, events or prices have changed, from `since` on."""
        if since < self._fed_until:
            self.rebuild(now)
        else:
            self.catch_up(now)

    def reload_events(self) -> None:
        self.market.events[:] = self.books.ledger.events.effective(self.name, self._history_start)

    def current_event(self, now: float) -> Event | None:
        """The one that is running, or else the next. Of two at once, the tariff's own comes first."""
        coming = (
            event for event in self.market.events if event.end > now and event.kind in self.plan.shed_kinds
        )
        return min(coming, default=None, key=lambda event: (max(event.start, now), event.kind == SHED))

    def last_event(self, now: float) -> Event | None:
        over = (
            event for event in self.market.events if event.end <= now and event.kind in self.plan.shed_kinds
        )
        return max(over, default=None, key=lambda event: event.end)

    def running(self) -> Biller:
        """The engine, fed up to the last poll."""
        return self._biller_with(self._unposted())

    def bill(self, running: Biller, now: float, monotonic: float) -> Json:
        bill = running.bill(self._horizon(now)).to_json()
        if away := [meter.name for meter in self.meters if meter.is_away(monotonic)]:
            mark_provisional(bill, f"waiting for meter {', '.join(away)}")
        return bill

    @property
    def is_new(self) -> bool:
        """It has yet to record a whole quarter hour."""
        return self._profile.latest is None

    def outlook(
        self, now: float, guess: Projection | None = None, load: Interval | None = None
    ) -> CostProjection:
        """`guess` stands in for a new account's load profile, and `load` for the latest quarter hour."""
        at = self._horizon(now)
        closed = self._closed_by(at)
        if guess is None:
            return project_costs(closed, self._profile, at, self.own_target_kw, self._sheddable_kw, load)
        profile = LoadProfile(self.plan)
        wh, varh = round(WH_PER_KW_QUARTER * guess.kw), round(WH_PER_KW_QUARTER * guess.kvar)
        profile.add(Usage.of([Interval(quarter_start(at) - QUARTER_HOUR, wh, varh=varh or None)]))
        return project_costs(closed, profile, at, self.own_target_kw)

    def cost_of_peak(self, now: float, demand: float) -> tuple[Decimal, Decimal]:
        """What the open demand interval would add to this bill and to later ones, if it came to `demand`."""
        at = self._horizon(now)
        return cost_of_peak(self._closed_by(at), self._profile, at, demand)

    def projection(self, now: float, monotonic: float) -> Projection | None:
        """None unless every meter is being read, and by a clock that is not behind the ledger."""
        if not self.meters or not all(
            meter.is_fresh(monotonic) and meter.integrator.kw is not None for meter in self.meters
        ):
            return None
        if quarter_start(self._horizon(now)) != quarter_start(now):
            return None
        closed = [*self._latest, *(interval for meter in self.meters for interval in meter.integrator.closed)]
        return project(self.meters, closed, now, self.plan.demand_seconds(now))

    def _without_partial_start(self, usage: Usage) -> Usage:
        """Drop the quarter hour in which metering began, as it would pass for a very light one."""
        if not self.is_new or usage.quality[0] != Quality.ESTIMATED:
            return usage
        span = self.books.ledger.intervals.span(self.books.source)
        is_first = span and span[0] == usage.start
        return Usage.of(usage.since(usage.start + QUARTER_HOUR)) if is_first else usage

    def _horizon(self, now: float) -> float:
        """Now, unless the clock has been set back to before what is already recorded."""
        return max(now, self._fed_until, *(meter.reached for meter in self.meters))

    def _unposted(self) -> list[Interval]:
        """The account's quarter hours that are not yet in the ledger, the open one included."""
        parts = [
            interval
            for meter in self.meters
            for interval in (*meter.integrator.closed, meter.integrator.open_interval)
            if interval and interval.start >= self._fed_until
        ]
        return add_up_all(parts, len(self.meters))

    def _closed_by(self, at: float) -> Biller:
        return self._biller_with([interval for interval in self._unposted() if interval.end <= at])

    def _biller_with(self, intervals: list[Interval]) -> Biller:
        if not intervals:
            return self.biller
        biller = self.biller.fork()
        biller.add(Usage.of(intervals))
        return biller
