"""An account's bills, worked out from the ledger's intervals, events and prices."""

import math
from collections.abc import Iterator

from agent.accounts.aggregation import add_up_all
from agent.accounts.settings import AccountSetup
from agent.ledger.database import Ledger
from agent.ledger.intervals import END_OF_TIME, Source
from agent.ledger.tables import ClosedBill, Json
from agent.metering.integrator import open_interval_of
from tariffs.account.billing_cycles import Cycle
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller, CycleState, bill_cycle
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.model.time_units import DAY, HOUR


class AccountBilling:
    def __init__(self, ledger: Ledger, setup: AccountSetup) -> None:
        self.ledger = ledger
        self.account = setup.name
        self.source = Source("account", setup.name)
        self.plan = self._configured_plan = setup.plan
        self.meters = setup.meters
        self.sub_meters = setup.sub_meters
        self.loads = setup.loads
        self._base_dir = setup.base_dir

    def follow_closed_bills(self, until: float = math.inf, since: float = -math.inf) -> None:
        """Begin the next bill at the instant at which the last closed one ended.

        That takes a plan of its own if the read dates or the time zone have changed since a bill closed.
        Only the bills between `since` and `until` are followed.
        """
        plan = self._configured_plan
        closed = [
            Cycle(start, end, bill["billing_month"])
            for start, end, bill in self.ledger.bills.between(self.account, since, until)
            if end <= until
        ]
        unchanged = all(plan.cycle_at(cycle.start) == cycle for cycle in closed)
        self.plan = plan if unchanged else RatePlan(plan.terms, self._base_dir, closed=closed)

    def market(self, since: int, until: int = END_OF_TIME) -> Market:
        # A price that is stored by the hours of UTC can begin before a local midnight.
        prices = self.ledger.prices.since(self.account, since - HOUR, until)
        return Market(self.ledger.events.effective(self.account, since, until), prices)

    def usage(self, start: int, end: int) -> Iterator[Usage]:
        """A month at a time, so that years never sit in memory together."""
        for month in range(start, end, 30 * DAY):
            if usage := self.ledger.intervals.usage(self.source, month, min(month + 30 * DAY, end)):
                yield usage

    def biller(self, at: float, until: int = END_OF_TIME) -> Biller:
        """With everything before `at` that bears on the bill there, and the market up to `until`."""
        start = self.plan.history_start(at)
        biller = Biller(self.plan, self.market(start, until))
        for usage in self.usage(start, int(at)):
            biller.add(usage)
        return biller

    def work_out(self, start: float, end: float) -> Iterator[ClosedBill]:
        """Today's reckoning of the cycles from `start` to `end`, leaving out any with no usage."""
        cycle = self.plan.cycle_at(start)
        biller = self.biller(cycle.start, self.plan.cycle_at(max(start, end)).end)
        while cycle.start < end:
            for usage in self.usage(cycle.start, cycle.end):
                biller.add(usage)
            fed_until = max(cycle.start, biller.end or 0)
            tail = [each for each in self.open_intervals() if fed_until <= each.start < cycle.end]
            if tail or fed_until > cycle.start or not self.plan.metered:
                running = biller.fork()
                if tail:
                    running.add(Usage.of(tail))
                yield self.bill_of(running.cycle_state_at(cycle.start))
            cycle = self.plan.cycle_at(cycle.end)

    def bill_of(self, state: CycleState) -> ClosedBill:
        start, end, _ = state.rules.cycle
        bill = bill_cycle(state).to_json()
        if lacking := len(self.ledger.intervals.provisional_starts(self.source, start, end)):
            mark_provisional(bill, f"{lacking} quarter hours lack one of the account's meters")
        return ClosedBill(start, end, bill)

    def reckon(self, now: float) -> list[ClosedBill]:
        """Work out every cycle that has usage from today's data and settings, whether closed or not."""
        return list(self.work_out(*self._extent(now)))

    def bills(self, now: float) -> list[Json]:
        """Closed bills as they were closed, and the others as they stand."""
        closed = self.ledger.bills.closed(self.account)
        bills = {bill.start: bill.bill | {"closed": True} for bill in closed}
        for start, end, bill in self.reckon(now):
            overlapping = [old for old in closed if old.start < end and start < old.end]
            if not overlapping:
                bills[start] = bill | {"closed": False}
            elif overlapping[0][:2] == (start, end) and overlapping[0].bill["total"] != bill["total"]:
                total = bill["total"]
                note = (
                    f"With today's data and settings this bill would be ${total:,.2f}, "
                    "but a closed bill stays as it is: see `rebill`"
                )
                bills[start]["warnings"] = [*overlapping[0].bill["warnings"], note]
        return [bills[start] for start in sorted(bills)]

    def _extent(self, now: float) -> tuple[float, float]:
        """The time that there are bills for. It is empty for a metered account with no usage."""
        edges: list[float] = list(self.ledger.intervals.span(self.source) or [])
        edges += [edge for interval in self.open_intervals() for edge in (interval.start, interval.end)]
        if not self.plan.metered:
            edges += [now, now + 1]
            edges += [bill.end for bill in self.ledger.bills.closed(self.account, latest=1)]
        return (min(edges), max(edges)) if edges else (now, 0)

    def open_intervals(self, sub_meter: str | None = None) -> Usage:
        """The account's, or a sub-meter's, as the daemon last saved them."""
        meters = [sub_meter] if sub_meter else self.meters
        saved = (self.ledger.state.get("meter", name) for name in meters)
        return Usage.of(add_up_all(filter(None, map(open_interval_of, saved)), len(meters)))


def mark_provisional(bill: Json, why: str) -> None:
    bill["provisional"] = True
    bill["warnings"] = [*bill["warnings"], f"Provisional: {why}"]
